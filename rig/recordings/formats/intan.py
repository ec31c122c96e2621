"""Intan .rhd and .rhs recordings through neo: one file, or `info.rh?` beside its .dat files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError, import_extra
from rig.recordings import disk, lines, stimulation, wideband
from rig.recordings.names import listing
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Events, Progress, Recording, Signal

_MAGICS = {".rhd": b"\x02\x27\x91\xc6", ".rhs": b"\xac\x27\x91\xd6"}
# neo's streams.
_AMPLIFIER, _STIMULATION = "0", "11"
_DIGITAL_IN, _DIGITAL_OUT = "USB board digital input channel", "USB board digital output channel"
_BLOCK_VALUES = 2**23
#: The phases of one pulse are closer than this.
_PHASE_GAP_S = 0.0005


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    if path.suffix not in _MAGICS:
        raise RigError(f"{path} can be read only with its suffix in lower case: rename it")
    disk.check_magic(path, f"an Intan {path.suffix} file", _MAGICS[path.suffix])
    if path.stem == "info" and not (
        disk.child(path.parent, "time.dat") and any(path.parent.glob("amp*.dat"))
    ):
        raise RigError(f"{path} is only a header: it needs time.dat and the wideband .dat files")
    with disk.parsing(path, "Intan file"):
        file = _opened(path)
        ids = list(file.header["signal_streams"]["id"])
        if _AMPLIFIER not in ids:
            raise wideband.no_voltage(str(path), options)
        numbers, stream = file.get_intan_timestamps(), ids.index(_AMPLIFIER)
        rate = float(file.get_signal_sampling_rate(stream))
        if file.get_signal_size(0, 0, stream) != len(numbers):
            raise ValueError("its voltage and its timestamps differ in length")
        stretches = [_stretch(file, stream, rate, *run) for run in wideband.runs(numbers).tolist()]
        recording = wideband.detect(str(path), stretches, options, progress)
        recording = replace(recording, events=_digital_lines(file, numbers, rate))
        if _STIMULATION not in ids or options.stim or options.stim_events or options.ttl_line:
            return recording
        return _with_pulses(recording, file, ids.index(_STIMULATION), numbers, str(path))


def _opened(path: Path) -> Any:
    class File(import_extra("neo.rawio", "files").IntanRawIO):  # type: ignore[misc]
        def __setattr__(self, name: str, value: Any) -> None:
            # neo 0.14.6 lists a chip's thermometer without a name, and then fails on it.
            if name == "_ordered_channel_info":
                value = [each for each in value if "custom_channel_name" in each]
            super().__setattr__(name, value)

    file = File(path, ignore_integrity_checks=True)
    file.parse_header()
    return file


def _channels(file: Any, stream: int) -> list[str]:
    listed = file.header["signal_channels"]
    own = listed["stream_id"] == file.header["signal_streams"]["id"][stream]
    return [str(name) for name in listed["id"][own]]


def _stretch(file: Any, stream: int, rate: float, row: int, sample: int, length: int) -> Signal:
    def read(first: int, stop: int) -> NDArray[np.float32]:
        raw = file.get_analogsignal_chunk(0, 0, row + first, row + min(stop, length), stream)
        return file.rescale_signal_raw_to_float(raw, "float32", stream)

    return Signal(tuple(_channels(file, stream)), rate, sample / rate, length, read)


def _digital_lines(file: Any, numbers: NDArray, rate: float) -> dict[str, Events]:
    events = {}
    for stream, kind in enumerate(file.header["signal_streams"]["name"]):
        for index, name in enumerate(_channels(file, stream)):
            if kind not in (_DIGITAL_IN, _DIGITAL_OUT):
                break
            high = file.get_analogsignal_chunk(0, 0, None, None, stream, [index])[:, 0] > 0
            changes = np.flatnonzero(np.r_[True, high[1:] != high[:-1]])
            if len(changes) > 1:
                line = file.native_channel_order[name] + 1
                key = lines.ttl_name(line) if kind == _DIGITAL_IN else f"out{line}"
                events[key] = lines.pulses(numbers[changes] / rate, high[changes])
    return events


def _with_pulses(
    recording: Recording, file: Any, stream: int, numbers: NDArray, source: str
) -> Recording:
    """The stimulation channel has the current through each electrode at every sample."""
    names = [name.removesuffix("_STIM") for name in _channels(file, stream)]
    rate, step = recording.spikes.ticks_per_second, _BLOCK_VALUES // len(names)
    found = []
    for first in range(0, len(numbers), step):
        current = file.get_analogsignal_chunk(0, 0, first, min(first + step, len(numbers)), stream)
        row, column = np.nonzero(current)
        found.append((numbers[first + row], column, np.abs(current[row, column])))
    samples, columns, currents = map(np.concatenate, zip(*found, strict=True))
    if not len(samples):
        return recording
    spans, sites, varied = [], [], []
    for column in np.unique(columns).tolist():
        own = samples[columns == column].astype(np.int64)
        firsts = np.flatnonzero(np.r_[True, np.diff(own) > _PHASE_GAP_S * rate])
        spans.append(np.column_stack([own[firsts], np.maximum.reduceat(own, firsts) + 1]))
        sites += [names[column]] * len(firsts)
        # The first and last may be cut by the file's ends.
        if len(set(np.maximum.reduceat(currents[columns == column], firsts)[1:-1])) > 1:
            varied.append(names[column])
    onsets_s, offsets_s = np.vstack(spans).T / rate
    recording = stimulation.attach(recording, Events(onsets_s, offsets_s, sites), source)
    if varied:
        recording = recording.noting(
            f"trials of different currents are pooled at {listing(varied)}"
        )
    return replace(recording, has_pulses=True).noting(
        "the stimulation comes from the recording's stimulation channel (--stim overrides)"
    )
