"""Stimulation times: from a table of the user's, or from events in the recording itself."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import clock, columns, joining, lines
from rig.recordings.model import Events, Recording, Stimulation
from rig.recordings.names import listing, match, of_well, without_zero_fractions
from rig.recordings.options import IdKind, ReadOptions, TimeUnit
from rig.recordings.table import Table

_ROLES = (columns.ONSET, columns.SITE, columns.DURATION, columns.OFFSET, columns.SHAM)
_YES, _NO = ("1", "true", "yes", "y", "sham"), ("0", "false", "no", "n", "")


def add(recording: Recording, options: ReadOptions) -> tuple[Recording, IdKind | None]:
    """With the stimulation that the options choose, and what its source says the sites are."""
    if options.stim:
        recording, events = _from_table(recording, options.stim, options)
        return attach(recording, events, str(options.stim)), events.site_ids
    name = _chosen(recording, options)
    if name is None:
        are_electrodes = any(each.electrode for each in recording.stimulations)
        return _offering_events(recording), "electrodes" if are_electrodes else None
    events = recording.events[name]
    if events.fault:
        raise RigError(f"the events {name} cannot be used: {events.fault}")
    if events.line:
        events, notices = lines.settled(events.line, recording.span_s, options.ttl_polarity, name)
        recording = recording.heeding("ttl_polarity").noting(*notices)
    return attach(recording, events, name), events.site_ids


def is_yes(text: str) -> bool | None:
    """None if it is neither yes nor no."""
    (word,) = without_zero_fractions([text.casefold()])
    return word in _YES if word in _YES + _NO else None


def _from_table(recording: Recording, path: Path, options: ReadOptions) -> tuple[Recording, Events]:
    table = Table(path, _ROLES, options.decimal)
    onset, site, duration, offset, sham = map(table.find, _ROLES)
    well = table.find(columns.WELL)
    file = table.find(columns.FILE) if recording.parts else None
    if onset is None:
        onset, site, duration = _unnamed_columns(table)
    table.load([column for column in (site, sham, well, file) if column is not None])
    table.keep_rows_with([column for column in (onset, site) if column is not None])
    if not len(table):
        raise RigError(f"{path} holds no stimulation times")
    onsets = table.numbers(onset)
    if not table.header and table.width > 1 and clock.is_whole(onsets) and not options.decimal:
        raise RigError(
            f"{path} has no header, so its commas could part cells or mark decimals: "
            "add the header onset_s,site,duration_s, or give --decimal comma or --decimal point"
        )
    stated = columns.time_unit(table.name(onset))
    recording, unit = onset_unit(recording, onsets, stated, options, table.source)
    onsets_s = onsets / clock.units_per_second(unit, options, table.source)
    offsets_s = _offsets_s(table, onsets_s, duration, offset, unit, options)
    if "samples" in map(columns.time_unit, table.header):
        recording = recording.heeding("sample_rate_hz")
    if recording.parts:
        files = None if file is None else table.texts(file)
        recording, shifts_s = joining.shifts_of(recording, onsets_s, files, table.source)
        onsets_s, offsets_s = (
            onsets_s + shifts_s,
            None if offsets_s is None else offsets_s + shifts_s,
        )
    sites = None if site is None else table.texts(site, required=False)
    wells = None if well is None else table.texts(well, required=False)
    sites, wells = _on_a_plate(recording, sites, wells, table)
    shams = None if sham is None else _shams(table, sham)
    kind = None if site is None else columns.id_kind(table.name(site))
    recording = recording.heeding("decimal").noting(*table.notices)
    return recording, Events(onsets_s, offsets_s, sites, shams, kind, wells=wells)


def _on_a_plate(
    recording: Recording, sites: list[str] | None, wells: list[str] | None, table: Table
) -> tuple[list[str] | None, list[str] | None]:
    """Sites and wells as the recording names them. A site may be a whole well."""
    own, ids = set(recording.wells or ()), {*recording.channels, *(recording.electrodes or ())}
    if wells is None:
        found = match(set(sites or ()) - ids, own)
        if not (sites and found):
            return sites, None
        return ["" if s in found else s for s in sites], [found.get(s, "") for s in sites]
    named = set(wells) - {""}
    found = match(named, own)
    if not found and (own or len(named) > 1):
        raise RigError(
            f"{table.source} names the wells {listing(sorted(named))}, and those of the recording "
            f"are {listing(sorted(own))}: use the same names, or keep only this recording's rows"
        )
    wells = [found.get(well, well) for well in wells]
    if sites:
        in_wells = list(map(of_well, wells, sites))
        known = match(in_wells, ids)
        sites = [known.get(full, plain) for full, plain in zip(in_wells, sites, strict=True)]
    return sites, wells


def _chosen(recording: Recording, options: ReadOptions) -> str | None:
    """The events that the user chose. They might mark anything, so none is assumed."""
    wanted = options.stim_events if options.ttl_line is None else lines.ttl_name(options.ttl_line)
    if wanted is None:
        return None
    found = [name for name in _offered(recording) if wanted in (name, name.rpartition("/")[2])]
    usable = [name for name in found if not recording.events[name].fault]
    if len(found) > 1 and usable:
        raise RigError(f"several sources have {wanted}: give --stim-events {' or '.join(found)}")
    if not found:
        flag = "--stim-events" if options.ttl_line is None else "--ttl-line"
        offered = listing(_offered(recording).values())
        raise RigError(f"{flag}: the recording has no events {wanted!r}: its events are {offered}")
    return found[0]


def _offered(recording: Recording) -> dict[str, str]:
    counts = {name: len(each.onsets_s) for name, each in recording.events.items()}
    return {name: f"{name} ({count:,})" for name, count in counts.items() if count}


def _offering_events(recording: Recording) -> Recording:
    if recording.stimulations or not (offered := _offered(recording)):
        return recording
    return recording.noting(
        "the file has events, which count as stimulation only if you choose one with "
        f"--ttl-line N or --stim-events NAME: {listing(offered.values())}"
    )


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
        name = None if named_sham else site or None
        electrode = name if events.site_ids == "electrodes" else None
        well = (events.wells[row] or None) if events.wells else None
        stimulations.append(Stimulation(onset, offset, name, sham, electrode=electrode, well=well))
    stimulations.sort(key=lambda each: (each.onset_tick, each.site or ""))
    return replace(recording, stimulations=tuple(stimulations), has_pulses=False)


def onset_unit(
    recording: Recording,
    onsets: NDArray,
    stated: TimeUnit | None,
    options: ReadOptions,
    source: str,
) -> tuple[Recording, TimeUnit]:
    """The unit of onsets. One that is assumed must spread them over the recording."""
    if stated and options.stim_time_unit not in (None, stated):
        raise RigError(
            f"{source} states its times in {clock.UNIT_NAMES[stated]}, but --stim-time-unit "
            f"is {options.stim_time_unit}: leave the flag out"
        )
    given = stated or options.stim_time_unit
    unit = given or options.time_unit or "s"
    recording = recording.heeding("stim_time_unit", *["sample_rate_hz"] * (unit == "samples"))
    if given:
        return recording, unit
    spans_s = [(part.start_s, part.stop_s) for part in recording.parts] or [recording.span_s]
    start_s, stop_s = np.min(spans_s), np.max(spans_s)
    place = (onsets / clock.units_per_second(unit, options, source) - start_s) / (stop_s - start_s)
    if np.mean((place >= 0) & (place <= 1)) < 0.5 or place.max() < 0.002:
        raise RigError(
            f"{source} states no time unit, and as {clock.UNIT_NAMES[unit]} its onsets "
            f"({onsets.min():g} to {onsets.max():g}) do not fit the recording "
            f"({start_s:g} to {stop_s:g} s): give --stim-time-unit s, ms, us or samples"
        )
    return recording.heeding("time_unit").noting(
        f"{source} states no time unit: read as {clock.UNIT_NAMES[unit]}, because the onsets "
        "then fall within the recording (--stim-time-unit overrides)"
    ), unit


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
    texts = table.texts(column, required=False)
    answers = list(map(is_yes, texts))
    if None in answers:
        row = answers.index(None)
        raise table.error(row, column, f"is {texts[row]!r}, and must be true or false")
    return list(map(bool, answers))
