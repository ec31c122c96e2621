"""Voltage in an NWB file, left on disk until it is asked for."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.errors import import_extra
from rig.recordings import disk
from rig.recordings.formats.nwb_events import texts
from rig.recordings.recording import Signal

_JITTER_S = 0.0002


def stretches(series: Any, id_column: str | None = None) -> list[Signal]:
    """The unbroken parts of a series. Each opens the file again when it is read."""
    table = series.electrodes.table
    ids = texts(table[id_column] if id_column else table.id)
    channels = tuple(ids[row] for row in series.electrodes.data[:])
    gains_uv = 1e6 * series.conversion
    if series.channel_conversion is not None:
        gains_uv = gains_uv * np.asarray(series.channel_conversion[:])
    dataset, home, offset_uv = series.data.name, series.data.file.filename, 1e6 * series.offset

    def stretch(start_s: float, rate_hz: float, first_row: int, stop_row: int) -> Signal:
        def read(first: int, stop: int) -> NDArray[np.float32]:
            with (
                disk.parsing(Path(home), "NWB file"),
                import_extra("h5py", "nwb").File(home) as file,
            ):
                block = file[dataset][first_row + first : min(first_row + stop, stop_row)]
                return (block.reshape(-1, len(channels)) * gains_uv + offset_uv).astype(np.float32)

        return Signal(channels, rate_hz, start_s, stop_row - first_row, read)

    if series.timestamps is None:
        return [stretch(float(series.starting_time), float(series.rate), 0, len(series.data))]
    times_s = series.timestamps[:]
    steps_s = np.diff(times_s)
    breaks = steps_s > max(1.5 * np.median(steps_s), np.median(steps_s) + _JITTER_S)
    breaks |= steps_s < -_JITTER_S
    edges = [0, *(np.flatnonzero(breaks) + 1).tolist(), len(times_s)]
    rate_hz = round(1 / steps_s[~breaks].mean(), 6)
    return [stretch(float(times_s[first]), rate_hz, first, stop) for first, stop in pairwise(edges)]
