"""The tables that `[modules]` may name: a group for each channel, and a task's trials."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimators.modules.partitions import NO_PART, Labels
from rig.errors import RigError
from rig.recordings.clock import units_per_second
from rig.recordings.columns import PLACE, TIME, Role, time_unit, words
from rig.recordings.names import listing, match
from rig.recordings.options import ReadOptions
from rig.recordings.stimulation_table import is_yes
from rig.recordings.table import Table

MAX_TASK_TRIALS = 100_000
_GROUP = Role("group", ("group", "hemisphere", "shank", "area", "region", "well", "side"))
_TIME = Role("time", TIME.stems, TIME.units)
_CHOICE = Role("choice", ("choice", "label"))
_PERTURBATION = Role("perturbation", ("perturbation",))
_UNPERTURBED = ("none", "control")


class TaskTrials(NamedTuple):
    #: When the choice is read, such as the go cue, on the recording's clock.
    time_s: np.ndarray
    choice: np.ndarray
    #: Empty for a control trial.
    perturbation: np.ndarray
    notices: list[str]


def read_partition(path: Path) -> dict[str, list[str]]:
    """Each group's channels."""
    table = Table(path, (PLACE, _GROUP), "point", all_text=True)
    channel, group = table.find(PLACE), table.find(_GROUP)
    if channel is None or group is None:
        raise RigError(f"{path} needs the columns channel and group, but {table.columns_found()}")
    rivals = [name for name in table.header if _GROUP.rank(name) is not None]
    if len(rivals) > 1 and _GROUP.rank(table.name(group)):
        raise RigError(f"{path} could group by {listing(rivals)}: rename one of them group")
    table.load([channel, group])
    table.keep_rows_with([channel, group])
    group_of: dict[str, str] = {}
    for row, pair in enumerate(zip(table.texts(channel), table.texts(group), strict=True)):
        if pair[0] in group_of:
            raise table.error(row, channel, f"{pair[0]!r} is listed twice")
        group_of[pair[0]] = pair[1]
    groups: dict[str, list[str]] = {}
    for name, label in group_of.items():
        groups.setdefault(label, []).append(name)
    if len({"".join(words(label)) or label for label in groups}) < len(groups):
        raise RigError(f"{path} seems to spell one group in two ways: {listing(groups)}")
    if len(groups) < 2:
        raise RigError(f"{path} has {len(groups)} group(s), and a partition needs at least 2")
    return groups


def partition_labels(
    groups: Mapping[str, Sequence[str]], channels: Sequence[str], source: str
) -> Labels:
    """Each channel's place among the groups, or -1."""
    label_of = {name: label for label, group in enumerate(groups.values()) for name in group}
    spelled = match(channels, label_of)
    labels = np.array(
        [label_of[spelled[each]] if each in spelled else NO_PART for each in channels]
    )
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
    unit = time_unit(table.name(time)) or "s"
    if unit == "samples":
        raise RigError(f"{path} has times in samples: give them as time_s or time_ms")
    table.load([choice] if perturbation is None else [choice, perturbation])
    table.keep_rows_with([time, choice])
    if len(table) > MAX_TASK_TRIALS:
        raise RigError(f"{path} has {len(table):,} trials, and the limit is {MAX_TASK_TRIALS:,}")
    choices = table.texts(choice)
    if len(kinds := sorted(set(choices))) != 2:
        raise RigError(f"{path} must hold two different choices, but has {listing(kinds)}")
    if perturbation is None:
        named = [""] * len(table)
        table.notices.append(f"{path} has no column perturbation, so every trial is a control")
    else:
        named = table.texts(perturbation, required=False)
    named = [
        "" if name.casefold() in _UNPERTURBED or is_yes(name) is False else name for name in named
    ]
    times_s = table.numbers(time) / units_per_second(unit, ReadOptions(), table.source)
    return TaskTrials(times_s, np.array(choices), np.array(named), table.notices)
