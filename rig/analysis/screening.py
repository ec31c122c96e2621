"""Screens an experiment before it is scored, and sums the whole recording up for its picture."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from estimators import intervals
from estimators.screening import Rules, Screening, measure_artefact, screen
from estimators.screening.timing import count_in
from estimators.screening.trials import screen_trials
from estimators.spikes import Spikes
from protocols.requests import Preparation, Span
from protocols.screening import screening_notices
from protocols.settings import ProtocolSettings
from protocols.strict import ProtocolError
from rig.analysis.results import Overview, Results
from rig.errors import RigError
from rig.recordings import Recording

#: How much is screened, and shown, around each trial beyond its windows.
_MARGIN_S = 1.0
_OVERVIEW_STEPS, _STEPS_AT_ONCE = 600, 50


def preparation_of(recording: Recording) -> Preparation:
    return Preparation(
        recording.channels, recording.positions_um, recording.spikes.ticks_per_second
    )


def rules_for(recording: Recording, settings: ProtocolSettings) -> Rules:
    try:
        rules = settings.screening.rules(preparation_of(recording))
    except ProtocolError as error:
        raise RigError(str(error)) from error
    if recording.settings is not None:  # a session, which knew its wells only by their names
        return rules
    wells, numbers = np.unique(recording.wells or (), return_inverse=True)
    return replace(rules, wells=numbers.tolist() if len(wells) > 1 else None)


def reach_ticks(settings: ProtocolSettings, ticks_per_second: float, bin_ticks: int) -> int:
    """How far from a trial its scoring and its pictures look."""
    reach_ms = settings.effects.windows.reach_ms
    return round((reach_ms / 1000 + _MARGIN_S) * ticks_per_second) + 2 * bin_ticks


def with_screening(results: Results, whole: Callable[[], Recording] | None = None) -> Results:
    """What the predictions were screened by, and what the time around the trials adds to that.

    Where no prediction was made, `whole` gives the recording to screen.
    """
    recording, settings, predictions = results.recording, results.settings, results.predictions
    rules = rules_for(recording, settings)
    by_site = defaultdict(list)
    for each in recording.stimulations:
        if not each.sham:
            by_site[each.site].append((each.onset_tick, each.offset_tick))
    trains = np.array([span for spans in by_site.values() for span in spans], np.int64)

    found = Screening(excluded=predictions.excluded if predictions else {})
    if predictions and predictions.screening:
        found = predictions.screening
    elif whole and not by_site and not predictions:
        found = screen(whole().spikes, rules)
    if by_site:
        if settings.basis == "pulses":
            spikes = (whole() if whole else recording).spikes
        else:
            spikes = _around_trials(recording, settings, trains)
        groups = [np.array(spans, np.int64) for spans in by_site.values()]
        resting_hz = predictions.rate_hz if predictions else None
        found = screen_trials(spikes, groups, rules, found, resting_hz)
    told = screening_notices(found, recording.channels, recording.spikes.ticks_per_second)
    return replace(results, screening=found).warned(told.values())


def screened(recording: Recording, found: Screening) -> Recording:
    return replace(recording, spikes=found.apply(recording.spikes))


def overview(
    read: Callable[[Span], Spikes], observed: intervals.Intervals, step: int
) -> Overview | None:
    """`read` gives the spikes of a span, so that a long session is never all in memory.

    `step` is the width of the source's own bins.
    """
    if not len(observed):
        return None
    n_steps = int(np.clip(np.ptp(observed) // step, 1, _OVERVIEW_STEPS))
    edges = (
        observed[0, 0] + np.linspace(0, np.ptp(observed) // step, n_steps + 1).astype(int) * step
    )
    counts = []
    for first in range(0, n_steps, _STEPS_AT_ONCE):
        some = edges[first : first + _STEPS_AT_ONCE + 1]
        spikes = read((int(some[0]), int(some[-1])))
        counts.append(count_in(spikes, some[:-1], np.diff(some)))
    seen_s = intervals.ticks_between(observed, edges) / spikes.ticks_per_second
    return Overview(edges, np.vstack(counts) / np.where(seen_s > 0, seen_s, np.nan)[:, None])


def _around_trials(recording: Recording, settings: ProtocolSettings, trains: np.ndarray) -> Spikes:
    """Without the trains, nor the artefact that they share."""
    spikes = recording.spikes
    reach = reach_ticks(settings, spikes.ticks_per_second, spikes.resolution_ticks)
    near = [(each.onset_tick - reach, each.offset_tick + reach) for each in recording.stimulations]
    spikes = spikes.within(near).without(trains)
    return measure_artefact(spikes, trains).blank(spikes, trains, settings.effects.windows)
