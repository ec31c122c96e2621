"""Hold stimulations against the recording that they are said to belong to."""

from collections.abc import Collection
from dataclasses import replace

from rig.errors import RigError
from rig.recordings.model import Recording
from rig.recordings.names import listing, match, natural_key
from rig.recordings.options import ReadOptions


def complete(recording: Recording, options: ReadOptions) -> Recording:
    """Fill in the site and duration that the user gave, and say what is still unknown."""
    spikes, stimulations = recording.spikes, recording.stimulations
    if not stimulations and (options.stim_site or options.stim_duration_ms is not None):
        raise RigError(
            "--stim-site and --stim-duration-ms need stimulation times: "
            "give --stim, --ttl-line or --stim-events"
        )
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
    outside = sum(not each.reaches(spikes.start_tick, spikes.stop_tick) for each in real)
    if options.stim and real and outside == len(real):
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


def match_sites(recording: Recording, known: Collection[str], options: ReadOptions) -> Recording:
    """Spell each site as its channel is spelled. A site of the user's must be a known one."""
    sites = {each.site for each in recording.stimulations if each.site is not None}
    found = match(sites, known)
    from_user = options.stim or options.stim_site
    if (unknown := sites - set(found)) and from_user and not options.external_sites:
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
