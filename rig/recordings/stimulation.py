"""Stimulation times: from a table of the user's, or from events in the recording itself."""

from dataclasses import replace

import numpy as np

from rig.errors import RigError
from rig.recordings import clock, lines, stimulation_table
from rig.recordings.names import listing
from rig.recordings.options import IdKind, ReadOptions
from rig.recordings.recording import Events, Recording, Stimulation


def add(recording: Recording, options: ReadOptions) -> tuple[Recording, IdKind | None]:
    """With the stimulation that the options choose, and what its source says the sites are."""
    if options.stim:
        name = str(options.stim)
        recording, events = stimulation_table.read(recording, options.stim, options)
    elif chosen := _chosen(recording, options):
        name, events = chosen, recording.events[chosen]
    else:
        are_electrodes = any(each.electrode for each in recording.stimulations)
        return _offering_events(recording), "electrodes" if are_electrodes else None
    if events.fault:
        raise RigError(f"the events {name} cannot be used: {events.fault}")
    if events.line:
        found, notices = lines.settled(events.line, recording.span_s, options.ttl_polarity, name)
        count = len(found.onsets_s)  # a line has one site and one well, if any
        sites, wells = (each and [each[0]] * count for each in (events.sites, events.wells))
        events = replace(found, sites=sites, wells=wells, site_ids=events.site_ids)
        recording = recording.heeding("ttl_polarity").noting(*notices)
    return attach(recording, events, name), events.site_ids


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
