"""Stimulation times: from a table of the user's, or from events in the recording itself."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from estimators.spikes import Spikes
from rig.errors import RigError
from rig.recordings import clock, columns
from rig.recordings.model import Events, Recording, Stimulation
from rig.recordings.names import listing
from rig.recordings.options import ReadOptions, TimeUnit
from rig.recordings.table import Table

_ROLES = (columns.ONSET, columns.SITE, columns.DURATION, columns.OFFSET, columns.SHAM)
YES, _NO = ("1", "true", "yes", "y", "sham"), ("0", "false", "no", "n", "")


def from_table(recording: Recording, path: Path, options: ReadOptions) -> Recording:
    table = Table(path, _ROLES, options.decimal)
    onset, site, duration, offset, sham = map(table.find, _ROLES)
    if onset is None:
        onset, site, duration = _unnamed_columns(table)
    table.load([column for column in (site, sham) if column is not None])
    table.keep_rows_with([column for column in (onset, site) if column is not None])
    if not len(table):
        raise RigError(f"{path} holds no stimulation times")
    onsets = table.numbers(onset)
    if not table.header and table.width > 1 and clock.is_whole(onsets) and not options.decimal:
        raise RigError(
            f"{path} has no header, so its commas could part cells or mark decimals: "
            "add the header onset_s,site,duration_s, or give --decimal comma or --decimal point"
        )
    unit, notices = onset_unit(
        onsets, columns.time_unit(table.name(onset)), recording.spikes, options, table.source
    )
    onsets_s = onsets / clock.units_per_second(unit, options, table.source)
    offsets_s = _offsets_s(table, onsets_s, duration, offset, unit, options)
    sites = None if site is None else table.texts(site, required=False)
    shams = None if sham is None else _shams(table, sham)
    events = Events(onsets_s, offsets_s, sites, shams)
    return attach(recording.noting(*table.notices, *notices), events, table.source)


def from_events(recording: Recording, options: ReadOptions) -> Recording:
    """Use the events that the user chose. They might mark anything, so none is assumed."""
    events = {name: each for name, each in recording.events.items() if len(each.onsets_s)}
    offered = listing(f"{name} ({len(each.onsets_s):,})" for name, each in events.items())
    wanted = options.stim_events if options.ttl_line is None else ttl_name(options.ttl_line)
    if wanted is None:
        if not events or recording.stimulations:
            return recording
        return recording.noting(
            "the file has events, which count as stimulation only if you choose one with "
            f"--ttl-line N or --stim-events NAME: {offered}"
        )
    found = [name for name in events if wanted in (name, name.rpartition("/")[2])]
    if len(found) > 1:
        raise RigError(f"several sources have {wanted}: give --stim-events {' or '.join(found)}")
    if not found:
        raise RigError(f"the recording has no events {wanted!r}: its events are {offered}")
    return attach(recording, events[found[0]], found[0])


def ttl_name(line: int) -> str:
    return f"ttl{line}"


def pulses(times_s: NDArray, high: NDArray[np.bool_]) -> Events:
    """The pulses on one line, from its level at each time. One that never falls has no length."""
    change = np.diff(high.astype(np.int8), prepend=0)
    onsets, offsets = times_s[change > 0], times_s[change < 0]
    return Events(onsets, np.r_[offsets, onsets[len(offsets) :]])


def attach(recording: Recording, events: Events, source: str) -> Recording:
    """The recording with these stimulations, in time order, in place of any that it had."""
    rate = recording.spikes.ticks_per_second
    onsets = offsets = clock.to_ticks(events.onsets_s, rate, source).tolist()
    if events.offsets_s is not None:
        offsets = clock.to_ticks(np.fmax(events.offsets_s, events.onsets_s), rate, source).tolist()
    stimulations = []
    for row, (onset, offset) in enumerate(zip(onsets, offsets, strict=True)):
        site = events.sites[row] if events.sites else ""
        named_sham = site.casefold() == "sham" and site not in recording.channels
        sham = named_sham or bool(events.shams and events.shams[row])
        stimulations.append(Stimulation(onset, offset, None if named_sham else site or None, sham))
    stimulations.sort(key=lambda each: (each.onset_tick, each.site or ""))
    return replace(recording, stimulations=tuple(stimulations))


def onset_unit(
    onsets: NDArray, stated: TimeUnit | None, spikes: Spikes, options: ReadOptions, source: str
) -> tuple[TimeUnit, list[str]]:
    """The unit of onsets. One that is assumed must spread them over the recording."""
    if stated and options.stim_time_unit not in (None, stated):
        raise RigError(
            f"{source} states its times in {clock.UNIT_NAMES[stated]}, but --stim-time-unit "
            f"is {options.stim_time_unit}: leave the flag out"
        )
    if unit := stated or options.stim_time_unit:
        return unit, []
    unit = options.time_unit or "s"
    ticks = onsets * (spikes.ticks_per_second / clock.units_per_second(unit, options, source))
    place = (ticks - spikes.start_tick) / max(spikes.stop_tick - spikes.start_tick, 1)
    if np.mean((place >= 0) & (place <= 1)) < 0.5 or place.max() < 0.002:
        raise RigError(
            f"{source} states no time unit, and as {clock.UNIT_NAMES[unit]} its onsets "
            f"({onsets.min():g} to {onsets.max():g}) do not fit the recording "
            f"({spikes.start_tick / spikes.ticks_per_second:g} to "
            f"{spikes.stop_tick / spikes.ticks_per_second:g} s): "
            "give --stim-time-unit s, ms, us or samples"
        )
    return unit, [
        f"{source} states no time unit: read as {clock.UNIT_NAMES[unit]}, because the onsets "
        "then fall within the recording (--stim-time-unit overrides)"
    ]


def _unnamed_columns(table: Table) -> tuple[int, int | None, int | None]:
    if table.width > (1 if table.header else 3):
        raise RigError(
            f"{table.source} needs the columns onset_s, site and duration_s, "
            f"but {table.columns_found()}: rename them"
        )
    if table.header and re.search(r"\d[.,]\d|^(nan|-?inf\w*|n/a|#.*!)$", table.name(0), re.I):
        raise RigError(f"{table.source} begins with {table.name(0)!r}, which is not a time")
    taken = listing(["onsets", "sites", "durations"][: table.width])
    table.notices.append(
        f"{table.source}: the column {table.name(0)!r} was taken for onsets"
        if table.header
        else f"{table.source} has no header: its columns were taken for {taken}"
    )
    return 0, 1 if table.width > 1 else None, 2 if table.width > 2 else None


def _offsets_s(
    table: Table,
    onsets_s: NDArray,
    duration: int | None,
    offset: int | None,
    onsets_unit: TimeUnit,
    options: ReadOptions,
) -> NDArray | None:
    column = offset if duration is None else duration
    if column is None or options.stim_duration_ms is not None:
        return None
    unit = columns.time_unit(table.name(column))
    if unit is None:
        unit = onsets_unit
        table.notices.append(
            f"{table.source}: {table.name(column)} was read as {clock.UNIT_NAMES[unit]}, like "
            "the onsets (name it duration_s or duration_ms to say otherwise)"
        )
    values_s = table.numbers(column) / clock.units_per_second(unit, options, table.source)
    offsets_s = values_s if duration is None else onsets_s + values_s
    if (backwards := offsets_s < onsets_s).any():
        raise table.error(int(backwards.argmax()), column, "ends the stimulation before its onset")
    if len(starts := np.unique(onsets_s)) > 1:
        length_s, period_s = np.median(offsets_s - onsets_s), np.median(np.diff(starts))
        if length_s > 1.01 * period_s and columns.time_unit(table.name(column)) is None:
            raise RigError(
                f"{table.source}: stimulations {period_s:g} s apart would last {length_s:g} s: "
                f"rename {table.name(column)} to state its unit, or give --stim-duration-ms"
            )
    return offsets_s


def _shams(table: Table, column: int) -> list[bool]:
    texts = [text.casefold() for text in table.texts(column, required=False)]
    for row, text in enumerate(texts):
        if text not in YES + _NO:
            raise table.error(row, column, f"is {text!r}, and must be true or false")
    return [text in YES for text in texts]
