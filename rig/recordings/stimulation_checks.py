"""Hold stimulations against the recording that they are said to belong to."""

from dataclasses import replace

import numpy as np

from estimators import intervals
from rig.errors import RigError
from rig.recordings.names import listing, match
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Recording, Stimulation

TRAIN_GAP_MS = 250.0
_MOSTLY_ON = 0.8


def complete(recording: Recording, options: ReadOptions) -> Recording:
    """Fill in the site and the duration that the user gave."""
    if not recording.stimulations:
        if options.stim_site or options.stim_duration_ms is not None:
            raise RigError(
                "--stim-site and --stim-duration-ms need stimulation times: "
                "give --stim, --ttl-line or --stim-events"
            )
        return recording
    if options.train_gap_ms is not None or recording.has_pulses:
        gap_ms = TRAIN_GAP_MS if options.train_gap_ms is None else options.train_gap_ms
        recording = _as_trains(recording, gap_ms).heeding("train_gap_ms")
    stimulations = recording.stimulations
    if options.stim_site:
        sites = {each.site or "" for each in stimulations if not each.sham}
        if "" not in sites and (len(sites) > 1 or not match([options.stim_site], sites)):
            raise RigError(
                f"--stim-site cannot apply: every stimulation has a site ({listing(sorted(sites))})"
            )
        stimulations = tuple(
            each if each.sham else replace(each, site=each.site or options.stim_site)
            for each in stimulations
        )
    if options.stim_duration_ms is not None:
        length = round(options.stim_duration_ms / 1000 * recording.spikes.ticks_per_second)
        stimulations = tuple(
            replace(each, offset_tick=each.onset_tick + length) for each in stimulations
        )
    return replace(recording, stimulations=stimulations)


def review(recording: Recording, options: ReadOptions) -> Recording:
    """Say what is unknown or unlikely about the stimulations."""
    spikes, stimulations = recording.spikes, recording.stimulations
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
    distinct = {(each.onset_tick, each.well, each.site) for each in real}
    counted = {
        "lie outside the recording and cannot be scored": outside,
        "have no site (--stim-site gives one)": sum(each.site is None for each in real),
        "have no duration and count as instants (--stim-duration-ms gives one)": instant,
        "repeat another exactly": len(real) - len(distinct),
        "begin together with one at another site, whose effect is then part of theirs": (
            len(distinct) - len({(onset, well) for onset, well, _ in distinct})
        ),
    }
    if (share := _share_on(real)) > _MOSTLY_ON:
        recording = recording.noting(
            f"stimulation is on for {share:.0%} of the time from its first onset to its last: "
            "check that these times are not the gaps between stimuli, as on a line that rests high"
        )
    return recording.noting(
        *(f"{count:,} stimulation(s) {what}" for what, count in counted.items() if count)
    )


def _as_trains(recording: Recording, gap_ms: float) -> Recording:
    """Join the pulses at one site that are no further apart than this."""
    gap = gap_ms / 1000 * recording.spikes.ticks_per_second
    trains: list[Stimulation] = []
    latest: dict[tuple[str | None, str | None, bool], int] = {}
    for each in recording.stimulations:
        index = latest.get((each.well, each.site, each.sham))
        if index is not None and each.onset_tick - trains[index].offset_tick <= gap:
            offset_tick = max(each.offset_tick, trains[index].offset_tick)
            trains[index] = replace(trains[index], offset_tick=offset_tick)
        else:
            latest[each.well, each.site, each.sham] = len(trains)
            trains.append(each)
    return replace(recording, stimulations=tuple(trains), has_pulses=False).noting(
        f"{len(recording.stimulations):,} pulse(s) make {len(trains):,} train(s), parted by gaps "
        f"of over {gap_ms:g} ms (--train-gap-ms sets that)"
    )


def _share_on(stimulations: list[Stimulation]) -> float:
    """Of the time from the first onset to the last offset."""
    spans = intervals.merge([(each.onset_tick, each.offset_tick) for each in stimulations])
    return intervals.total_ticks(spans) / np.ptp(spans) if len(spans) > 2 else 0.0
