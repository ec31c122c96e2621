"""The tables that `[modules]` may name: a group for each channel, and a task's trials."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimators.modules.partitions import NO_PART, Labels
from rig.errors import RigError
from rig.recordings.columns import PLACE, Role
from rig.recordings.names import listing
from rig.recordings.table import Table

MAX_TASK_TRIALS = 100_000
_GROUP = Role("group", ("group", "hemisphere", "shank", "area", "region", "well", "side"))
_TIME = Role("time", ("time",), ("s",))
_CHOICE = Role("choice", ("choice", "label"))
_PERTURBATION = Role("perturbation", ("perturbation",))
_UNPERTURBED = ("", "none", "control", "no", "false", "0")


class TaskTrials(NamedTuple):
    #: When the choice is read, such as the go cue, on the recording's clock.
    time_s: np.ndarray
    choice: np.ndarray
    #: Empty for a control trial.
    perturbation: np.ndarray
    notices: list[str]


def read_partition(path: Path) -> dict[str, list[str]]:
    table = Table(path, (PLACE, _GROUP), None)
    channel, group = table.find(PLACE), table.find(_GROUP)
    if channel is None or group is None:
        raise RigError(f"{path} needs the columns channel and group, but {table.columns_found()}")
    table.load([channel, group])
    table.keep_rows_with([channel, group])
    groups: dict[str, list[str]] = {}
    seen = set()
    for row, (name, kind) in enumerate(zip(table.texts(channel), table.texts(group), strict=True)):
        if name in seen:
            raise table.error(row, channel, f"{name!r} is listed twice")
        seen.add(name)
        groups.setdefault(kind, []).append(name)
    if len(groups) < 2:
        raise RigError(f"{path} has {len(groups)} group(s), and a partition needs at least 2")
    return groups


def partition_labels(
    groups: Mapping[str, Sequence[str]], channels: Sequence[str], source: str
) -> Labels:
    """Each channel's place among the groups, or -1."""
    label_of = {name: label for label, group in enumerate(groups.values()) for name in group}
    labels = np.array([label_of.get(channel, NO_PART) for channel in channels])
    if len(set(labels.tolist()) - {NO_PART}) < 2:
        raise RigError(
            f"fewer than two groups of {source} hold a recorded channel: it lists "
            f"{listing(label_of)}, and the recording has {listing(channels)}"
        )
    return labels


def read_task_trials(path: Path) -> TaskTrials:
    roles = _TIME, _CHOICE, _PERTURBATION
    table = Table(path, roles, None)
    time, choice, perturbation = map(table.find, roles)
    if time is None or choice is None:
        raise RigError(f"{path} needs the columns time_s and choice, but {table.columns_found()}")
    table.load([choice] if perturbation is None else [choice, perturbation])
    table.keep_rows_with([time, choice])
    if len(table) > MAX_TASK_TRIALS:
        raise RigError(f"{path} has {len(table):,} trials, and the limit is {MAX_TASK_TRIALS:,}")
    choices = table.texts(choice)
    if len(kinds := sorted(set(choices))) != 2:
        raise RigError(f"{path} must hold two different choices, but has {listing(kinds)}")
    named = [""] * len(table) if perturbation is None else table.texts(perturbation, required=False)
    named = ["" if name.casefold() in _UNPERTURBED else name for name in named]
    return TaskTrials(table.numbers(time), np.array(choices), np.array(named), table.notices)
