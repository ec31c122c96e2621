"""Blackrock NEV (spikes and digital input) and NSx (voltage), file versions 2.1 to 3.0.

The packets are read directly: a million spikes of 324 units take 0.2 s, and 7 s through neo 0.14.6.
neo also finds these files only by lower-case suffix, and starts a new segment at every packet
that is a tick out of order. The tests hold both readers to one answer.
"""

import re
import struct
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import assemble, clock, disk, joining, lines, pauses, wideband
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Events, Progress, Recording, Signal

_MAX_ELECTRODE = 2048
_NEV_HEADER_BYTES = 336
_NEV_ENTRY = np.dtype([("kind", "S8"), ("id", "<u2"), ("label", "S16"), ("", "V6")])
_RECORDING_EVENT, _STOP_AND_PAUSE = 0xFFF9, (1, 2)
_PARALLEL_PORT, _SERIAL_PORT = 0x01, 0x80
_BASE_RATE_HZ = 30_000
_CLOCK_RESET_S = 1.0
_MICROVOLTS = {b"uV": 1.0, b"mV": 1e3, b"V": 1e6}
_NSX_CHANNEL = np.dtype(
    {
        "names": ["id", "label", "digital", "analog", "unit"],
        "formats": ["<u2", "S16", "2<i2", "2<i2", "S16"],
        "offsets": [2, 4, 22, 26, 30],
        "itemsize": 66,
    }
)


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    """The NEV file's spikes if there are any, or else those detected in a wideband NSx file."""
    is_nev = path.suffix.lower() == ".nev"
    nev = path if is_nev else disk.child(path.parent, f"{path.stem}.nev")
    notices: list[str] = []
    signals = list(_signals(path, notices).values())
    if nev is None:
        return wideband.detect(str(path), signals[0], options, progress).noting(*notices)
    packets, rate, inputs = _packets(nev, notices)
    resets = np.flatnonzero(np.diff(packets["tick"] / rate) < -_CLOCK_RESET_S) + 1
    runs = np.split(packets, resets)
    if options.restarts == "ignore" and len(runs) > 1:
        runs = [packets[np.argsort(packets["tick"], kind="stable")]]
    by_run = [_by_clock(each) for each in signals]
    if any(len(each) != len(runs) for each in by_run):
        notices.append(
            f"{nev}: signals whose clock restarts at other times than its own are not used"
        )
    detects = options.threshold_sd or not _are_spikes(packets, inputs).any()
    segments = {}
    for number, run in enumerate(runs):
        own = [each[number] for each in by_run if len(each) == len(runs)]
        if detects:
            fastest = max(own, key=lambda each: each[0].rate_hz, default=[])
            recording = wideband.detect(str(path), fastest, options, progress)
        elif (spikes := run[_are_spikes(run, inputs)]).size:
            recording = _spikes(nev, spikes, rate)
        else:
            continue
        segments[f"segment{number + 1}"] = _with_time_and_events(recording, run, rate, inputs, own)
    if not is_nev and not detects:
        notices.append(f"spikes come from {nev} (--threshold-sd detects them afresh)")
    recording = joining.of_segments(str(nev), segments, options).noting(*notices)
    return recording.heeding(*["restarts"] * bool(len(resets)))


def _are_spikes(packets: NDArray, inputs: dict[int, str]) -> NDArray[np.bool_]:
    ids = packets["id"]
    return (ids > 0) & (ids <= _MAX_ELECTRODE) & ~np.isin(ids, list(inputs))


def _spikes(path: Path, packets: NDArray, rate: int) -> Recording:
    return assemble.from_numbered_units(
        str(path),
        [str(number) for number in range(_MAX_ELECTRODE + 1)],
        packets["id"],
        packets["unit"],
        clock.to_ticks(packets["tick"], 1, str(path)),
        rate,
    )


def _with_time_and_events(
    recording: Recording,
    packets: NDArray,
    rate: int,
    inputs: dict[int, str],
    signals: list[list[Signal]],
) -> Recording:
    times_s, ids = packets["tick"] / rate, packets["id"]
    events = lines.of_words(times_s[ids == 0], packets["word"][ids == 0])
    events["digital"] = Events(times_s[ids == 0])
    events |= {label: Events(times_s[ids == number]) for number, label in inputs.items()}
    for stretches in signals:
        recording = pauses.between(recording, pauses.spans_of(stretches), "the NSx file")
    marks_s, reasons = times_s[ids == _RECORDING_EVENT], packets["unit"][ids == _RECORDING_EVENT]
    halts = np.isin(reasons, _STOP_AND_PAUSE)
    recording = pauses.from_marks(recording, marks_s[halts], marks_s[~halts], "the NEV file")
    slow = [each for each in signals if not wideband.is_wideband(each[0])]
    lfp = max(slow, key=lambda each: len(each[0].channels), default=())
    return replace(recording, events=events, lfp=tuple(lfp))


def _by_clock(stretches: list[Signal]) -> list[list[Signal]]:
    edges = [0, *wideband.restarts_between(stretches), len(stretches)]
    return [stretches[first:stop] for first, stop in pairwise(edges)]


def _packets(path: Path, notices: list[str]) -> tuple[NDArray, int, dict[int, str]]:
    """The packets that we use, without waveforms; the rate of their clock; the analog inputs."""
    disk.check_magic(path, "a Blackrock NEV file", b"NEURALEV", b"BREVENTS")
    with disk.parsing(path, "NEV file"):
        data = np.memmap(path, dtype=np.uint8, mode="r")
        version, header_bytes, packet_bytes, rate = struct.unpack_from("<8xB3xIII", data.data)
        if not _NEV_HEADER_BYTES <= header_bytes <= len(data) or not rate or packet_bytes < 10:
            raise ValueError("its header is incomplete")
        # A digital packet has its reason where a spike has its unit.
        tick = "<u8" if version >= 3 else "<u4"
        fields = np.dtype(
            [("tick", tick), ("id", "<u2"), ("unit", "<u1"), ("", "V1"), ("word", "<u2")]
        )
        count, stray = divmod(len(data) - header_bytes, packet_bytes)
        packets = np.ndarray(count, fields, data, header_bytes, (packet_bytes,))
        is_spike = (packets["id"] > 0) & (packets["id"] <= _MAX_ELECTRODE)
        port = packets["unit"] & (_PARALLEL_PORT | _SERIAL_PORT)
        is_word = (packets["id"] == 0) & (port == _PARALLEL_PORT)
        packets = packets[is_spike | is_word | (packets["id"] == _RECORDING_EVENT)]
        extended = data[_NEV_HEADER_BYTES:header_bytes]
        entries = np.ndarray(len(extended) // _NEV_ENTRY.itemsize, _NEV_ENTRY, extended)
        inputs = _analog_inputs(entries[entries["kind"] == b"NEUEVLBL"][["id", "label"]].tolist())
    if stray:
        notices.append(f"{path} may be truncated: {stray} bytes after its last packet are not used")
    return packets, rate, inputs


def _analog_inputs(labels: Iterable[tuple[int, bytes]]) -> dict[int, str]:
    """The front panel's inputs carry a task's signals, which cross thresholds as spikes do."""
    texts = {int(number): label.partition(b"\0")[0].decode("latin-1") for number, label in labels}
    return {number: text for number, text in texts.items() if re.fullmatch(r"ainp\d+", text)}


def _signals(path: Path, notices: list[str]) -> dict[Path, list[Signal]]:
    """The NSx file that was named, or all those beside a NEV file."""
    if path.suffix.lower() != ".nev":
        return {path: _stretches(path, notices)}
    signals = {}
    for number in range(1, 10):
        if sibling := disk.child(path.parent, f"{path.stem}.ns{number}"):
            try:
                signals[sibling] = _stretches(sibling, notices)
            except RigError as error:
                notices.append(f"not used: {error}")
    return signals


def _stretches(path: Path, notices: list[str]) -> list[Signal]:
    disk.check_magic(path, "a Blackrock NSx file", b"NEURALSG", b"NEURALCD", b"BRSMPGRP")
    with disk.parsing(path, "NSx file"):
        data = np.memmap(path, dtype=np.uint8, mode="r")
        inputs: dict[int, str] = {}
        if bytes(data[:8]) == b"NEURALSG":  # version 2.1 has neither times nor gains
            period, width = struct.unpack_from("<24xII", data.data)
            ids, gains = np.ndarray(width, "<u4", data, 32), np.full(width, 0.25)
            start = 32 + 4 * width
            blocks = [
                (0.0, np.ndarray(((len(data) - start) // (2 * width), width), "<i2", data, start))
            ]
        else:
            version, start, period, rate, width = struct.unpack_from("<8xBxI272xII16xI", data.data)
            header = np.ndarray(width, _NSX_CHANNEL, data, 314)
            ids, inputs = header["id"], _analog_inputs(header[["id", "label"]].tolist())
            gains = np.ptp(header["analog"] * 1.0, axis=1) / np.ptp(header["digital"] * 1.0, axis=1)
            gains *= [_MICROVOLTS.get(unit.partition(b"\0")[0], 1.0) for unit in header["unit"]]
            head = struct.Struct("<BQI" if version >= 3 else "<BII")
            blocks, unused = _blocks(data[start:], head, width, rate, period / _BASE_RATE_HZ)
            if unused:
                notices.append(f"{path} may be truncated: it does not end with a whole packet")
        used = [column for column, number in enumerate(ids) if number not in inputs]
        channels = tuple(str(ids[column]) for column in used)
        stretches = [
            Signal.of(channels, _BASE_RATE_HZ / period, start_s, samples, gains[used], used)
            for start_s, samples in blocks
            if used and len(samples) > 1  # a clock reset leaves a block of one sample
        ]
    if not stretches:
        raise RigError(f"{path} holds no samples of electrodes")
    return stretches


def _blocks(
    data: NDArray, head: struct.Struct, width: int, rate: int, period_s: float
) -> tuple[list[tuple[float, NDArray]], bool]:
    """Each unbroken block's start in seconds and samples, and whether the file ends badly."""
    if rate > _BASE_RATE_HZ and head.unpack_from(data.data)[2] == 1:
        # With a network clock every sample is a packet of its own, and has its own time.
        packet = np.dtype([("", "V1"), ("tick", "<u8"), ("", "V4"), ("samples", "<i2", (width,))])
        count, stray = divmod(len(data), packet.itemsize)
        packets = np.ndarray(count, packet, data)
        steps_s = np.diff(packets["tick"].astype(np.int64)) / rate
        edges = [0, *(np.flatnonzero(np.abs(steps_s) > period_s + 0.001) + 1), count]
        runs = [packets[first:stop] for first, stop in pairwise(edges)]
        return [(run["tick"][0] / rate, run["samples"]) for run in runs], bool(stray)
    blocks, position = [], 0
    while position + head.size <= len(data) and data[position] == 1:
        _, tick, promised = head.unpack_from(data.data, position)
        position += head.size
        present = (len(data) - position) // (2 * width)
        # The count is written when recording stops, so after a crash it is still zero.
        if not promised and present and data[position] != 1:
            promised = present + 1
        samples = np.ndarray((min(promised, present), width), "<i2", data, position)
        blocks.append((tick / rate, samples))
        position += 2 * width * promised
    return blocks, position != len(data)
