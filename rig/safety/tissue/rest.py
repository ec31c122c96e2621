"""From a rest's spikes to a baseline, with what screening finds not to be neural left out."""

from dataclasses import replace

import numpy as np

from estimators.screening.coincidences import find_coincidences
from estimators.screening.findings import Stretch, spans_of
from estimators.screening.silences import find_drop_outs
from estimators.screening.steps import find_steps
from estimators.screening.timing import is_fine, pieces
from estimators.spikes import Spikes
from rig.safety.tissue.baseline import SHORTEST_REST_S, Baseline, learn
from rig.safety.tissue.excess import Judge
from rig.safety.tissue.steps import Counts, Stepper

LATEST_S = 120.0
_MOST_CHANNEL_S = 400_000
#: Even noise that lasts this long, on no more of the array than this, is a fault and no seizure.
_NOISY_S, _MOST_NOISY_SHARE = 30.0, 0.15


def longest_rest_s(n_channels: int) -> float:
    """As much as the baseline is learnt from, which bounds the memory that it takes."""
    return float(np.clip(_MOST_CHANNEL_S / n_channels, 120, 1800))


def learn_rest(rest: Spikes, trains: list[tuple[int, int]], judge: Judge) -> Baseline | None:
    """None if too little of it was watched.

    Not all of screening is applied: it would mask a seizure too, and there would be no warning.
    """
    if rest.observed_s < SHORTEST_REST_S:
        return None
    rest = _without(rest, [each for bins in pieces(rest) for each in find_drop_outs(bins)])
    if is_fine(rest):
        rest = _without(rest, find_coincidences(rest)[0])
    counts, end_ticks = _steps(rest, trains)
    if len(counts) * judge.step_s < SHORTEST_REST_S:
        return None
    judge.unwatch(noisy := _noisy(rest))
    return replace(learn(counts, end_ticks, judge), noisy=noisy)


def with_drift(
    baseline: Baseline, latest: Spikes, trains: list[tuple[int, int]], judge: Judge
) -> Baseline:
    """For a resumed session, from the last `LATEST_S` before it was interrupted."""
    counts, _ = _steps(latest, trains)
    stretches = int(len(counts) * judge.step_s / SHORTEST_REST_S)
    if stretches < 3:  # or one discharge would be the median
        return baseline
    means = [part.mean(axis=0) for part in np.array_split(judge.with_mean(counts), stretches)]
    return replace(baseline, drifted_hz=np.median(means, axis=0) / judge.step_s)


def _steps(spikes: Spikes, trains: list[tuple[int, int]]) -> tuple[Counts, Counts]:
    stepper = Stepper(spikes.n_channels, spikes.ticks_per_second, spikes.resolution_ticks)
    for span in trains:
        stepper.mask(*span)
    return stepper.take(spikes)


def _without(rest: Spikes, faults: list[Stretch]) -> Spikes:
    cleared = rest.without(spans_of(faults))
    return cleared if cleared.observed_s > 1.2 * SHORTEST_REST_S else rest


def _noisy(rest: Spikes) -> list[int]:
    rate = rest.ticks_per_second
    found = [
        each.channels[0]
        for each in find_steps(rest)[0]
        if each.cause == "turned noisy"
        and each.ticks >= _NOISY_S * rate
        and each.stop_tick >= rest.stop_tick - rate
    ]
    return found if len(found) <= max(_MOST_NOISY_SHARE * rest.n_channels, 3) else []
