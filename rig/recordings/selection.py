"""Apply the user's choices to a recording: stimulation, layout, channels and time."""

from dataclasses import replace

from estimators import intervals
from rig.errors import RigError
from rig.recordings import channels, layout, sites, stimulation, stimulation_checks, unused, wells
from rig.recordings.names import wells_by_name
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Recording


def select(recording: Recording, options: ReadOptions) -> Recording:
    """The part of a recording that the options ask for, with their stimulation and layout.

    An option that has taken no effect, here or in the format's reader, is refused.
    """
    places = layout.load(options.layout, options.decimal) if options.layout else None
    recording = replace(recording, wells=recording.wells or wells_by_name(recording.channels))
    recording, site_ids = stimulation.add(recording, options)
    recording = stimulation_checks.complete(recording, options)
    # Ids are judged among all the channels, since a site or a position may be of one left out.
    placed = places.namings[0] if places else ()
    recording = sites.identify(recording, site_ids, placed, options)
    by_electrode = bool(places and places.is_of_electrodes(recording))
    recording = channels.choose(wells.place_stimulations(recording), options)
    recording = wells.own_stimulations(recording)
    if places:
        recording = places.applied(recording, by_electrode)
    if options.pool_units:
        recording = channels.pool(recording)
    if options.ignore_wells and recording.wells:
        recording = _as_one_preparation(recording)
    recording = _time_range(recording, options)
    recording = sites.note_unrecorded(stimulation_checks.review(recording, options))
    unused.refuse(recording, options)
    recording = replace(recording, heeded=frozenset())
    return _rest(recording, *options.rest_s) if options.rest_s else recording


def _as_one_preparation(recording: Recording) -> Recording:
    stimulations = tuple(replace(each, well=None) for each in recording.stimulations)
    return replace(recording, wells=None, stimulations=stimulations).heeding("ignore_wells")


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
