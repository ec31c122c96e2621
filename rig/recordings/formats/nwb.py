"""Neurodata Without Borders files, through pynwb."""

import re
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators import intervals
from estimators.spikes import Spikes
from rig.errors import RigError, import_extra
from rig.recordings import assemble, clock, columns, disk, pauses, wideband
from rig.recordings.formats import nwb_events, nwb_session, nwb_signals
from rig.recordings.names import choose, of_well, wells_by_name
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Progress, Recording, Signal, chosen

_LABEL_COLUMNS = ("quality", "KSLabel", "label", "group")
_PEAK_COLUMNS = ("max_electrode", "peak_channel_id")
_POSITION_COLUMNS = (("rel_x", "rel_y"), ("x", "y"))


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    disk.check_magic(path, "an NWB file", b"\x89HDF", b"\0" * 8, b"MATLAB")
    pynwb = import_extra("pynwb", "nwb")
    with disk.parsing(path, "NWB file"), pynwb.NWBHDF5IO(path, "r") as reader:
        if reader.nwb_version[0] is None:
            raise RigError(f"{path} is an HDF5 file, but not an NWB file")
        file = reader.read()
        if nwb_session.is_export(file):
            return nwb_session.read(file, str(path))
        series = {
            _place_in_file(each): each
            for each in file.objects.values()
            if isinstance(each, pynwb.ecephys.ElectricalSeries)
            and not isinstance(each, pynwb.ecephys.SpikeEventSeries)
            and len(each.data) > 1
        }
        signals = {name: nwb_signals.stretches(each) for name, each in sorted(series.items())}
        fast = [name for name, each in signals.items() if wideband.is_wideband(each[0])]
        slow = [name for name in signals if name not in fast]
        tables = {
            _place_in_file(each): each
            for each in file.objects.values()
            if isinstance(each, pynwb.misc.Units) and "spike_times" in each.colnames
        }
        wanted = [name for name in options.arrays if not re.fullmatch(r"segment\d+", name)]
        if tables and not options.threshold_sd:
            main = ("units",) if "units" in tables else ()
            sizes = {name: f"({len(each)} units)" for name, each in sorted(tables.items())}
            name = choose(str(path), "units tables", sizes, wanted or main)
            recording = _from_units(tables[name], str(path))
            recording = _without_pauses(recording, file, [signals[each] for each in fast])
        elif signals:
            offered = dict.fromkeys(fast or slow[:1], "")
            name = choose(str(path), "wideband series", offered, wanted)
            recording = wideband.detect(str(path), signals[name], options, progress)
            recording = _placed(recording, series[name], signals[name][0].channels)
        else:
            raise wideband.no_voltage(str(path), options)
        if file.electrodes is not None:
            recording = replace(
                recording, all_electrodes=tuple(nwb_events.texts(file.electrodes.id))
            )
        recording = _without_invalid_times(recording, file, str(path))
        recording = replace(recording, lfp=tuple(signals[slow[0]]) if slow else ())
        return nwb_events.add(recording.heeding(chosen(name)), file, options, str(path))


def _place_in_file(container: Any) -> str:
    names = []
    while container.parent is not None:
        names.append(container.name)
        container = container.parent
    return "/".join(reversed(names))


def _from_units(units: Any, source: str) -> Recording:
    times_s = disk.whole(units.spike_times.data).ravel()
    ends = np.asarray(units.spike_times_index.data[:], dtype=np.int64)
    channel = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
    if len(channel) != len(times_s):
        raise ValueError("the index of its spike times does not match them")
    notices = []
    if (unset := np.isnan(times_s)).any():
        times_s, channel = times_s[~unset], channel[~unset]
        notices.append(f"{source}: {unset.sum():,} spike times are NaN and are left out")
    electrodes, positions_um, wells = _electrodes_of(units, notices)
    labels = [
        [label.casefold() or "unsorted" for label in nwb_events.texts(units[column])]
        for column in _LABEL_COLUMNS
        if column in units.colnames and units[column].data.dtype.kind in "OSU"
    ]
    recording = assemble.from_events(
        source,
        _unit_names(units),
        channel,
        clock.to_ticks(times_s, clock.TICKS_PER_SECOND, source),
        clock.TICKS_PER_SECOND,
        electrodes=electrodes,
        labels=labels[0] if labels else None,
        positions_um=positions_um,
        wells=_wells(units) or wells,
        is_sorted=True,
    )
    return _while_observed(recording.noting(*notices), units, source)


def _unit_names(units: Any) -> list[str]:
    """Converters keep the lab's own ids in `unit_name`. Some files repeat an id."""
    named = [units["unit_name"]] if "unit_name" in units.colnames else []
    for column in (*named, units.id):
        names = nwb_events.texts(column)
        if len(set(names)) == len(names) and all(names):
            return names
    return [f"row{row}" for row in range(len(units))]


def _electrodes_of(
    units: Any, notices: list[str]
) -> tuple[list[str] | None, NDArray | None, list[str] | None]:
    """Each unit's main electrode, the middle of all its electrodes, and its well."""
    peaks = next((units[name] for name in _PEAK_COLUMNS if name in units.colnames), None)
    stated = None if peaks is None else nwb_events.ids(peaks)
    if "electrodes" not in units.colnames:
        return stated, None, None
    region = getattr(units["electrodes"], "target", units["electrodes"])
    rows = np.asarray(region.data[:])
    ends = (
        np.arange(len(rows)) + 1 if region is units["electrodes"] else units["electrodes"].data[:]
    )
    groups = np.split(rows, np.asarray(ends, dtype=np.int64)[:-1])
    if not all(map(len, groups)):
        return stated, None, None
    ids, points = nwb_events.texts(region.table.id), _positions_um(region.table)
    positions_um = None if points is None else np.array([points[each].mean(0) for each in groups])
    if positions_um is not None and np.isnan(positions_um).any():
        positions_um = None
    main = [each[0] for each in groups]
    if not stated and any(len(each) > 1 for each in groups):
        waveforms = units["waveform_mean"].data if "waveform_mean" in units.colnames else None
        if waveforms is not None and all(waveforms.shape[2:] == each.shape for each in groups):
            sizes = np.nan_to_num(np.ptp(waveforms[:], axis=1))
            main = [each[size.argmax()] for each, size in zip(groups, sizes, strict=True)]
        else:
            notices.append("a unit with several electrodes is taken to lie on the first of them")
    wells = _wells(region.table)
    return (
        stated or [ids[row] for row in main],
        positions_um,
        wells and [wells[row] for row in main],
    )


def _wells(table: Any) -> list[str] | None:
    named = [name for name in table.colnames if columns.WELL.rank(name) is not None]
    if named:
        wells = nwb_events.texts(table[named[0]])
        return wells if len(set(wells)) > 1 else None
    # Converters make an electrode group of each well.
    groups = nwb_events.texts(table["group_name"]) if "group_name" in table.colnames else []
    return groups if wells_by_name(of_well(group, "0") for group in groups) else None


def _positions_um(electrodes: Any) -> NDArray | None:
    for axes in _POSITION_COLUMNS:
        if set(axes) <= set(electrodes.colnames):
            points = np.column_stack([electrodes[name].data[:] for name in axes]).astype(float)
            known = points[~np.isnan(points).any(axis=1)]
            # Older files had to have x and y, and filled them with one value or with NaN.
            if len(known) and np.ptp(known, axis=0).any():
                return points
    return None


def _placed(recording: Recording, series: Any, ids: tuple[str, ...]) -> Recording:
    points = _positions_um(series.electrodes.table)
    if points is None:
        return recording
    rows = np.asarray(series.electrodes.data[:])[[ids.index(each) for each in recording.channels]]
    return (
        recording if np.isnan(points[rows]).any() else replace(recording, positions_um=points[rows])
    )


def _while_observed(recording: Recording, units: Any, source: str) -> Recording:
    """Keep the time in which every unit was observed: elsewhere its silence means nothing."""
    if "obs_intervals" not in units.colnames:
        return recording
    spans_s = np.asarray(units.obs_intervals.data[:]).reshape(-1, 2)
    ends = np.asarray(units.obs_intervals_index.data[:], dtype=np.int64)
    spans = clock.to_ticks(spans_s, clock.TICKS_PER_SECOND, source) + np.array([0, 1])
    stated = [intervals.merge(each) for each in np.split(spans, ends[:-1]) if len(each)]
    if not stated:
        return recording
    shared = reduce(intervals.intersect, stated)
    spikes = recording.spikes
    if intervals.total_ticks(shared) < intervals.total_ticks(intervals.merge(spans)) / 2:
        return recording.noting(
            f"{source}: the units were observed at different times, and each is taken for silent "
            "outside its own: choose units and time with --channels, --start-s and --stop-s"
        )
    return _masked(recording, spikes.within(shared), source, "outside the units' obs_intervals")


def _without_pauses(recording: Recording, file: Any, voltages: list[list[Signal]]) -> Recording:
    """Spikes may have been kept only within the epochs, or only within the trials."""
    for stretches in voltages:
        recording = pauses.between(recording, pauses.spans_of(stretches), "the voltage")
    for table in (file.epochs, file.trials):
        if table is not None and len(table):
            spans_s = nwb_events.spans_s(table)
            spans_s = spans_s[np.isfinite(spans_s).all(axis=1)]
            recording = pauses.between(recording, spans_s, f"the {table.name}")
    return recording


def _without_invalid_times(recording: Recording, file: Any, source: str) -> Recording:
    if file.invalid_times is None or not len(file.invalid_times):
        return recording
    spikes = recording.spikes
    spans = clock.to_ticks(nwb_events.spans_s(file.invalid_times), spikes.ticks_per_second, source)
    return _masked(recording, spikes.without(spans), source, "in its invalid_times")


def _masked(recording: Recording, spikes: Spikes, source: str, where: str) -> Recording:
    lost = len(recording.spikes.ticks) - len(spikes.ticks)
    lost_s = recording.spikes.observed_s - spikes.observed_s
    if not len(spikes.ticks):
        raise RigError(f"all the spikes in {source} lie {where}")
    if not lost_s:
        return recording
    return replace(recording, spikes=spikes, whole=recording.whole or recording.spikes).noting(
        f"{source}: {lost_s:.6g} s with {lost:,} spikes lie {where} and are masked"
    )
