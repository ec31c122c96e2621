"""The HDF5 export of Multi Channel Systems. All its times are in microseconds."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError, import_extra
from rig.recordings import assemble, clock, disk, joining, lines, pauses, wideband
from rig.recordings.names import choose, natural_key, of_well
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Events, Progress, Recording, Signal, chosen

_PER_SECOND = 1e6
_BLOCK_SAMPLES = 2**22


def read(file: Any, path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    if (kind := _text(file.attrs["McsHdf5ProtocolType"])) != "RawData":
        raise RigError(
            f"{path} is a Multi Channel Systems file of the kind {kind}, which is not read"
        )
    names = sorted(file["Data"], key=natural_key)
    names = [name for name in names if name in options.arrays] or names
    parts = {name: _recording(file["Data"][name], path, options, progress) for name in names}
    return joining.of_segments(str(path), parts, options)


def _recording(
    group: Any, path: Path, options: ReadOptions, progress: Progress | None
) -> Recording:
    source = str(path)
    voltages = {
        name: _stretches(stream, path)
        for name, stream in _streams(group, "AnalogStream", "Electrode").items()
    }
    fast = [name for name, each in voltages.items() if wideband.is_wideband(each[0])]
    slow = [name for name in voltages if name not in fast]
    # A detector writes the same spikes as times and as cut-outs.
    detected = _streams(group, "TimeStampStream", "NeuralSpike") or _streams(
        group, "SegmentStream", "Spike"
    )
    if detected and not options.threshold_sd:
        name = _one(source, "spike streams", group, list(detected), options)
        recording = _spikes(detected[name], source)
        for stretches in voltages.values():
            recording = pauses.between(recording, pauses.spans_of(stretches), "the voltage")
    elif voltages:
        name = _one(source, "streams of voltage", group, fast or slow[:1], options)
        recording = wideband.detect(source, voltages[name], options, progress)
        ids, wells = _ids(group[name]["InfoChannel"][:], "Label")
        if wells:
            own = tuple(wells[ids.index(channel)] for channel in recording.channels)
            recording = replace(recording, wells=own)
    else:
        raise wideband.no_voltage(source, options)
    lfp = tuple(voltages[slow[0]]) if slow else ()
    return replace(recording, events=_events(group), lfp=lfp).heeding(chosen(name))


def _text(value: Any) -> str:
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()


def _streams(group: Any, kind: str, content: str | None = None) -> dict[str, Any]:
    return {
        f"{kind}/{name}": stream
        for name, stream in group.get(kind, {}).items()
        if content in (None, _text(stream.attrs.get("DataSubType", "")))
    }


def _one(source: str, what: str, group: Any, names: list[str], options: ReadOptions) -> str:
    about = {name: f"({_text(group[name].attrs.get('Label', ''))})" for name in names}
    return choose(source, what, about, [name for name in options.arrays if name in about])


def _ids(rows: NDArray, label: str) -> tuple[list[str], list[str] | None]:
    """Each row's electrode and well. Wells are groups that use the same labels."""
    ids, groups = [_text(each) for each in rows[label]], [f"well{n}" for n in rows["GroupID"]]
    if len(set(zip(ids, groups, strict=True))) == len(set(ids)):
        return ids, None
    return list(map(of_well, groups, ids)), groups


def _spikes(stream: Any, source: str) -> Recording:
    if "InfoTimeStamp" in stream:
        rows = stream["InfoTimeStamp"][:]
        electrodes, wells = _ids(rows, "SourceChannelLabels")
        keys = [f"TimeStampEntity_{number}" for number in rows["TimeStampEntityID"]]
        if (rows["Exponent"] != -6).any():
            raise ValueError("its spike times are not in microseconds")
    else:
        rows, listed = stream["InfoSegment"][:], stream["SourceInfoChannel"][:]
        ids, groups = _ids(listed, "Label")
        places = [
            listed["ChannelID"].tolist().index(int(each)) for each in rows["SourceChannelIDs"]
        ]
        electrodes, wells = [ids[each] for each in places], groups and [groups[p] for p in places]
        keys = [f"SegmentData_ts_{number}" for number in rows["SegmentID"]]
    # An electrode with no spike has no array.
    trains = [disk.whole(stream[key]) if key in stream else np.zeros(0, np.int64) for key in keys]
    times_us, channel = assemble.flatten(trains)
    is_sorted, seen, names = len(set(electrodes)) < len(electrodes), Counter[str](), []
    for electrode in electrodes:
        seen[electrode] += 1
        names.append(f"{electrode}u{seen[electrode]}" if is_sorted else electrode)
    return assemble.from_events(
        source,
        names,
        channel,
        clock.to_ticks(times_us, 1, source),
        _PER_SECOND,
        electrodes=electrodes,
        wells=wells,
        is_sorted=is_sorted,
    )


def _stretches(stream: Any, path: Path) -> list[Signal]:
    """Each opens the file again when it is read."""
    rows = stream["InfoChannel"][:]
    channels, dataset = tuple(_ids(rows, "Label")[0]), stream["ChannelData"].name
    gains_uv = rows["ConversionFactor"] * 10.0 ** (rows["Exponent"] + 6)

    def stretch(start_us: int, first_row: int, last_row: int) -> Signal:
        def read(first: int, stop: int) -> NDArray[np.float32]:
            with disk.parsing(path, "HDF5 file"), import_extra("h5py", "files").File(path) as file:
                block = file[dataset][:, first_row + first : min(first_row + stop, last_row + 1)]
                return ((block[rows["RowIndex"]].T - rows["ADZero"]) * gains_uv).astype(np.float32)

        rate_hz, length = _PER_SECOND / int(rows["Tick"][0]), last_row + 1 - first_row
        return Signal(channels, rate_hz, start_us / _PER_SECOND, length, read)

    return [stretch(*each) for each in stream["ChannelDataTimeStamps"][:].tolist()]


def _events(group: Any) -> dict[str, Events]:
    events: dict[str, Events] = {}
    for stream in list(_streams(group, "AnalogStream", "Digital").values())[:1]:
        events |= lines.of_sampled_words(_words(stream))
    for stream in _streams(group, "EventStream").values():
        for row in stream["InfoEvent"][:]:
            if (key := f"EventEntity_{row['EventID']}") in stream:
                onsets_s, lengths_s = disk.whole(stream[key])[:2] / _PER_SECOND
                label = _text(row["Label"]) or f"event{row['EventID']}"
                name = f"{_text(stream.attrs['Label'])}/{label}"
                name += f" {row['EventID']}" * (name in events)
                events[name] = Events(onsets_s, onsets_s + lengths_s)
    return events


def _words(stream: Any) -> Iterator[tuple[NDArray, NDArray]]:
    step_us = int(stream["InfoChannel"][0]["Tick"])
    for start_us, first_row, last_row in stream["ChannelDataTimeStamps"][:].tolist():
        for first in range(first_row, last_row + 1, _BLOCK_SAMPLES):
            words = stream["ChannelData"][0, first : min(first + _BLOCK_SAMPLES, last_row + 1)]
            rows = first - first_row + np.arange(len(words))
            yield (start_us + step_us * rows) / _PER_SECOND, words
