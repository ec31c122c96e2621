"""Spikes in a text table: a list of them, a column of times for each channel, or counts."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import assemble, clock, columns, markers, spike_list
from rig.recordings.formats import mc_datatool
from rig.recordings.names import listing
from rig.recordings.options import ReadOptions, TimeUnit
from rig.recordings.recording import Progress, Recording
from rig.recordings.spike_list import Labels
from rig.recordings.table import Table

_COMPARED_ROWS = 10_000
_RISING_STEPS = 50
_FEWEST_BINS = 100


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    if mc_datatool.is_export(path):
        return mc_datatool.read(path, options)
    table = Table(path, [columns.TIME, columns.CHANNEL], options.decimal)
    time = table.find(columns.TIME, options.time_column)
    channels = _channel_columns(table, options)
    is_pair = table.width == 2 and table.name(0) and not options.bin_width_ms
    if time is None and not channels and is_pair:
        time, channel = _two_unnamed_columns(table)
        channels = [] if channel is None else [channel]
    if time is not None and channels:
        recording = _spike_list(table, time, channels, options, progress)
    elif not channels:
        recording = _column_per_channel(table, time, options, progress)
    else:
        raise _unclear(table)
    return recording.noting(*table.notices).heeding("decimal", "time_column", "channel_column")


def _channel_columns(table: Table, options: ReadOptions) -> list[int]:
    given = options.channel_column
    if given and given.casefold() not in map(str.casefold, table.header):
        found = [table.find(columns.CHANNEL, name.strip()) for name in given.split(",")]
    else:
        found = [table.find(columns.CHANNEL, given)]
    return [column for column in found if column is not None]


def _unclear(table: Table) -> RigError:
    return RigError(
        f"{table.source} needs the columns time_s and channel, but {table.columns_found()}: "
        "name or number them with --time-column and --channel-column, "
        "or give --bin-width-ms if each column holds one channel's counts"
    )


def _two_unnamed_columns(table: Table) -> tuple[int | None, int | None]:
    """Times have fractions and channel ids do not."""
    table.load()
    table.keep_rows_with([0, 1])
    fractional = []
    for column in (0, 1):
        try:
            fractional.append(
                not clock.is_whole(np.nan_to_num(table.numbers(column, required=False)))
            )
        except RigError:  # text, and so not times
            fractional.append(False)
    if sum(fractional) != 1:
        return None, None
    time = fractional.index(True)
    table.notices.append(
        f"{table.source}: took {table.name(time)} for times and {table.name(1 - time)} for "
        "channels (--time-column and --channel-column override)"
    )
    return time, 1 - time


def _spike_list(
    table: Table, time: int, channels: list[int], options: ReadOptions, progress: Progress | None
) -> Recording:
    if time in channels:
        raise RigError(f"{table.source}: {table.name(time)} cannot be both time and channel")
    count = table.find(columns.COUNT)
    others = [c for c in range(table.width) if c not in (time, count, *channels) and table.name(c)]
    known = [column for column in others if spike_list.has_role(table.name(column))]
    table.load([*channels, *known], progress)
    table.keep_rows_with([time, *channels])
    table.keep_numbered_rows(channels[-1])
    times = table.numbers(time)
    labels = {}
    for column in others:
        if column in known:
            labels[table.name(column)] = Labels(*table.labels(column, required=False))
        elif (cells := table.few_valued(column, spike_list.MAX_GROUPS)) is not None:
            labels[table.name(column)] = Labels.of(cells)
    labels |= {table.name(column): Labels(*table.labels(column)) for column in channels}
    chosen = [table.name(column) for column in channels]
    names, index = labels[chosen[-1]]
    unit, notices = clock.spike_unit(
        times, index, columns.time_unit(table.name(time)), options, table.source
    )
    if table.ends_abruptly and len(index) > 100 and np.count_nonzero(index == index[-1]) == 1:
        notices.append(
            f"{table.source} may be truncated: its last line is unfinished, "
            f"and is the only one with the channel {names[index[-1]]!r}"
        )
    if count is not None and len(times):
        width_s, start_s, bins = _grid(table, time, times, unit, options)
        who = spike_list.identify(table.source, chosen, labels)
        recording = assemble.from_binned_events(
            table.source, *who.channel, bins, table.numbers(count), width_s, start_s, who.wells
        ).noting(*who.notices)
    else:
        ticks, rate = clock.spike_ticks(times, unit, options, table.source)
        recording = spike_list.recording_of(table.source, ticks, rate, chosen, labels)
    return recording.noting(*notices).heeding(*clock.options_used(unit))


def _column_per_channel(
    table: Table, time: int | None, options: ReadOptions, progress: Progress | None
) -> Recording:
    table.load(progress=progress)
    # An unnamed first column is the index that pandas and R write: row numbers, or else times.
    index = [c for c in range(table.width) if table.name(c) in ("", "Unnamed: 0")]
    used = [column for column in range(table.width) if column != time and column not in index]
    table.keep_rows_with(used if time is None else [time, *used])
    if not len(table):
        raise RigError(f"{table.source} holds no spikes")
    if wordy := [column for column in used if not table.has_numbers(column)]:
        used = [column for column in used if column not in wordy]
        if time is None and len(used) == 1 and not options.bin_width_ms:
            raise _unclear(table)  # more likely times, and labels under a name that we do not know
        table.notices.append(
            f"{table.source}: left out columns with no numbers: {listing(map(table.name, wordy))}"
        )
    if not used:
        raise _unclear(table)
    values = np.column_stack([table.numbers(column, required=False) for column in used])
    names = [table.name(column) if table.header else str(column + 1) for column in used]
    if time is None and options.bin_width_ms and _has_row_per_channel(table, values, options):
        return _counts_by_row(table, [*index, *wordy], values, options.bin_width_ms / 1000)
    if time is None and index[:1] == [0] and table.has_numbers(0):
        steps = np.diff(table.numbers(0))
        if (steps != 1).any() and (options.bin_width_ms or not _all_rise(values)):
            time = 0
    if time is not None:
        return _timed_counts(table, time, names, values, options)
    if options.bin_width_ms:
        if not table.header and _is_numbering(values):
            names, values = [f"{number:.0f}" for number in values[0]], values[1:]
            table.notices.append(f"{table.source}: took the first row for channel numbers")
        elif not table.header:
            table.notices.append(f"{table.source} has no header: its channels count from 1")
        return _counts(table, names, values, options.bin_width_ms / 1000).heeding("channel_axis")
    if not table.header or not _all_rise(values):
        raise _unclear(table)
    times, channel = assemble.flatten([column[~np.isnan(column)] for column in values.T])
    stated = {columns.time_unit(name) for name in names}
    unit, notices = clock.spike_unit(
        times, channel, stated.pop() if len(stated) == 1 else None, options, table.source
    )
    ticks, rate = clock.spike_ticks(times, unit, options, table.source)
    names = [re.sub(r" \[\w+\]$", "", name) if columns.time_unit(name) else name for name in names]
    recording = assemble.from_events(table.source, names, channel, ticks, rate)
    return recording.heeding(*clock.options_used(unit)).noting(
        f"{table.source}: took each column for one channel's spike times", *notices
    )


def _all_rise(values: NDArray) -> bool:
    """But for a few steps back, as where a clock restarts."""
    steps = (np.diff(column[~np.isnan(column)]) for column in values.T)
    return all((each <= 0).sum() <= len(each) // _RISING_STEPS for each in steps)


def _has_row_per_channel(table: Table, counts: NDArray, options: ReadOptions) -> bool:
    rows, width = counts.shape
    if options.channel_axis is None and width > max(rows, _FEWEST_BINS):
        raise RigError(
            f"{table.source} has {rows:,} rows of {width:,} counts, so a row may be a channel or "
            "a bin: say where the channels are with --channel-axis rows or columns"
        )
    return options.channel_axis == "rows"


def _counts_by_row(table: Table, others: list[int], counts: NDArray, width_s: float) -> Recording:
    """The ids are in the first column, if that is one of the `others`, which hold no counts."""
    if not table.header and len(set(counts[0])) == counts.shape[1] > _FEWEST_BINS:
        counts = counts[1:]  # the bins' own numbers or times
    names = [str(number + 1) for number in range(len(counts))]
    if 0 in others:
        table.load([0])
        table.keep_rows_with([0])
        names = table.texts(0)
    else:
        table.notices.append(f"{table.source} names no channels: they count from 1")
    if len(names) != len(counts):
        raise RigError(f"{table.source} has {len(counts):,} rows of counts and {len(names):,} ids")
    return _counts(table, names, counts.T, width_s).heeding("channel_axis")


def _is_numbering(values: NDArray) -> bool:
    """Whether the first row is of channel numbers: all different, as rows of counts seldom are."""
    first, below = values[0], values[1:_COMPARED_ROWS]
    if len(first) < 3 or len(set(first)) < len(first) or not len(below):
        return False
    if (np.diff(first) == 1).all() or first.max() > 2 * np.nanmax(below) + 10:
        return True
    distinct = (np.diff(np.sort(below), axis=1) > 0).all(axis=1)
    if (distinct.sum() + 1) / len(below) < 0.002:
        return True
    rising = (np.diff(below, axis=1) > 0).all(axis=1)
    is_rare = len(first) > 7 or (rising.sum() + 1) / len(below) < 0.01
    return bool((np.diff(first) > 0).all() and is_rare)


def _counts(
    table: Table,
    names: list[str],
    counts: NDArray,
    width_s: float,
    start_s: float = 0.0,
    bins: NDArray | None = None,
) -> Recording:
    """A marker's column, such as a row number, need not hold anything like a count."""
    kept = [not markers.is_marker(name) for name in names]
    if any(kept) and not all(kept):
        left_out = [name for name in names if markers.is_marker(name)]
        table.notices.append(markers.notice(table.source, left_out))
        names, counts = [name for name in names if name not in left_out], counts[:, kept]
    return assemble.from_counts(table.source, names, counts, width_s, start_s, bins)


def _timed_counts(
    table: Table, time: int, names: list[str], counts: NDArray, options: ReadOptions
) -> Recording:
    times = table.numbers(time)
    if len(names) == 1 and not options.bin_width_ms:
        raise _unclear(table)  # more likely channel ids under a name that we do not know
    unit = clock.settle_unit(columns.time_unit(table.name(time)), options, table.source)
    if unit is None and options.bin_width_ms and len(times) > 1:
        step_ms = np.median(np.diff(times)) * np.array([1000, 1])
        fits = np.isclose(step_ms, options.bin_width_ms, rtol=0.05)
        unit = "s" if fits[0] else "ms" if fits[1] else None
    if unit is None:
        raise RigError(
            f"{table.source} has no channel column, and {table.columns_found()}: give "
            "--time-unit s or ms if these are counts, or --channel-column if it lists spikes"
        )
    width_s, start_s, bins = _grid(table, time, times, unit, options)
    repeated = np.ones(len(bins), dtype=bool)
    repeated[np.unique(bins, return_index=True)[1]] = False
    if repeated.any():
        raise table.error(int(repeated.argmax()), time, "repeats an earlier bin")
    recording = _counts(table, names, counts, width_s, start_s, bins)
    return recording.heeding(*clock.options_used(unit))


def _grid(
    table: Table, time: int, times: NDArray, unit: TimeUnit, options: ReadOptions
) -> tuple[float, float, NDArray[np.int64]]:
    """The bins' width and first start in seconds, and the number of each row's bin."""
    times_s = times / clock.units_per_second(unit, options, table.source)
    width_s = options.bin_width_ms / 1000 if options.bin_width_ms else None
    return clock.bin_grid(times_s, width_s, f"{table.source} ({table.name(time)})")
