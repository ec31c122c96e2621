"""Blackrock NEV (spikes and digital input) and NSx (voltage), file versions 2.1 to 3.0.

The packets are read directly. neo finds these files only by lower-case suffix, and starts a new
segment at every packet that is a tick out of order. The tests hold both readers to one answer.
"""

import struct
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import assemble, clock, disk, stimulation, wideband
from rig.recordings.model import Events, Progress, Recording, Signal
from rig.recordings.names import choose
from rig.recordings.options import ReadOptions

_MAX_ELECTRODE = 2048
_DIGITAL_LINES = 16
_PARALLEL_PORT, _SERIAL_PORT = 0x01, 0x80
_BASE_RATE_HZ = 30_000
_CLOCK_RESET_S = 1.0
_MICROVOLTS = {b"uV": 1.0, b"mV": 1e3, b"V": 1e6}
_NSX_CHANNEL = np.dtype(
    {
        "names": ["id", "digital", "analog", "unit"],
        "formats": ["<u2", "2<i2", "2<i2", "S16"],
        "offsets": [2, 22, 26, 30],
        "itemsize": 66,
    }
)


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    """The NEV file's spikes if there are any, or else those detected in a wideband NSx file."""
    is_nev = path.suffix.lower() == ".nev"
    nev = path if is_nev else disk.child(path.parent, f"{path.stem}.nev")
    notices: list[str] = []
    signals = _signals(path, notices)
    packets, rate = _packets(nev, options, notices) if nev else (None, 0)
    recording = None
    if packets is not None and not options.threshold_sd:
        spikes = packets[packets["id"] > 0]
        if len(spikes):
            recording = assemble.from_numbered_units(
                str(nev),
                [str(number) for number in range(_MAX_ELECTRODE + 1)],
                spikes["id"],
                spikes["unit"],
                clock.to_ticks(spikes["tick"], 1, str(nev)),
                rate,
            )
            if not is_nev:
                notices.append(f"spikes come from {nev} (--threshold-sd detects them afresh)")
    if recording is None:
        fastest = max(signals.values(), key=lambda each: each[0].rate_hz, default=[])
        if any(map(_overlap, fastest, fastest[1:])):
            raise RigError(f"the clock of {path} restarts part-way: split the file there")
        recording = wideband.detect(str(path), fastest, options, progress)
    slow = [each for each in signals.values() if not wideband.is_wideband(each[0])]
    return replace(
        recording,
        events={} if packets is None else _digital_lines(packets, rate),
        lfp=tuple(max(slow, key=lambda each: len(each[0].channels), default=())),
    ).noting(*notices)


def _overlap(first: Signal, second: Signal) -> bool:
    return second.start_s < first.start_s + (first.n_samples - 2) / first.rate_hz


def _packets(path: Path, options: ReadOptions, notices: list[str]) -> tuple[NDArray, int]:
    """Spike and digital packets without their waveforms, and the rate of their clock."""
    disk.check_magic(path, "a Blackrock NEV file", b"NEURALEV", b"BREVENTS")
    with disk.parsing(path, "NEV file"):
        data = np.memmap(path, dtype=np.uint8, mode="r")
        version, header_bytes, packet_bytes, rate = struct.unpack_from("<8xB3xIII", data.data)
        if header_bytes > len(data) or not rate:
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
        packets = packets[is_spike | ((packets["id"] == 0) & (port == _PARALLEL_PORT))]
    if stray:
        notices.append(f"{path} may be truncated: {stray} bytes after its last packet are not used")
    resets = np.flatnonzero(np.diff(packets["tick"] / rate) < -_CLOCK_RESET_S) + 1
    if not len(resets):
        return packets, rate
    segments = {f"segment{n}": part for n, part in enumerate(np.split(packets, resets), start=1)}
    about = {
        name: f"({len(part):,} events to {part['tick'][-1] / rate:.6g} s)"
        for name, part in segments.items()
    }
    what = "segments, between which its clock restarts"
    return segments[choose(str(path), what, about, options.arrays)], rate


def _digital_lines(packets: NDArray, rate: int) -> dict[str, Events]:
    words = packets[packets["id"] == 0]
    times_s = words["tick"] / rate
    levels = (words["word"][:, None] >> np.arange(_DIGITAL_LINES) & 1).astype(bool)
    events = {
        stimulation.ttl_name(bit + 1): stimulation.pulses(times_s, levels[:, bit])
        for bit in range(_DIGITAL_LINES)
    }
    return events | {"digital": Events(times_s)}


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
            ids = header["id"]
            gains = np.ptp(header["analog"] * 1.0, axis=1) / np.ptp(header["digital"] * 1.0, axis=1)
            gains *= [_MICROVOLTS.get(unit.partition(b"\0")[0], 1.0) for unit in header["unit"]]
            head = struct.Struct("<BQI" if version >= 3 else "<BII")
            blocks, unused = _blocks(data[start:], head, width, rate, period / _BASE_RATE_HZ)
            if unused:
                notices.append(f"{path} may be truncated: it does not end with a whole packet")
        channels = tuple(map(str, ids))
        stretches = [
            Signal.of(channels, _BASE_RATE_HZ / period, start_s, samples, gains)
            for start_s, samples in blocks
            if len(samples) > 1  # a clock reset leaves a block of one sample
        ]
    if not stretches:
        raise RigError(f"{path} holds no samples")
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
