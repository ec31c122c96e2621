"""Spike times, counts and field potentials in an NWB file.

Counts and potentials could be far larger than memory, so their datasets are declared with the
file and filled, block by block, once it has been written.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from estimators.spikes import Spikes
from rig.errors import import_extra
from rig.export.tables import ToSeconds
from rig.recordings import Recording
from rig.recordings.formats import nwb_session
from rig.recordings.recording import Signal

Fill = Callable[[], None]

_BLOCK_VALUES = 2**20


def add(pynwb: Any, file: Any, recording: Recording, to_seconds: ToSeconds) -> list[Fill]:
    """Add what was recorded. Call what this returns after the file is written."""
    spikes, fills = recording.spikes, []
    if spikes.resolution_ticks > 1 or recording.lfp:
        file.create_processing_module("ecephys", "Activity, as the rig sent it.")
    if spikes.resolution_ticks > 1:
        fills.append(_add_counts(pynwb, file, spikes, to_seconds))
    elif len(spikes.ticks):
        file.units = _units(pynwb, file, recording, to_seconds)
    if recording.lfp:
        starts = [round(each.start_s * spikes.ticks_per_second) for each in recording.lfp]
        fills.append(_add_lfp(pynwb, file, recording.lfp, to_seconds(starts)))
    return fills


def _units(pynwb: Any, file: Any, recording: Recording, to_seconds: ToSeconds) -> Any:
    common, spikes = import_extra("hdmf.common", "nwb"), recording.spikes
    order = np.argsort(spikes.channel_index, kind="stable")
    times_s = to_seconds(np.repeat(spikes.ticks[order], spikes.count[order]))
    times = common.VectorData(
        name="spike_times",
        description="In seconds.",
        data=pynwb.H5DataIO(times_s, compression="gzip", shuffle=True),
    )
    rows = np.arange(spikes.n_channels)
    electrodes = common.DynamicTableRegion(
        name="electrodes", description="Where it was recorded.", data=rows, table=file.electrodes
    )
    return pynwb.misc.Units(
        name="units",
        description="The events of each channel, as the rig sent them. See also invalid_times.",
        resolution=1 / spikes.ticks_per_second,
        id=rows,
        columns=[
            common.VectorData(
                name="unit_name", description="The rig's own id.", data=list(recording.channels)
            ),
            times,
            common.VectorIndex(
                name="spike_times_index", data=spikes.totals().cumsum().astype("u8"), target=times
            ),
            electrodes,
            common.VectorIndex(
                name="electrodes_index", data=(rows + 1).astype("u8"), target=electrodes
            ),
        ],
    )


def _add_counts(pynwb: Any, file: Any, spikes: Spikes, to_seconds: ToSeconds) -> Fill:
    width = spikes.resolution_ticks
    grids = [np.arange(spikes.align(start), stop, width) for start, stop in spikes.observed]
    starts = np.union1d(np.concatenate(grids), spikes.ticks)
    data, step = _declare(pynwb, len(starts), spikes.n_channels, "u4")
    rate_hz = spikes.ticks_per_second / width
    series = pynwb.TimeSeries(
        name=nwb_session.COUNTS,
        description=f"counts[bin, electrode] in bins of {1000 / rate_hz:g} ms, each stamped "
        "with its start. Masked bins are left out.",
        data=data,
        unit="spikes",
        **_timing(pynwb, to_seconds(starts), rate_hz, bool((np.diff(starts) == width).all())),
    )
    file.processing["ecephys"].add(series)

    def fill() -> None:
        rows = np.searchsorted(starts, spikes.ticks)
        for first in range(0, len(starts), step):
            block = np.zeros((min(step, len(starts) - first), spikes.n_channels), dtype=np.int32)
            events = slice(*np.searchsorted(rows, [first, first + step]))
            cells = rows[events] - first, spikes.channel_index[events]
            np.add.at(block, cells, spikes.count[events])
            data.dataset[first : first + len(block)] = block

    return fill


def _add_lfp(pynwb: Any, file: Any, stretches: tuple[Signal, ...], starts_s: np.ndarray) -> Fill:
    channels, rate_hz = stretches[0].channels, stretches[0].rate_hz
    times_s = np.concatenate(
        [
            start_s + np.arange(each.n_samples) / rate_hz
            for each, start_s in zip(stretches, starts_s, strict=True)
        ]
    )
    data, step = _declare(pynwb, len(times_s), len(channels), "f4")
    names = list(file.electrodes["channel_name"].data)
    file.processing["ecephys"].add(container := pynwb.ecephys.LFP())
    container.create_electrical_series(
        name=nwb_session.LFP,
        description="Field potentials; NaN where masked.",
        data=data,
        conversion=1e-6,
        electrodes=file.create_electrode_table_region(list(map(names.index, channels)), "LFP"),
        **_timing(pynwb, times_s, rate_hz, len(stretches) == 1),
    )

    def fill() -> None:
        row = 0
        for each in stretches:
            for first in range(0, each.n_samples, step):
                block = each.read(first, min(first + step, each.n_samples))
                data.dataset[row : row + len(block)] = block
                row += len(block)

    return fill


def _declare(pynwb: Any, rows: int, columns: int, kind: str) -> tuple[Any, int]:
    """An empty, compressed dataset, and the rows in each of its blocks."""
    step = min(rows, max(_BLOCK_VALUES // columns, 1))
    data = pynwb.H5DataIO(
        shape=(rows, columns),
        dtype=np.dtype(kind),
        chunks=(step, columns),
        compression="gzip",
        shuffle=True,
    )
    return data, step


def _timing(pynwb: Any, times_s: np.ndarray, rate_hz: float, unbroken: bool) -> dict[str, Any]:
    if unbroken:
        return {"starting_time": float(times_s[0]), "rate": rate_hz}
    return {"timestamps": pynwb.H5DataIO(times_s, compression="gzip", shuffle=True)}
