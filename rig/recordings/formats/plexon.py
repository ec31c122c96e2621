"""Plexon .plx and NeuroExplorer .nex files, through neo."""

import struct
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rig.errors import RigError, import_extra
from rig.recordings import assemble, disk
from rig.recordings.names import electrodes_by_name
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Events, Progress, Recording

# Without a bound, neo leaves out whatever is later than a .plx file's last block.
_FOR_EVER_S = 1e9
_PLX_HEADER_BYTES = 7504
_PLX_CHANNEL_BYTES = (1020, 296, 296)
_PLX_BLOCK = struct.Struct("<H10xHH")
_PLX_BLOCK_TYPES = (1, 4, 5)


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    return _read_plx(path) if path.suffix.lower() == ".plx" else _read_nex(path)


def _read_nex(path: Path) -> Recording:
    disk.check_magic(path, "a NeuroExplorer file", b"NEX1")
    rawio = import_extra("neo.rawio", "files")
    with disk.parsing(path, "NeuroExplorer file"):
        file = rawio.NeuroExplorerRawIO(str(path))
        file.parse_header()
        listed = [str(name).strip() for name in file.header["spike_channels"]["name"]]
        names, trains = [], []
        for index, name in enumerate(listed):
            if name.endswith("_template") or (name.endswith("_wf") and name[:-3] in listed):
                continue  # the same spikes again, with their waveforms
            train = file.get_spike_timestamps(0, 0, index)
            if len(train) != file.spike_count(0, 0, index):
                raise RigError(f"{path} is truncated: it ends within the spikes of {name}")
            names.append(name)
            trains.append(train)
        ticks, channel = assemble.flatten(trains)
        recording = assemble.from_events(
            str(path),
            names,
            channel,
            ticks.astype(np.int64),
            file.global_header["freq"],
            electrodes=electrodes_by_name(names),
            is_sorted=True,
        )
        return replace(recording, events=_events(file, recording, None))


def _read_plx(path: Path) -> Recording:
    disk.check_magic(path, "a Plexon file", b"PLEX")
    with disk.parsing(path, "Plexon file"):
        data = np.memmap(path, dtype=np.uint8, mode="r")
        rate, *channel_counts = struct.unpack_from("<136x4i", data.data)
        start = _PLX_HEADER_BYTES + int(np.dot(channel_counts, _PLX_CHANNEL_BYTES))
        if start > len(data):
            raise ValueError("its header is incomplete")
        end = _end_of_blocks(data.data, start)
        if end == start:
            raise RigError(f"{path} holds no spikes")
        if end == len(data):
            return _plx_spikes(path, str(path), rate)
        # neo cannot stop short of the end of a file, so it is given the whole blocks only.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            data[:end].tofile(whole := Path(folder, "whole.plx"))
            return _plx_spikes(whole, str(path), rate).noting(
                f"{path} may be truncated: {len(data) - end:,} bytes after its last whole block "
                "are not used"
            )


def _end_of_blocks(data: memoryview, position: int) -> int:
    while position + _PLX_BLOCK.size <= len(data):
        kind, waveforms, words = _PLX_BLOCK.unpack_from(data, position)
        following = position + _PLX_BLOCK.size + 2 * waveforms * words
        if kind not in _PLX_BLOCK_TYPES or following > len(data):
            break
        position = following
    return position


def _plx_spikes(path: Path, source: str, rate: int) -> Recording:
    file = import_extra("neo.rawio", "files").PlexonRawIO(str(path), progress_bar=False)
    file.parse_header()
    units = np.array(file.internal_unit_ids, dtype=np.int64).reshape(-1, 2)
    ticks, index = assemble.flatten(
        [file.get_spike_timestamps(0, 0, unit, None, _FOR_EVER_S) for unit in range(len(units))]
    )
    names = {number: str(number) for number in units[:, 0].tolist()}
    recording = assemble.from_numbered_units(
        source, names, units[index, 0], units[index, 1], ticks, rate
    )
    return replace(recording, events=_events(file, recording, _FOR_EVER_S))


def _events(file: Any, recording: Recording, stop_s: float | None) -> dict[str, Events]:
    events, rate = {}, recording.spikes.ticks_per_second
    for index, name in enumerate(file.header["event_channels"]["name"]):
        ticks, lengths, _ = file.get_event_timestamps(0, 0, index, None, stop_s)
        offsets_s = None if lengths is None else (ticks + lengths) / rate
        events[str(name).strip()] = Events(ticks / rate, offsets_s)
    return events
