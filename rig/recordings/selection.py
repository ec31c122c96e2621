"""Apply the user's choices to a recording: stimulation, layout, channels and time."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from estimators import intervals
from rig.errors import RigError
from rig.recordings import layout, stimulation, stimulation_checks
from rig.recordings.model import Recording
from rig.recordings.names import electrodes_by_name, listing, natural_key, wells_by_name
from rig.recordings.options import ReadOptions


def select(recording: Recording, options: ReadOptions) -> Recording:
    """The part of a recording that the options ask for, with their stimulation and layout."""
    recording = replace(recording, wells=recording.wells or wells_by_name(recording.channels))
    places = layout.load(options.layout, options.decimal) if options.layout else None
    if options.stim:
        recording = stimulation.from_table(recording, options.stim, options)
    else:
        recording = stimulation.from_events(recording, options)
    # A stimulated electrode may have been silent, or be left out below, and is a site still.
    known_sites = {*recording.channels, *(recording.electrodes or ())}
    recording = _labelled(recording, options.cluster_labels)
    if options.channels:
        recording = _subset(recording, options.channels)
    if places:
        recording = _place(recording, places)
        known_sites.update(places.namings[0])
    if options.pool_units:
        recording = _pool(recording)
        known_sites.update(recording.channels)
    recording = _time_range(recording, options)
    recording = stimulation_checks.complete(recording, options)
    recording = stimulation_checks.match_sites(recording, known_sites, options)
    return _rest(recording, *options.rest_s) if options.rest_s else recording


def _place(recording: Recording, places: layout.Layout) -> Recording:
    ids = places.ids_for(recording)
    if ids != recording.channels:
        recording = recording.noting(f"{places.source}: each unit has its electrode's position")
    return replace(recording, positions_um=places.fit(ids)).noting(*places.notices)


def _labelled(recording: Recording, wanted: Sequence[str]) -> Recording:
    labels = Counter(recording.labels or ())
    offered = listing(f"{label} ({count})" for label, count in sorted(labels.items()))
    if not wanted:
        if len(labels) < 2:
            return recording
        return recording.noting(f"all units are used (--cluster-labels chooses): {offered}")
    chosen = {label.casefold() for label in wanted}
    if not recording.labels or not chosen & labels.keys():
        raise RigError(f"no unit is labelled {listing(wanted)}: the labels are {offered}")
    if absent := sorted(chosen - labels.keys()):
        recording = recording.noting(f"no unit is labelled {listing(absent)}")
    units = zip(recording.channels, recording.labels or (), strict=True)
    return _regroup(recording, [name if label in chosen else None for name, label in units])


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
    return _regroup(recording, names)


def _fits(name: str, pattern: str) -> bool:
    if (span := re.fullmatch(r"(\d+)-(\d+)", pattern)) and name.isdecimal():
        return int(span[1]) <= int(name) <= int(span[2])
    return fnmatchcase(name.casefold(), pattern.casefold())


def _regroup(recording: Recording, names: Sequence[str | None]) -> Recording:
    """Give each channel a new name: None drops it, and channels of one name become one."""
    channels = sorted({name for name in names if name is not None}, key=natural_key)
    number = {name: index for index, name in enumerate(channels)}
    new_index = np.array([-1 if name is None else number[name] for name in names], dtype=np.int32)
    first = np.unique(new_index, return_index=True)[1][-len(channels) :]
    spikes = recording.spikes
    channel_index = new_index[spikes.channel_index]
    kept = channel_index >= 0
    positions_um, electrodes, labels = (
        recording.positions_um,
        recording.electrodes,
        recording.labels,
    )
    return replace(
        recording,
        channels=tuple(channels),
        whole=None,
        spikes=replace(
            spikes,
            ticks=spikes.ticks[kept],
            channel_index=channel_index[kept],
            count=spikes.count[kept],
            n_channels=len(channels),
        ),
        positions_um=None if positions_um is None else positions_um[first],
        electrodes=None if electrodes is None else tuple(electrodes[index] for index in first),
        labels=None if labels is None else tuple(labels[index] for index in first),
        wells=recording.wells and tuple(recording.wells[index] for index in first),
    )


def _pool(recording: Recording) -> Recording:
    if recording.electrodes:
        electrodes, basis = list(recording.electrodes), "the file's electrodes"
    elif named := electrodes_by_name(recording.channels):
        electrodes, basis = named, "their names"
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
    pooled = _regroup(recording, electrodes)
    stimulations = tuple(
        replace(each, site=renamed[each.site])
        if each.site in renamed and each.site not in pooled.channels
        else each
        for each in recording.stimulations
    )
    return replace(pooled, stimulations=stimulations, electrodes=None, labels=None).noting(
        f"pooled {len(renamed)} units into {len(pooled.channels)} electrodes, by {basis}"
    )


def _time_range(recording: Recording, options: ReadOptions) -> Recording:
    if options.start_s is None and options.stop_s is None:
        return recording
    start, stop = _ticks(recording, options.start_s, options.stop_s, "--start-s and --stop-s")
    inside = tuple(each for each in recording.stimulations if each.reaches(start, stop))
    if left_out := len(recording.stimulations) - len(inside):
        recording = recording.noting(f"{left_out:,} stimulation(s) lie outside the time range")
    rest = intervals.intersect(intervals.merge(recording.rest_ticks or []), [start, stop])
    return replace(
        recording,
        spikes=recording.spikes.within([start, stop]),
        whole=None,
        stimulations=inside,
        rest_ticks=(int(rest[0, 0]), int(rest[0, 1])) if len(rest) else None,
    )


def _rest(recording: Recording, start_s: float, stop_s: float) -> Recording:
    start, stop = _ticks(recording, start_s, stop_s, "--rest")
    during = sum(each.reaches(start, stop) and not each.sham for each in recording.stimulations)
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
