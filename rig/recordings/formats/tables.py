"""Spikes in a text table: a list of them, a column of times for each channel, or counts."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import assemble, clock, columns
from rig.recordings.model import Progress, Recording
from rig.recordings.names import listing, without_zero_fractions
from rig.recordings.options import ReadOptions, TimeUnit
from rig.recordings.table import Table


def read(path: Path, options: ReadOptions, progress: Progress | None) -> Recording:
    table = Table(path, [columns.TIME, columns.CHANNEL], options.decimal)
    time = table.find(columns.TIME, options.time_column)
    channel = table.find(columns.CHANNEL, options.channel_column)
    if time is None and channel is None and table.width == 2 and not options.bin_width_ms:
        time, channel = _two_unnamed_columns(table)
    if time is not None and channel is not None:
        recording = _spike_list(table, time, channel, options, progress)
    elif channel is None:
        recording = _column_per_channel(table, time, options, progress)
    else:
        raise _unclear(table)
    return recording.noting(*table.notices)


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
    table: Table, time: int, channel: int, options: ReadOptions, progress: Progress | None
) -> Recording:
    if time == channel:
        raise RigError(f"{table.source}: {table.name(time)} cannot be both time and channel")
    count = table.find(columns.COUNT)
    times, names, index = table.load_list(time, channel, progress, only=count is None)
    unit, notices = clock.spike_unit(
        times, index, columns.time_unit(table.name(time)), options, table.source
    )
    if (whole := without_zero_fractions(names)) != names:
        notices.append(f"{table.source}: channel ids such as {names[0]} were read as {whole[0]}")
        names = whole
    if not options.channel_column and (other := table.find(columns.UNIT)) not in (None, channel):
        notices.append(
            f"{table.source}: channels come from {table.name(channel)}, and "
            f"{table.name(other)} is not used (--channel-column overrides)"
        )
    if table.ends_abruptly and len(index) > 100 and np.count_nonzero(index == index[-1]) == 1:
        notices.append(
            f"{table.source} may be truncated: its last line is unfinished, "
            f"and is the only one with the channel {names[index[-1]]!r}"
        )
    if count is not None and len(times):
        width_s, start_s, bins = _grid(table, time, times, unit, options)
        recording = assemble.from_binned_events(
            table.source, names, index, bins, table.numbers(count), width_s, start_s
        )
    else:
        ticks, rate = clock.spike_ticks(times, unit, options, table.source)
        recording = assemble.from_events(table.source, names, index, ticks, rate)
    return recording.noting(*notices)


def _column_per_channel(
    table: Table, time: int | None, options: ReadOptions, progress: Progress | None
) -> Recording:
    table.load(progress=progress)
    # An unnamed first column is the row number that pandas and R write.
    used = [column for column in range(table.width) if column != time and table.name(column)]
    table.keep_rows_with(used if time is None else [time, *used])
    if not len(table):
        raise RigError(f"{table.source} holds no spikes")
    if wordy := [column for column in used if not table.has_numbers(column)]:
        used = [column for column in used if column not in wordy]
        table.notices.append(
            f"{table.source}: left out columns with no numbers: {listing(map(table.name, wordy))}"
        )
    if not used:
        raise _unclear(table)
    values = np.column_stack([table.numbers(column, required=False) for column in used])
    names = [table.name(column) if table.header else str(column + 1) for column in used]
    if time is not None:
        return _timed_counts(table, time, names, values, options)
    if options.bin_width_ms:
        if not table.header and _is_numbering(values[0]):
            names, values = [f"{number:.0f}" for number in values[0]], values[1:]
            table.notices.append(f"{table.source}: took the first row for channel numbers")
        return assemble.from_counts(table.source, names, values, options.bin_width_ms / 1000)
    trains = [column[~np.isnan(column)] for column in values.T]
    if not table.header or not all((np.diff(train) > 0).all() for train in trains):
        raise _unclear(table)
    times, index = assemble.flatten(trains)
    unit, notices = clock.spike_unit(times, index, None, options, table.source)
    ticks, rate = clock.spike_ticks(times, unit, options, table.source)
    return assemble.from_events(table.source, names, index, ticks, rate).noting(
        f"{table.source}: took each column for one channel's spike times", *notices
    )


def _is_numbering(row: NDArray) -> bool:
    """Counts could rise across a few channels by chance, but not across many."""
    steps = np.diff(row)
    return len(row) > 2 and bool((steps == 1).all() or (len(row) > 7 and (steps > 0).all()))


def _timed_counts(
    table: Table, time: int, names: list[str], counts: NDArray, options: ReadOptions
) -> Recording:
    times = table.numbers(time)
    if len(names) == 1 and not options.bin_width_ms:
        raise _unclear(table)  # more likely channel ids under a name that we do not know
    unit = clock.settle_unit(columns.time_unit(table.name(time)), options, table.source)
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
    return assemble.from_counts(table.source, names, counts, width_s, start_s, bins)


def _grid(
    table: Table, time: int, times: NDArray, unit: TimeUnit, options: ReadOptions
) -> tuple[float, float, NDArray[np.int64]]:
    """The bins' width and first start in seconds, and the number of each row's bin."""
    times_s = times / clock.units_per_second(unit, options, table.source)
    width_s = options.bin_width_ms / 1000 if options.bin_width_ms else None
    return clock.bin_grid(times_s, width_s, f"{table.source} ({table.name(time)})")
