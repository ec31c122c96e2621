"""Stimulation in an NWB file: interval tables, event tables and stimulus series."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.recordings import columns, lines, stimulation, stimulation_table
from rig.recordings.options import IdKind, ReadOptions
from rig.recordings.recording import Events, Recording

_MAX_STIMULUS_SAMPLES = 50_000_000


def add(recording: Recording, file: Any, options: ReadOptions, source: str) -> Recording:
    """Offer every table as events, and use the one that is plainly a table of stimulation."""
    events, plain = {}, []
    tables = {**(getattr(file, "events", None) or {}), **file.intervals, **file.stimulus}
    tables |= {"trials": file.trials} if file.trials else {}
    for name in ("epochs", "invalid_times"):
        tables.pop(name, None)
    for name, table in tables.items():
        if hasattr(table, "colnames"):
            site = _site_column(name, table)
            if found := _from_table(table, site):
                events[name] = found
                plain += [name] if site else []
        elif found := _from_series(table):
            events[name] = found
    recording = replace(recording, events=events)
    if len(plain) != 1 or options.stim or options.stim_events or options.ttl_line:
        return recording
    return stimulation.attach(recording, events[plain[0]], source).noting(
        f"{source}: took the table {plain[0]} for stimulation (--stim-events chooses another)"
    )


def texts(column: Any) -> list[str]:
    """A column of ids as text: 7.0 is `7`, and NaN is empty."""
    return [_text(value) for value in column.data[:]]


def spans_s(table: Any) -> NDArray[np.float64]:
    return np.column_stack([table["start_time"].data[:], table["stop_time"].data[:]]).astype(float)


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").strip()
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.15g}"
    return str(value).strip()


def _site_column(name: str, table: Any) -> str | None:
    """A behavioural task has targets and channels too, so the names must speak of stimulation."""
    ranked = [
        (rank, column)
        for column in table.colnames
        if (rank := columns.SITE.rank(column)) is not None
        and ("stim" in f"{name} {column}".casefold() or "site" in column.casefold())
    ]
    return min(ranked)[1] if ranked else None


def _from_table(table: Any, site: str | None) -> Events | None:
    if not len(table):
        return None
    # A trial may be longer than the stimulation in it, which then has a column of its own.
    own = [
        name
        for name in table.colnames
        if "stim" in name.casefold() and columns.ONSET.rank(name) is not None
    ]
    if "start_time" in table.colnames and not own:
        onsets_s, offsets_s = spans_s(table).T
    elif own or "timestamp" in table.colnames:
        onsets_s, offsets_s = _seconds(table, own[0] if own else "timestamp"), None
        for name in table.colnames:
            if columns.DURATION.rank(name) is not None:
                offsets_s = onsets_s + _seconds(table, name)
    else:
        return None
    rows = np.flatnonzero(np.isfinite(onsets_s))  # NaN marks a trial without stimulation
    flags = [texts(table[name]) for name in table.colnames if columns.SHAM.rank(name) is not None]
    sites = ids(table[site]) if site else None
    return Events(
        onsets_s[rows],
        None if offsets_s is None else offsets_s[rows],
        [sites[row] for row in rows] if sites else None,
        [bool(stimulation_table.is_yes(flags[0][row])) for row in rows] if flags else None,
        site_ids=_site_ids(table[site]) if site else None,
    )


def _seconds(table: Any, name: str) -> NDArray[np.float64]:
    """NaN throughout if the column is not one number a row."""
    column = table[name]
    if hasattr(column, "target") or column.data.ndim > 1 or column.data.dtype.kind not in "iuf":
        return np.full(len(table), np.nan)
    return column.data[:] / (1000 if columns.time_unit(name) == "ms" else 1)


def _site_ids(column: Any) -> IdKind | None:
    pointed = getattr(getattr(column, "target", column), "table", None)
    return columns.id_kind(column.name if pointed is None else pointed.name)


def ids(column: Any) -> list[str]:
    """A row may point into another table, and may list several ids."""
    values = getattr(column, "target", column)
    sites = texts(values)
    if hasattr(values, "table"):
        listed = texts(values.table.id)
        sites = [listed[row] for row in values.data[:]]
    if values is column:
        return sites
    return ["+".join(sites[first:stop]) for first, stop in pairwise([0, *column.data[:]])]


def _from_series(series: Any) -> Events | None:
    """Pulses of light or current: the stretches in which a stimulus is far from its rest."""
    data: Any = getattr(series, "data", None)
    if getattr(data, "ndim", 0) != 1 or not 0 < len(data) <= _MAX_STIMULUS_SAMPLES:
        return None
    if data.dtype.kind not in "biuf" or not hasattr(series, "get_timestamps"):
        return None
    times_s, level = np.asarray(series.get_timestamps()[:]), np.nan_to_num(data[:].astype(float))
    low, usual, peak = level.min(), np.median(level), level.max()
    if low == peak:
        return Events(times_s if peak else times_s[:0])
    lesser = min(peak - usual, usual - low)
    if lesser > (peak - low) / 10 and len(np.unique(level)) > 2:  # both phases of a current
        return lines.pulses(times_s, np.abs(level - usual) > lesser / 2)
    return lines.pulses(times_s, level > (low + peak) / 2)
