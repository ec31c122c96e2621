"""The tables that `[modules]` may name: a group for each channel, and a task's trials."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimators.modules.partitions import NO_PART, Labels
from rig.errors import RigError
from rig.recordings.columns import PLACE, Role
from rig.recordings.names import listing
from rig.recordings.table import Table
from rig.text import read_text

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
    """Each group's channels. `Table` is no use here, since no cell need be a number."""
    lines = read_text(path).splitlines()
    delimiter = max(",;\t", key=(lines[0] if lines else "").count)
    try:
        header, *rows = list(csv.reader(lines, delimiter=delimiter, strict=True)) or [[]]
    except csv.Error as error:
        raise RigError(f"{path} cannot be read as a table: {error}") from error
    columns = [
        [place for place, name in enumerate(header) if role.rank(name) is not None]
        for role in (PLACE, _GROUP)
    ]
    if any(len(found) != 1 for found in columns):
        raise RigError(
            f"{path} needs the columns channel and group, one of each, but has {listing(header)}"
        )
    group_of: dict[str, str] = {}
    for line, row in enumerate(rows, 2):
        if not "".join(row).strip():
            continue
        cells = [row[place].strip() for (place,) in columns] if len(row) == len(header) else [""]
        if not all(cells):
            raise RigError(f"{path}, line {line:,}: give a channel and a group, a cell to a column")
        if cells[0] in group_of:
            raise RigError(f"{path}, line {line:,}: channel {cells[0]!r} is listed twice")
        group_of[cells[0]] = cells[1]
    groups: dict[str, list[str]] = {}
    for channel, group in group_of.items():
        groups.setdefault(group, []).append(channel)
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
    if perturbation is None:
        named = [""] * len(table)
        table.notices.append(f"{path} has no column perturbation, so every trial is a control")
    else:
        named = table.texts(perturbation, required=False)
    named = ["" if name.casefold() in _UNPERTURBED else name for name in named]
    return TaskTrials(table.numbers(time), np.array(choices), np.array(named), table.notices)
