"""The user's table of stimulation: onsets, and whatever else it says of each."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import clock, columns, joining, lines
from rig.recordings.names import listing, match, of_well, without_zero_fractions
from rig.recordings.options import ReadOptions, TimeUnit
from rig.recordings.recording import Events, Recording
from rig.recordings.table import MISSING, Table

_ROLES = (columns.ONSET, columns.SITE, columns.DURATION, columns.OFFSET, columns.SHAM)
_SHAM_WORDS = re.compile(r"(sham|catch|blank|nostim)(trial|stim|stimulation)?")
#: A log of edges may lose one now and then.
_REPEATED_LEVELS = 0.05
_LEVELS = {
    **dict.fromkeys(("1", "1.0", "true", "high", "on", "rising"), True),
    **dict.fromkeys(("0", "0.0", "-1", "false", "low", "off", "falling"), False),
}
_YES, _NO = (
    ("1", "true", "yes", "y", "sham"),
    ("0", "false", "no", "n", "none", *map(str.casefold, MISSING)),
)


def read(recording: Recording, path: Path, options: ReadOptions) -> tuple[Recording, Events]:
    table = Table(path, _ROLES, options.decimal)
    onset, site, duration, offset, sham = map(table.find, _ROLES)
    well = table.find(columns.WELL)
    file = table.find(columns.FILE) if recording.parts else None
    if onset is None:
        onset, site, duration = _unnamed_columns(table)
    kind = table.find(columns.TRIAL_KIND) if sham is None else None
    level = table.find(columns.LEVEL) if duration is None and offset is None else None
    table.load([column for column in (site, sham, kind, level, well, file) if column is not None])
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
    sites = None if site is None else _sites(recording, table, site)
    wells = None if well is None else table.texts(well, required=False)
    sites, wells = _on_a_plate(recording, sites, wells, table)
    shams = _shams(table, sham) if sham is not None else _named_shams(table, kind)
    shams = _with_strengths(table, shams, sites)
    site_ids = None if site is None else columns.id_kind(table.name(site))
    events = Events(onsets_s, offsets_s, sites, shams, site_ids, wells=wells)
    if level is not None:
        events = _as_edges(table, level, events)
    return recording.heeding("decimal").noting(*table.notices), events


def _sites(recording: Recording, table: Table, column: int) -> list[str]:
    """R writes NA where a sham has no site."""
    absent = set(MISSING) - set(recording.channels)
    return ["" if site in absent else site for site in table.texts(column, required=False)]


def _named_shams(table: Table, column: int | None) -> list[bool] | None:
    if column is None:
        return None
    kinds = table.texts(column, required=False)
    shams = [bool(_SHAM_WORDS.fullmatch("".join(columns.words(kind)))) for kind in kinds]
    if any(shams):
        table.notices.append(f"{table.source}: {table.name(column)} marks {sum(shams):,} sham(s)")
    if len(others := sorted({k for k, sham in zip(kinds, shams, strict=True) if not sham})) > 1:
        table.notices.append(
            f"{table.source}: every {table.name(column)} ({listing(others)}) is taken for the same "
            "stimulus: mark any shams in a column called sham"
        )
    return shams


def _with_strengths(
    table: Table, shams: list[bool] | None, sites: list[str] | None
) -> list[bool] | None:
    """A stimulus of no strength is a sham."""
    column = table.find(columns.STRENGTH)
    if column is None or not table.has_numbers(column):
        return shams
    try:
        strengths = table.numbers(column, required=False)
    except RigError:  # such as `20 uA`, in a column that nothing depends on
        return shams
    marked, name = np.array(shams or [False] * len(table)), table.name(column)
    if (unmarked := (strengths == 0) & ~marked).any() and strengths.any():
        marked |= unmarked
        table.notices.append(f"{table.source}: {unmarked.sum():,} row(s) with {name} 0 are shams")
    given = pd.DataFrame({"site": sites or "", "strength": strengths})[~marked]
    if (given.groupby("site")["strength"].nunique() > 1).any():
        table.notices.append(f"{table.source}: a site's trials of different {name} are pooled")
    return list(marked.tolist())


def _as_edges(table: Table, column: int, events: Events) -> Events:
    """A log of a digital line has a row for each change of its level, and not for each stimulus."""
    levels = [_LEVELS.get(text.casefold()) for text in table.texts(column, required=False)]
    if set(levels) != {True, False}:
        return events
    rows = pd.DataFrame({"time_s": events.onsets_s, "high": levels})
    rows = rows.assign(site=events.sites or "", well=events.wells or "")
    rows = rows.sort_values("time_s", kind="stable")
    by_line, name = rows.groupby(["site", "well"])["high"], table.name(column)
    if (by_line.shift() == rows["high"]).mean() > _REPEATED_LEVELS:
        table.notices.append(f"{table.source}: every row is a stimulus, whatever its {name}")
        return events
    if by_line.ngroups > 1:
        raise RigError(
            f"{table.source} seems to list the {name} of several lines: give a row for each "
            "stimulus, with onset_s, site and duration_s"
        )
    table.notices.append(
        f"{table.source}: took {name} for the level of a line (rename it if each row is a stimulus)"
    )
    line = lines.pulses(rows["time_s"].to_numpy(), rows["high"].to_numpy()).line
    return replace(events, line=line)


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
        in_wells = [
            of_well(well, *without_zero_fractions([site]))
            for well, site in zip(wells, sites, strict=True)
        ]
        known = match(in_wells, ids)
        sites = [known.get(full, plain) for full, plain in zip(in_wells, sites, strict=True)]
    return sites, wells


def is_yes(text: str) -> bool | None:
    """None if it is neither yes nor no."""
    (word,) = without_zero_fractions([text.casefold()])
    return word in _YES if word in _YES + _NO else None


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
