"""Apply the user's choices to a recording: stimulation, layout, channels and time."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from estimators import intervals
from rig.errors import RigError
from rig.recordings import layout, stimulation
from rig.recordings.model import Recording, Stimulation
from rig.recordings.names import listing, match, natural_key
from rig.recordings.options import ReadOptions


def select(recording: Recording, options: ReadOptions) -> Recording:
    """The part of a recording that the options ask for, with their stimulation and layout."""
    places = layout.load(options.layout, options.decimal) if options.layout else None
    if options.stim:
        recording = stimulation.from_table(recording, options.stim, options)
    # A stimulated electrode may have been silent, or be left out below, and is a site still.
    known_sites = {*recording.channels, *(recording.electrodes or ())}
    if options.channels:
        recording = _subset(recording, options.channels)
    if places:
        positions_um = places.fit(recording.channels, recording.electrodes)
        recording = replace(recording, positions_um=positions_um).noting(*places.notices)
        known_sites.update(places.namings[0])
    if options.pool_units:
        recording = _pool(recording)
        known_sites.update(recording.channels)
    recording = _time_range(recording, options)
    if options.stim or options.stim_events or options.ttl_line is not None or options.stim_site:
        recording = _check_sites(_complete(recording, options), known_sites, options)
    elif options.stim_duration_ms is not None:
        recording = _complete(recording, options)
    return _rest(recording, *options.rest_s) if options.rest_s else recording


def _subset(recording: Recording, patterns: Sequence[str]) -> Recording:
    kept: set[int] = set()
    ids = list(zip(recording.channels, recording.electrodes or recording.channels, strict=True))
    for pattern in patterns:
        found = [index for index, names in enumerate(ids) if pattern == names[0]] or [
            index for index, names in enumerate(ids) if any(_fits(name, pattern) for name in names)
        ]
        if not found:
            raise RigError(
                f"--channels {pattern} matches no channel: they are {listing(recording.channels)}"
            )
        kept.update(found)
    names = [name if index in kept else None for index, name in enumerate(recording.channels)]
    return regroup(recording, names)


def _fits(name: str, pattern: str) -> bool:
    if (span := re.fullmatch(r"(\d+)-(\d+)", pattern)) and name.isdecimal():
        return int(span[1]) <= int(name) <= int(span[2])
    return fnmatchcase(name.casefold(), pattern.casefold())


def regroup(recording: Recording, names: Sequence[str | None]) -> Recording:
    """Give each channel a new name: None drops it, and channels of one name become one."""
    channels = sorted({name for name in names if name is not None}, key=natural_key)
    number = {name: index for index, name in enumerate(channels)}
    new_index = np.array([-1 if name is None else number[name] for name in names], dtype=np.int32)
    first = np.unique(new_index, return_index=True)[1][-len(channels) :]
    spikes = recording.spikes
    channel_index = new_index[spikes.channel_index]
    kept = channel_index >= 0
    positions_um, electrodes = recording.positions_um, recording.electrodes
    return replace(
        recording,
        channels=tuple(channels),
        spikes=replace(
            spikes,
            ticks=spikes.ticks[kept],
            channel_index=channel_index[kept],
            count=spikes.count[kept],
            n_channels=len(channels),
        ),
        positions_um=None if positions_um is None else positions_um[first],
        electrodes=None if electrodes is None else tuple(electrodes[index] for index in first),
    )


def _pool(recording: Recording) -> Recording:
    lettered = [re.fullmatch(r"(.*\d)(?:[a-zA-Z]|u\d+)", name) for name in recording.channels]
    if recording.electrodes:
        electrodes, basis = list(recording.electrodes), "the file's electrodes"
    elif all(lettered):
        electrodes, basis = [name[1] for name in lettered if name], "their names"
    elif recording.positions_um is not None:
        first_at: dict[tuple[float, ...], str] = {}
        places = zip(recording.positions_um.tolist(), recording.channels, strict=True)
        electrodes = [first_at.setdefault(tuple(point), name) for point, name in places]
        basis = "their positions"
    else:
        raise RigError(
            "--pool-units needs to know each unit's electrode, and this file does not say: "
            "give a --layout in which the units of an electrode share its position"
        )
    renamed = dict(zip(recording.channels, electrodes, strict=True))
    pooled = regroup(recording, electrodes)
    stimulations = tuple(
        replace(each, site=renamed[each.site])
        if each.site in renamed and each.site not in pooled.channels
        else each
        for each in recording.stimulations
    )
    return replace(pooled, stimulations=stimulations, electrodes=None).noting(
        f"pooled {len(renamed)} units into {len(pooled.channels)} electrodes, by {basis}"
    )


def _time_range(recording: Recording, options: ReadOptions) -> Recording:
    if options.start_s is None and options.stop_s is None:
        return recording
    start, stop = _ticks(recording, options.start_s, options.stop_s, "--start-s and --stop-s")
    inside = tuple(each for each in recording.stimulations if _reaches(each, start, stop))
    if left_out := len(recording.stimulations) - len(inside):
        recording = recording.noting(f"{left_out:,} stimulation(s) lie outside the time range")
    rest = intervals.intersect(intervals.merge(recording.rest_ticks or []), [start, stop])
    return replace(
        recording,
        spikes=recording.spikes.within([start, stop]),
        stimulations=inside,
        rest_ticks=(int(rest[0, 0]), int(rest[0, 1])) if len(rest) else None,
    )


def _reaches(each: Stimulation, start: int, stop: int) -> bool:
    return each.offset_tick >= start and each.onset_tick < stop


def _rest(recording: Recording, start_s: float, stop_s: float) -> Recording:
    start, stop = _ticks(recording, start_s, stop_s, "--rest")
    during = sum(_reaches(each, start, stop) and not each.sham for each in recording.stimulations)
    if during:
        recording = recording.noting(f"{during:,} stimulation(s) fall within --rest")
    return replace(recording, rest_ticks=(start, stop))


def _ticks(
    recording: Recording, start_s: float | None, stop_s: float | None, flags: str
) -> tuple[int, int]:
    """A span of the user's, cut to the recording and moved on to the edges of its bins."""
    spikes = recording.spikes
    first, last = spikes.start_tick, spikes.stop_tick
    rate = spikes.ticks_per_second
    start = first if start_s is None else round(min(max(start_s * rate, first), last))
    stop = last if stop_s is None else round(min(max(stop_s * rate, first), last))
    start, stop = spikes.align(start), spikes.align(stop)
    if not len(intervals.intersect(spikes.observed, [start, stop])):
        raise RigError(
            f"{flags} must cover some of the recording, "
            f"which runs from {first / rate:.12g} to {last / rate:.12g} s"
        )
    return start, stop


def _complete(recording: Recording, options: ReadOptions) -> Recording:
    """Fill in the site and duration that the user gave, and say what is still unknown."""
    spikes, stimulations = recording.spikes, recording.stimulations
    if options.stim_site:
        stimulations = tuple(
            each if each.sham else replace(each, site=each.site or options.stim_site)
            for each in stimulations
        )
    if options.stim_duration_ms is not None:
        length = round(options.stim_duration_ms / 1000 * spikes.ticks_per_second)
        stimulations = tuple(
            replace(each, offset_tick=each.onset_tick + length) for each in stimulations
        )
    real = [each for each in stimulations if not each.sham]
    outside = sum(not _reaches(each, spikes.start_tick, spikes.stop_tick) for each in real)
    if real and outside == len(real):
        rate = spikes.ticks_per_second
        raise RigError(
            f"no stimulation ({real[0].onset_tick / rate:g} to {real[-1].onset_tick / rate:g} s) "
            f"falls within the recording ({spikes.start_tick / rate:g} to "
            f"{spikes.stop_tick / rate:g} s): check that both use one clock and the stated unit"
        )
    instant = (
        0
        if options.stim_duration_ms is not None
        else sum(each.offset_tick == each.onset_tick for each in real)
    )
    counted = {
        "lie outside the recording and cannot be scored": outside,
        "have no site (--stim-site gives one)": sum(each.site is None for each in real),
        "have no duration and count as instants (--stim-duration-ms gives one)": instant,
        "repeat another exactly": len(real) - len({(each.onset_tick, each.site) for each in real}),
    }
    return replace(recording, stimulations=stimulations).noting(
        *(f"{count:,} stimulation(s) {what}" for what, count in counted.items() if count)
    )


def _check_sites(recording: Recording, known: Collection[str], options: ReadOptions) -> Recording:
    sites = {each.site for each in recording.stimulations if each.site is not None}
    found = match(sites, known)
    if (unknown := sites - set(found)) and not options.external_sites:
        raise RigError(
            f"stimulation sites that are no channel: {listing(sorted(unknown, key=natural_key))}. "
            f"The channels are {listing(recording.channels)}. Use the same ids in both, "
            "or give --external-sites if these sites were not recorded"
        )
    stimulations = tuple(
        replace(each, site=found[each.site]) if each.site in found else each
        for each in recording.stimulations
    )
    notices = []
    if respelled := sorted(f"{site} for {name}" for site, name in found.items() if site != name):
        notices.append(f"took the stimulation site {listing(respelled)}")
    if apart := {found.get(site, site) for site in sites} - set(recording.channels):
        hint = " (--pool-units makes electrodes the channels)" if recording.electrodes else ""
        notices.append(
            "no flow can be predicted from sites that are not among the channels: "
            f"{listing(sorted(apart, key=natural_key))}{hint}"
        )
    return replace(recording, stimulations=stimulations).noting(*notices)
