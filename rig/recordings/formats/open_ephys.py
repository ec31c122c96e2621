"""The Open Ephys binary format, as written by version 0.5 of the GUI and by 0.6 and later.

Its files are JSON and NumPy arrays. neo 0.14.6 is not used, since it reads no spikes from them:
none of the 1,379 in the sample of the GUI's authors.
"""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import assemble, clock, disk, lines, pauses, wideband
from rig.recordings.formats import kilosort
from rig.recordings.names import choose
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Events, Progress, Recording, Signal, chosen
from rig.text import read_text

_NOT_ELECTRODES = ("ADC", "AUX", "AI", "SYNC")
_SAMPLE_NUMBERS = ("sample_numbers.npy", "timestamps.npy")
_HARDWARE = re.compile(r"daq|neuropix|rhythm|acquisition|intan|onebox|pxi|board", re.IGNORECASE)


@dataclass(frozen=True)
class _Part:
    """One entry of `structure.oebin`: a signal, an event channel or a spike electrode."""

    kind: str
    folder: Path
    entry: dict[str, Any]

    @property
    def rate_hz(self) -> float:
        return float(self.entry["sample_rate"])

    @property
    def stream(self) -> str:
        """Parts of one stream count the same samples. Empty if the file does not say."""
        if "stream_name" in self.entry:
            return self.entry["stream_name"]
        # Before version 0.6 a stream is a processor's number and an index, as in `102.0`.
        sources = [
            s
            for each in self.entry.get("channels", [])
            for s in each.get("source_channel_info", [])
        ]
        if sources and "source_processor_id" in sources[0]:
            return f"{sources[0]['source_processor_id']}.{sources[0]['source_processor_sub_idx']}"
        found = re.search(r"\d+\.\d+$", self.processor)
        return found[0] if found and self.kind != "spikes" else ""

    @property
    def processor(self) -> str:
        return self.folder.name if self.kind == "continuous" else self.folder.parent.name

    def samples(self) -> NDArray:
        # Before version 0.6 the sample numbers had the other two names.
        return disk.load_vector(
            self.folder, "sample_numbers.npy", "spike_times.npy", "timestamps.npy"
        )


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    structure = _structure_file(path, options)
    with disk.parsing(structure, "Open Ephys recording"):
        listed = json.loads(read_text(structure))
        electrodes, signals, markers = (
            [part for entry in listed.get(kind, []) if (part := _part(structure, kind, entry))]
            for kind in ("spikes", "continuous", "events")
        )
        voltages = [part for part in signals if _has_voltage(part)]
        fast = [part for part in voltages if part.rate_hz >= wideband.MIN_RATE_HZ]
        slow = [part for part in voltages if part.rate_hz < wideband.MIN_RATE_HZ]
        electrodes = [part for part in electrodes if len(part.samples())]
        if electrodes and not options.threshold_sd:
            stream = _one(structure, [part.stream for part in electrodes], options)
            electrodes = [part for part in electrodes if part.stream == stream]
            master, recording = electrodes[0], _spikes(structure, electrodes)
        elif voltages:
            named = {part.folder.name: part for part in fast or slow[:1]}
            stream = _one(structure, list(named), options)
            master, recording = named[stream], _from_voltage(named[stream], options, progress)
        else:
            raise wideband.no_voltage(str(structure.parent), options)
        clocks = _Clocks(master, signals, markers)
        for part in signals:
            if clocks.is_shared(part) and disk.child(part.folder, *_SAMPLE_NUMBERS):
                spans = np.cumsum(_runs(part)[:, 1:], axis=1)
                recording = pauses.between(recording, spans / part.rate_hz, "the sample numbers")
        events, notices = _ttl_events(markers, clocks)
        lfp = next((_stretches(part) for part in slow if clocks.is_one_device(part)), [])
    if structure.parent not in (path, path.parent):
        notices.append(f"read the recording in {structure.parent}")
    recording = recording.heeding(chosen(stream), chosen(_name_within(path, structure)))
    return replace(recording, events=events, lfp=tuple(lfp)).noting(*notices)


def _name_within(path: Path, structure: Path) -> str:
    return structure.parent.relative_to(path).as_posix() if path.is_dir() else ""


def _structure_file(path: Path, options: ReadOptions) -> Path:
    if path.is_file():
        return path
    found = {_name_within(path, file): file for file in disk.below(path, "structure.oebin")}
    if len(found) == 1:
        return found.popitem()[1]
    return found[choose(str(path), "recordings", dict.fromkeys(found, ""), options.arrays)]


def _one(structure: Path, streams: list[str], options: ReadOptions) -> str:
    offered = dict.fromkeys(streams, "")
    wanted = options.arrays if len(offered) > 1 else ()
    return choose(str(structure.parent), "streams, each on its own clock", offered, wanted)


def _part(structure: Path, kind: str, entry: dict[str, Any]) -> _Part | None:
    """None if the folder was not kept, as is usual for large signals."""
    name = entry.get("folder_name") or entry["folder"]
    folder = structure.parent / kind / name.replace("\\", "/")
    if kind == "spikes" and not folder.is_dir() and folder.parent.is_dir():
        raise RigError(f"{structure} lists the electrode {name}, but {folder} is missing")
    return _Part(kind, folder, entry) if folder.is_dir() else None


def _has_voltage(part: _Part) -> bool:
    file = disk.child(part.folder, "continuous.dat")
    is_sorted = bool(disk.below(part.folder, "spike_times.npy"))
    return is_sorted or bool(file and file.stat().st_size and _electrode_columns(part))


def _electrode_columns(part: _Part) -> list[int]:
    return [
        index
        for index, each in enumerate(part.entry["channels"])
        if not each["channel_name"].upper().split("_")[-1].startswith(_NOT_ELECTRODES)
    ]


def _spikes(structure: Path, parts: list[_Part]) -> Recording:
    names: list[str] = []
    ticks, electrode, unit = [], [], []
    for part in parts:
        samples = part.samples()
        index = clusters = np.zeros(len(samples), dtype=np.int64)
        if disk.child(part.folder, "clusters.npy", "spike_clusters.npy"):
            clusters = disk.load_vector(part.folder, "clusters.npy", "spike_clusters.npy")
        own = [part.entry.get("name", part.folder.name)]
        if "channels" in part.entry:  # version 0.5 groups electrodes, and counts them from 1
            own = [each["channel_name"] for each in part.entry["channels"]]
            index = disk.load_vector(part.folder, "spike_electrode_indices.npy").astype(int)
            index -= index.min() > 0
        disk.check_lengths(part.folder, samples, index, clusters)
        ticks.append(clock.to_ticks(samples, 1, str(part.folder)))
        electrode.append(index + len(names))
        unit.append(clusters)
        names += own
    return assemble.from_numbered_units(
        str(structure.parent),
        names,
        np.concatenate(electrode),
        np.concatenate(unit),
        np.concatenate(ticks),
        parts[0].rate_hz,
    )


def _from_voltage(part: _Part, options: ReadOptions, progress: Progress | None) -> Recording:
    """Use a sorting that lies beside the signal, or else detect spikes."""
    sortings = disk.below(part.folder, "spike_times.npy")
    if len(sortings) != 1 or options.threshold_sd:
        return wideband.detect(str(part.folder), _stretches(part), options, progress)
    folder = sortings[0].parent
    recording = kilosort.read(folder, replace(options, sample_rate_hz=part.rate_hz), progress)
    return kilosort.on_clock(recording, folder, _runs(part))


def _runs(part: _Part) -> NDArray[np.int64]:
    """The first row, first sample number and length of each unbroken run of a signal."""
    file = disk.child(part.folder, *_SAMPLE_NUMBERS)
    if file is None:
        raise RigError(f"{part.folder} lacks sample_numbers.npy, which ties it to the events")
    return wideband.runs(disk.load_npy(file).reshape(-1))


def _stretches(part: _Part) -> list[Signal]:
    file = disk.child(part.folder, "continuous.dat")
    listed, used = part.entry["channels"], _electrode_columns(part)
    rows = file.stat().st_size // (2 * len(listed)) if file else 0
    if not file or not rows or not used:
        return []
    data = np.memmap(file, dtype="<i2", mode="r", shape=(rows, len(listed)))
    names = tuple(listed[index]["channel_name"] for index in used)
    gains = np.array([listed[index]["bit_volts"] for index in used])
    return [
        Signal.of(names, part.rate_hz, sample / part.rate_hz, data[row : row + length], gains, used)
        for row, sample, length in _runs(part).tolist()
    ]


@dataclass(frozen=True)
class _Clocks:
    """Each device counts its own samples from its own start, even at the rate of another."""

    master: _Part
    signals: list[_Part]
    markers: list[_Part]

    @property
    def devices(self) -> list[_Part]:
        own = [part for part in self.markers if _HARDWARE.search(part.processor)]
        return [*self.signals, *own]

    def is_shared(self, part: _Part) -> bool:
        master = self.master
        if part.rate_hz != master.rate_hz:
            return False
        if "stream_name" in master.entry or "stream_name" in part.entry:
            # Two devices of a kind give their streams one name.
            processors = {each.processor for each in self.signals}
            is_twin = len({part.processor, master.processor} & processors) == 2
            return part.stream == master.stream and not is_twin
        streams = {each.stream for each in self.devices}
        if {part.stream, master.stream} <= streams:
            return part.stream == master.stream
        return len(streams) <= 1

    def is_one_device(self, part: _Part) -> bool:
        """A probe's two bands are two streams, which start together."""
        own, other = self.master.stream, part.stream
        if re.fullmatch(r"\d+\.\d+", own) and re.fullmatch(r"\d+\.\d+", other):
            (source, index), (other_source, other_index) = own.split("."), other.split(".")
            return source == other_source and int(index) // 2 == int(other_index) // 2
        if not own:
            return len({each.stream.partition(".")[0] for each in self.devices}) == 1
        return own.removesuffix("-AP") == other.removesuffix("-LFP")

    def times_s(self, part: _Part, samples: NDArray) -> NDArray | None:
        """On the master's clock, by way of the common one if the GUI synchronised the two."""
        if self.is_shared(part):
            return samples / part.rate_hz
        known = [self.master, *filter(self.is_shared, self.signals)]
        own = next(filter(None, map(_tie, known)), None)
        if disk.child(part.folder, "sample_numbers.npy"):
            file = disk.child(part.folder, "timestamps.npy")
            common_s = disk.load_npy(file).reshape(-1) if file else None
        else:
            beside = (_tie(each) for each in self.signals if each.stream == part.stream)
            theirs = next(filter(None, beside), None)
            common_s = theirs and _along(samples, *theirs)
        if own is None or common_s is None or common_s.min() < 0:
            return None
        return _along(common_s, own[1], own[0]) / self.master.rate_hz


def _tie(part: _Part) -> tuple[NDArray, NDArray] | None:
    """A part's first and last sample numbers, and their common times, which are −1 without sync."""
    numbers = disk.child(part.folder, *_SAMPLE_NUMBERS)
    is_new = numbers and numbers.name.lower() == _SAMPLE_NUMBERS[0]
    common = disk.child(part.folder, "timestamps.npy" if is_new else "synchronized_timestamps.npy")
    if not numbers or not common:
        return None
    samples, common_s = (disk.load_npy(each).reshape(-1)[[0, -1]] for each in (numbers, common))
    return (samples, common_s) if 0 <= common_s[0] < common_s[1] else None


def _along(values: NDArray, ends: NDArray, other_ends: NDArray) -> NDArray:
    return other_ends[0] + (values - ends[0]) * (np.ptp(other_ends) / np.ptp(ends))


def _ttl_events(parts: list[_Part], clocks: _Clocks) -> tuple[dict[str, Events], list[str]]:
    events, notices = {}, []
    for part in parts:
        if not disk.child(part.folder, "states.npy", "channel_states.npy"):
            continue
        states = disk.load_vector(part.folder, "states.npy", "channel_states.npy")
        samples = part.samples()
        disk.check_lengths(part.folder, states, samples)
        if not len(states):
            continue
        times_s, fault = clocks.times_s(part, samples), None
        if times_s is None:
            times_s = samples / part.rate_hz
            fault = "they are on another clock than the spikes, and the two were not synchronised"
            notices.append(f"the events in {part.folder} cannot be used: {fault}")
        elif not clocks.is_shared(part):
            notices.append(
                f"the events of {part.processor} were moved from its clock to that of the spikes, "
                "by the GUI's synchronised timestamps"
            )
        for line in np.unique(np.abs(states)).tolist():
            on_line = np.abs(states) == line
            found = lines.pulses(times_s[on_line], states[on_line] > 0)
            events[f"{part.processor}/{lines.ttl_name(line)}"] = replace(found, fault=fault)
    # The source is worth naming only where there are several.
    if len({name.rpartition("/")[0] for name in events}) == 1:
        events = {name.rpartition("/")[2]: each for name, each in events.items()}
    return events, notices
