"""Spikes or counts among the variables of a NumPy or MATLAB file."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import (
    array_files,
    assemble,
    clock,
    columns,
    disk,
    markers,
    spike_list,
    stimulation_table,
)
from rig.recordings.array_files import Variable
from rig.recordings.columns import Role
from rig.recordings.formats import libraries
from rig.recordings.names import listing
from rig.recordings.options import ReadOptions, TimeUnit
from rig.recordings.recording import Events, Progress, Recording, chosen
from rig.recordings.spike_list import Labels

_RATE = Role("rate", ("samplerate", "samplingrate", "samplingfrequency", "fs", "sr"), ("hz",))
_BIN_WIDTH = Role("bin width", ("binwidth", "binsize", "bin", "dt"), ("s", "ms"))
_EVENT_WORDS = ("stim", "onset", "trigger", "ttl")
_PLACE_WORDS = ("position", "coord", "layout", "xy")


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    unread: list[str] = []
    variables = array_files.load(path, unread)
    with disk.parsing(path, "archive of spikes"):
        saved = libraries.from_archive(str(path), variables, options)
    if saved:
        return saved.heeding(*map(chosen, variables))
    file = _File(path, variables, options, unread)
    if options.sample_rate_hz is None and (rate := file.named(_RATE, ())):
        file = replace(file, options=replace(options, sample_rate_hz=float(file.array(rate))))
    names, patterns = file.chosen()
    recording = file.with_events(file.recording(names)).heeding(*map(chosen, patterns))
    return recording.noting(
        *[f"{path}: left unread, being pickled: {listing(unread)}"] * bool(unread)
    )


@dataclass(frozen=True)
class _File:
    path: Path
    variables: dict[str, Variable]
    options: ReadOptions
    unread: list[str]

    @property
    def first_number(self) -> int:
        """Unnamed channels are numbered as the file's own language would index them."""
        return int(self.path.suffix.lower() == ".mat")

    def array(self, name: str) -> NDArray:
        return np.asarray(self.variables[name])

    def shape(self, name: str) -> tuple[int, ...] | None:
        value = self.variables[name]
        return None if isinstance(value, list) else value.shape

    def named(self, role: Role, shape: tuple[int, ...], besides: str = "") -> str | None:
        """The variable of this shape whose name best fits the role."""
        ranked = [
            (rank, name)
            for name in self.variables
            if (rank := role.rank(_leaf(name))) is not None
            and name != besides
            and self.shape(name) == shape
            and (shape or self.array(name).dtype.kind in "iuf")
        ]
        return min(ranked)[1] if ranked else None

    def chosen(self) -> tuple[list[str], list[str]]:
        """The variables that hold the spikes, and the patterns of `--array` that named them."""
        candidates = [name for name in self.variables if self._could_be_spikes(name)]
        patterns = [
            each
            for each in self.options.arrays
            if each in self.variables or not re.fullmatch(r"segment\d+", each)
        ]
        chosen = [] if patterns else candidates
        for pattern in patterns:
            found = (
                [pattern]
                if pattern in self.variables
                else [name for name in candidates if fnmatchcase(name, pattern)]
            )
            if not found:
                if pattern in self.unread:
                    raise disk.pickled(f"{self.path} ({pattern})")
                raise RigError(
                    f"--array: {self.path} has no array {pattern}: "
                    f"it has {self._list(self.variables)}"
                )
            chosen += [name for name in found if name not in chosen]
        if not chosen and self.unread:
            raise disk.pickled(f"{self.path} ({listing(self.unread)})")
        if not chosen:
            raise RigError(
                f"{self.path} holds neither spike times nor counts: it has "
                f"{self._list(self.variables)}"
            )
        if len(chosen) > 1 and not patterns:
            raise RigError(
                f"{self.path} holds several arrays that could be spikes: {self._list(chosen)}. "
                "Choose with --array NAME, or --array A,B,C if each has one channel's times"
            )
        return chosen, patterns

    def _could_be_spikes(self, name: str) -> bool:
        value = self.variables[name]
        is_marker = markers.is_marker(_leaf(name)) and not _mentions(name, ("spike", "count"))
        if (is_marker or _mentions(name, _EVENT_WORDS + _PLACE_WORDS)) and len(self.variables) > 1:
            return False
        if isinstance(value, list):
            return True
        if value.dtype.kind in "US" or value.size < 2 or value.ndim > 2:
            return False
        if value.ndim == 2:
            return True
        if columns.CHANNEL.rank(_leaf(name)) is not None or spike_list.has_role(_leaf(name)):
            return False
        if self.named(columns.CHANNEL, value.shape):
            return columns.TIME.rank(_leaf(name)) is not None
        is_axis = any(
            len(value) in shape
            for other in self.variables
            if len(shape := self.shape(other) or ()) == 2
        )
        if is_axis or self._are_labels(name):
            return False
        return columns.TIME.rank(_leaf(name)) is not None or bool((value[1:] >= value[:-1]).all())

    def _are_labels(self, name: str) -> bool:
        """Whether a vector is of texts or whole numbers, most of them repeated."""
        value = self.array(name)
        return self._are_ids(name) and len(pd.unique(value)) <= len(value) / 2

    def _are_ids(self, name: str) -> bool:
        value = self.array(name)
        if value.dtype.kind == "f" and not (np.isfinite(value).all() and clock.is_whole(value)):
            return False
        return len(pd.unique(value)) < len(value)

    def _list(self, names: Iterable[str]) -> str:
        def size(name: str) -> str:
            shape = self.shape(name)
            if shape is None:
                return f"{len(self.variables[name])} cells"
            return " × ".join(map(str, shape)) or "1"

        return listing((f"{name} ({size(name)})" for name in names), 20)

    def recording(self, chosen: list[str]) -> Recording:
        name, value = chosen[0], self.variables[chosen[0]]
        if len(chosen) == 1 and isinstance(value, list):
            return self._from_trains(name, value)
        if (
            len(chosen) == 1
            and isinstance(value, np.ndarray)
            and value.ndim == 2
            and value.dtype.kind in "iuf"
        ):
            return self._from_matrix(name, value).heeding("channel_axis")
        times = self._numbers(name)
        beside = [
            each for each in self.variables if each != name and self.shape(each) == times.shape
        ]
        if len(chosen) == 1 and (ids := self._id_vector(name, beside)):
            return self._from_labelled(name, [ids], beside)
        if len(chosen) > 1 and all(
            each in beside
            and self._are_ids(each)
            and (self._are_labels(each) or not self._could_be_spikes(each))
            for each in chosen[1:]
        ):
            return self._from_labelled(name, chosen[1:], beside)
        times, channel = assemble.flatten([self._numbers(each) for each in chosen])
        if len({columns.time_unit(_leaf(each)) for each in chosen}) > 1:
            raise RigError(f"{self.path}: the names {listing(chosen)} state different time units")
        recording = self._from_list(name, times, {"channel": Labels(chosen, channel)})
        if len(chosen) > 1:
            return recording
        return recording.noting(
            f"{self.path} has no ids for {name}, which is taken for one channel"
        )

    def _id_vector(self, times: str, beside: list[str]) -> str | None:
        """The variable that says whose each time is, whatever it is called."""
        if named := self.named(columns.CHANNEL, self.shape(times) or (), besides=times):
            return named
        found = [name for name in beside if self._are_labels(name)]
        # Among few spikes, or many channels, ids need not repeat much.
        found = found or [name for name in beside if self._are_ids(name)]
        unknown = [name for name in found if not spike_list.has_role(_leaf(name))] or found
        if len(unknown) > 1:
            raise RigError(
                f"{self.path}: any of {listing(unknown)} could hold the channels of {times}: "
                f"choose with --array {times},{unknown[0]}"
            )
        return unknown[0] if unknown else None

    def _from_labelled(self, name: str, ids: list[str], beside: list[str]) -> Recording:
        labels = {
            _leaf(each): Labels.of(self.array(each))
            for each in beside
            if each not in ids
            and self._are_labels(each)
            and (
                spike_list.has_role(_leaf(each))
                or len(pd.unique(self.array(each))) <= spike_list.MAX_GROUPS
            )
        }
        labels |= {_leaf(each): Labels(*self._ids(each, self.array(each))) for each in ids}
        recording = self._from_list(name, self._numbers(name), labels, list(map(_leaf, ids)))
        if self.options.arrays[1:] or columns.CHANNEL.rank(_leaf(ids[0])) is not None:
            return recording
        return recording.noting(f"{self.path}: took {ids[0]} for the channels of {name}")

    def _numbers(self, name: str) -> NDArray:
        value = self.variables[name]
        if isinstance(value, list) or value.ndim > 1 or value.dtype.kind in "US":
            raise RigError(f"{self.path}: {self._list([name])} is not one vector of times")
        return np.atleast_1d(value)

    def _ids(self, name: str, values: NDArray) -> tuple[list[str], NDArray]:
        """The distinct ids as text, and the index of each value among them."""
        if values.dtype.kind == "f":
            if not (np.isfinite(values).all() and clock.is_whole(values)):
                raise RigError(f"{self.path}: {name} should hold channel ids, but has fractions")
            values = values.astype(np.int64)
        ids = np.unique(values)
        return [each.strip() for each in ids.astype(str).tolist()], ids.searchsorted(values)

    def _channel_names(self, count: int) -> tuple[list[str], list[str]]:
        if name := self.named(columns.PLACE, (count,)):
            ids, index = self._ids(name, self.array(name))
            if len(ids) == count:
                return [ids[each] for each in index], []
        names = [str(self.first_number + index) for index in range(count)]
        return names, [f"{self.path} names no channels: they are {names[0]} to {names[-1]}"]

    def _from_list(
        self,
        name: str,
        times: NDArray,
        labels: dict[str, Labels],
        ids: Sequence[str] = ("channel",),
    ) -> Recording:
        source = f"{self.path} ({name})"
        if not np.isfinite(times).all():
            raise RigError(f"{source} has a time that is NaN or infinite: correct or remove it")
        stated = columns.time_unit(_leaf(name))
        unit, notices = clock.spike_unit(times, labels[ids[-1]].codes, stated, self.options, source)
        ticks, rate = clock.spike_ticks(times, unit, self.options, source)
        if times.dtype.kind == "f" and len(times):
            step = float(np.spacing(np.abs(times).max()))
            if (step_ms := 1000 * step / clock.units_per_second(unit, self.options, source)) > 0.9:
                notices.append(f"{source} is {times.dtype}, which rounds it to {step_ms:.2g} ms")
        recording = spike_list.recording_of(source, np.array(ticks), rate, ids, labels)
        return recording.noting(*notices).heeding(*clock.options_used(unit))

    def _from_trains(self, name: str, trains: list[NDArray]) -> Recording:
        names, notices = self._channel_names(len(trains))
        times, channel = assemble.flatten([train[~np.isnan(train)] for train in trains])
        return self._from_list(name, times, {"channel": Labels(names, channel)}).noting(*notices)

    def _from_matrix(self, name: str, matrix: NDArray) -> Recording:
        source, options = f"{self.path} ({name})", self.options
        axis, (short, long) = options.channel_axis, sorted(matrix.shape)
        if axis == "rows" or (axis is None and matrix.shape[0] < matrix.shape[1]):
            matrix = matrix.T
        width_s, start_s, bins = self._bin_width_s(), 0.0, None
        starts_s, unit = self._time_axis(len(matrix))
        if starts_s is not None:
            width_s, start_s, bins = clock.bin_grid(starts_s, width_s, f"{source}: its time axis")
        if width_s is None:
            if short == 2 or options.time_column or options.channel_column:
                return self._from_columns(name, matrix)
            trains = [column[~np.isnan(column)] for column in matrix.T]
            if all((train[1:] > train[:-1]).all() for train in trains):
                return self._from_trains(name, trains)
            raise RigError(
                f"{source} is a matrix of {long:,} × {short:,}: give --bin-width-ms if it holds "
                "counts, or --time-column and --channel-column if it lists spikes"
            )
        if axis is None and long < 4 * short:
            raise RigError(
                f"{source} is {long:,} × {short:,}, so either side could be time: "
                "give --channel-axis rows or columns"
            )
        names, notices = self._channel_names(matrix.shape[1])
        if axis is None:
            notices.append(f"{source}: took the longer side for time (--channel-axis overrides)")
        recording = assemble.from_counts(source, names, matrix, width_s, start_s, bins)
        return recording.noting(*notices).heeding(*clock.options_used(unit))

    def _time_axis(self, length: int) -> tuple[NDArray | None, TimeUnit | None]:
        name = self.named(columns.TIME, (length,))
        source = f"{self.path} ({name})"
        unit = name and clock.settle_unit(columns.time_unit(_leaf(name)), self.options, source)
        if not name or not unit:
            return None, None
        return self._numbers(name) / clock.units_per_second(unit, self.options, source), unit

    def _bin_width_s(self) -> float | None:
        if self.options.bin_width_ms:
            return self.options.bin_width_ms / 1000
        name = self.named(_BIN_WIDTH, ())
        if not name or not (unit := _BIN_WIDTH.unit(_leaf(name))):
            return None
        width_s = float(self.array(name)) / (1000 if unit == "ms" else 1)
        if not 1e-6 <= width_s <= 3600:
            raise RigError(f"{self.path}: {name} is no bin width; give --bin-width-ms")
        return width_s

    def _from_columns(self, name: str, matrix: NDArray) -> Recording:
        given = (self.options.time_column, self.options.channel_column)
        numbers = [str(number + 1) for number in range(matrix.shape[1])]
        notices = []
        if given[0] != given[1] and all(each in numbers for each in given):
            time, channel = (numbers.index(str(each)) for each in given)
        else:
            distinct = [len(np.unique(column)) for column in matrix.T[:2]]
            time = int(np.argmax(distinct))
            channel = 1 - time
            fractions = not clock.is_whole(matrix[:, time])
            if any(given) or not (
                fractions or distinct[time] > max(len(matrix) / 4, 2 * distinct[channel])
            ):
                raise RigError(
                    f"{self.path} ({name}): give both --time-column and --channel-column, from 1 "
                    f"to {len(numbers)}, if it lists spikes, or --bin-width-ms if it holds counts"
                )
            notices.append(
                f"{self.path} ({name}): took column {time + 1} for times and {channel + 1} for "
                "channels (--time-column and --channel-column override)"
            )
        ids = self._ids(f"column {channel + 1}", matrix[:, channel])
        recording = self._from_list(name, matrix[:, time], {"channel": Labels(*ids)})
        return recording.noting(*notices).heeding("time_column", "channel_column")

    def with_events(self, recording: Recording) -> Recording:
        """Offer vectors named like stimulation times, and work out the unit of the chosen one."""
        events, wanted = {}, self.options.stim_events
        for name, value in self.variables.items():
            is_vector = isinstance(value, np.ndarray) and value.ndim == 1
            if name == wanted:
                onsets, source = self._numbers(name), f"{self.path} ({name})"
                recording, unit = stimulation_table.onset_unit(
                    recording, onsets, columns.time_unit(_leaf(name)), self.options, source
                )
                events[name] = Events(onsets / clock.units_per_second(unit, self.options, source))
            elif is_vector and _mentions(name, _EVENT_WORDS):
                events[name] = Events(np.full(len(value), np.nan))
        return replace(recording, events=events)


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _mentions(name: str, stems: tuple[str, ...]) -> bool:
    return any(word.startswith(stems) for word in columns.words(name))
