"""The Open Ephys binary format, as written by version 0.5 of the GUI and by 0.6 and later."""

import json
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import assemble, clock, disk, stimulation, wideband
from rig.recordings.formats import kilosort
from rig.recordings.model import Events, Progress, Recording, Signal
from rig.recordings.names import choose
from rig.recordings.options import ReadOptions
from rig.text import read_text

_NOT_ELECTRODES = ("ADC", "AUX", "AI", "SYNC")


@dataclass(frozen=True)
class _Part:
    """One entry of `structure.oebin`: a signal, an event channel or a spike electrode."""

    folder: Path
    entry: dict[str, Any]

    @property
    def rate_hz(self) -> float:
        return float(self.entry["sample_rate"])

    @property
    def stream(self) -> str:
        return self.entry.get("stream_name", "")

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
        signals = [part for part in signals if _has_voltage(part)]
        fast = [part for part in signals if part.rate_hz >= wideband.MIN_RATE_HZ]
        slow = [part for part in signals if part.rate_hz < wideband.MIN_RATE_HZ]
        electrodes = [part for part in electrodes if len(part.samples())]
        if electrodes and not options.threshold_sd:
            streams = dict.fromkeys((part.stream for part in electrodes), "")
            stream = _one(structure, streams, options)
            electrodes = [part for part in electrodes if part.stream == stream]
            master, recording = electrodes[0], _spikes(structure, electrodes)
        elif signals:
            named = {part.folder.name: part for part in fast or slow[:1]}
            master = named[_one(structure, dict.fromkeys(named, ""), options)]
            recording = _from_voltage(master, options, progress)
        else:
            raise RigError(f"{structure.parent} holds no spikes, and no voltage to detect them in")
        events, notices = _ttl_events(markers, master)
        lfp = _stretches(slow[0]) if slow else []
    if structure.parent not in (path, path.parent):
        notices.append(f"read the recording in {structure.parent}")
    return replace(recording, events=events, lfp=tuple(lfp)).noting(*notices)


def _structure_file(path: Path, options: ReadOptions) -> Path:
    if path.is_file():
        return path
    found = {
        file.parent.relative_to(path).as_posix(): file
        for file in disk.below(path, "structure.oebin")
    }
    if len(found) == 1:
        return found.popitem()[1]
    return found[choose(str(path), "recordings", dict.fromkeys(found, ""), options.arrays)]


def _one(structure: Path, streams: dict[str, str], options: ReadOptions) -> str:
    wanted = options.arrays if len(streams) > 1 else ()
    return choose(str(structure.parent), "streams, each on its own clock", streams, wanted)


def _part(structure: Path, kind: str, entry: dict[str, Any]) -> _Part | None:
    """None if the folder was not kept, as is usual for large signals."""
    name = entry.get("folder_name") or entry["folder"]
    folder = structure.parent / kind / name.replace("\\", "/")
    if kind == "spikes" and not folder.is_dir() and folder.parent.is_dir():
        raise RigError(f"{structure} lists the electrode {name}, but {folder} is missing")
    return _Part(folder, entry) if folder.is_dir() else None


def _has_voltage(part: _Part) -> bool:
    file = disk.child(part.folder, "continuous.dat")
    return bool(file and file.stat().st_size) or bool(disk.below(part.folder, "spike_times.npy"))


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
    # A sorter counts rows of the data file, and TTL events count from the start of acquisition.
    spikes, runs = recording.spikes, _runs(part)
    first_rows, first_samples, _ = runs.T
    run = np.maximum(np.searchsorted(first_rows, spikes.ticks, side="right") - 1, 0)
    ticks = spikes.ticks + (first_samples - first_rows)[run]
    observed = np.column_stack([first_samples, first_samples + runs[:, 2]])
    if ticks[-1] >= observed[-1, 1] or (np.diff(observed.ravel()) <= 0).any():
        raise RigError(f"the sorting in {folder} does not fit the signal: name that folder itself")
    moved = replace(spikes, ticks=ticks, observed=observed).within(observed)
    return replace(recording, spikes=moved).noting(f"spikes come from {folder}")


def _runs(part: _Part) -> NDArray[np.int64]:
    """The first row, first sample number and length of each unbroken run of a signal."""
    file = disk.child(part.folder, "sample_numbers.npy", "timestamps.npy")
    if file is None:
        raise RigError(f"{part.folder} lacks sample_numbers.npy, which ties it to the events")
    samples = disk.load_npy(file).reshape(-1)
    edges = [0, len(samples)]
    if samples[-1] - samples[0] != len(samples) - 1:
        edges[1:1] = np.flatnonzero(np.diff(samples) != 1) + 1
    return np.array([(row, samples[row], stop - row) for row, stop in pairwise(edges)], np.int64)


def _stretches(part: _Part) -> list[Signal]:
    file = disk.child(part.folder, "continuous.dat")
    listed = part.entry["channels"]
    used = [
        index
        for index, each in enumerate(listed)
        if not each["channel_name"].upper().split("_")[-1].startswith(_NOT_ELECTRODES)
    ]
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


def _ttl_events(parts: list[_Part], master: _Part) -> tuple[dict[str, Events], list[str]]:
    events, notices = {}, []
    for part in parts:
        if not disk.child(part.folder, "states.npy", "channel_states.npy"):
            continue
        states = disk.load_vector(part.folder, "states.npy", "channel_states.npy")
        samples = part.samples()
        disk.check_lengths(part.folder, states, samples)
        times_s: NDArray | None = samples / part.rate_hz
        if len(states) and (part.stream, part.rate_hz) != (master.stream, master.rate_hz):
            times_s = _on_clock_of(master, part)
        if times_s is None:
            notices.append(
                f"the events in {part.folder} cannot be used: they are on another clock than "
                "the spikes, and the two were not synchronised"
            )
            continue
        for line in np.unique(np.abs(states)).tolist():
            on_line = np.abs(states) == line
            name = f"{part.folder.parent.name}/{stimulation.ttl_name(line)}"
            events[name] = stimulation.pulses(times_s[on_line], states[on_line] > 0)
    # The source is worth naming only where there are several.
    if len({name.rpartition("/")[0] for name in events}) == 1:
        events = {name.rpartition("/")[2]: each for name, each in events.items()}
    return events, notices


def _on_clock_of(master: _Part, part: _Part) -> NDArray | None:
    """Event times by way of the common clock in `timestamps.npy`, which is −1 without sync."""
    files = [disk.child(each.folder, "timestamps.npy") for each in (master, part)]
    numbers = disk.child(master.folder, "sample_numbers.npy")
    if not numbers or not files[0] or not files[1]:
        return None
    common_s, events_s = disk.load_npy(files[0])[[0, -1]], disk.load_npy(files[1])
    if min(common_s.min(), events_s.min()) < 0 or common_s[0] == common_s[1]:
        return None
    own_s = disk.load_npy(numbers)[[0, -1]] / master.rate_hz
    return own_s[0] + (events_s - common_s[0]) * np.ptp(own_s) / np.ptp(common_s)
