"""What is normal for this preparation, learnt from a rest that may hold a seizure."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from estimators import intervals
from rig.safety.tissue.excess import Excess, Judge, Levels
from rig.safety.tissue.finding import Finding
from rig.safety.tissue.lengths import LONG, STEADY, SUSTAINED, VOLLEYS
from rig.safety.tissue.levels import learn_levels
from rig.safety.tissue.silence import Lulls, learn_lulls
from rig.safety.tissue.steps import Counts, Rates
from rig.safety.tissue.swing import all_without_swing

SHORTEST_REST_S = 10.0
#: A discharge builds up, and leaves the tissue quiet. Neither is normal.
_AROUND_S = 3.0
#: The rates after a resumption are compared with the rest's over this long.
LIKENESS_S = 10.0


@dataclass(frozen=True)
class Baseline:
    levels: Levels
    lulls: Lulls | None
    #: Discharges within the rest, which were left out of all the rest of this.
    episodes: list[Finding]
    #: The least `likeness` of a stretch of the rest to the remainder. NaN if there were too few.
    likeness: float
    #: Channels that turned noisy during the rest and stayed so. They are not watched.
    noisy: list[int] = field(default_factory=list)
    #: The rates when a session was interrupted, which may have drifted far from the rest's.
    drifted_hz: Rates | None = None


def learn(counts: Counts, end_ticks: Counts, judge: Judge) -> Baseline:
    """`counts[step, channel]` must cover `SHORTEST_REST_S`."""
    with_mean, around = judge.with_mean(counts), round(_AROUND_S / judge.step_s)
    levels = learn_levels(with_mean, judge, is_clean=False)
    is_normal, episodes = np.ones(len(counts), bool), []
    for start, stop, excess in _episodes(with_mean, judge, levels):
        lasted_s = (stop - start) * judge.step_s
        episodes.append(Finding("discharge", int(end_ticks[start]), lasted_s, *excess))
        is_normal[max(start - around, 0) : stop + around] = False
    if is_normal.sum() * judge.step_s >= SHORTEST_REST_S / 2:
        counts = counts[is_normal]
        levels = learn_levels(with_mean[is_normal], judge, is_clean=True)
    lulls = learn_lulls(counts, judge.step_s, judge.is_watched)
    # In a few bursts, which channels were the busy ones is chance.
    fewest = 6 if lulls and lulls.is_bursting and levels.is_wavy else 2
    return Baseline(levels, lulls, episodes, _least_likeness(counts, judge, fewest))


def likeness(first: Counts | Rates, second: Counts | Rates, used: NDArray[np.bool_]) -> float:
    """How well two sets of counts agree on which channels are the busy ones: a correlation."""
    a, b = (each - each.mean() for each in (np.sqrt(first[used]), np.sqrt(second[used])))
    return float(a @ b / max(np.sqrt((a @ a) * (b @ b)), 1e-12))


def _episodes(counts: Rates, judge: Judge, levels: Levels) -> list[tuple[int, int, Excess]]:
    normal, reach = judge.limits(levels)
    spans, worst = [], np.zeros(counts.shape)
    expected = judge.expected(levels.rate_hz) * levels.is_levelled
    levelled = all_without_swing(counts, expected, levels.swing)
    for row in (STEADY, SUSTAINED, LONG, VOLLEYS):
        length = judge.lengths[row]
        excess = (judge.held_hz(levelled, length) - normal[row]) / reach[row]
        starts = np.flatnonzero(judge.is_beyond(excess, levels)).tolist()
        worst[starts] = np.maximum(worst[starts], excess[starts])
        spans += [(start, start + length.steps) for start in starts]
    episodes = []
    for start, stop in intervals.merge(spans).tolist():
        rate_hz = counts[start:stop].mean(axis=0) / judge.step_s
        found = judge.describe(worst[start:stop].max(axis=0), rate_hz, levels)
        episodes.append((start, stop, found))
    return episodes


def _least_likeness(counts: Counts, judge: Judge, fewest_stretches: int) -> float:
    stretches = round(len(counts) * judge.step_s / LIKENESS_S)
    if stretches < fewest_stretches or judge.is_watched.sum() < 8:
        return np.nan
    total = counts.sum(axis=0)
    parts = (part.sum(axis=0) for part in np.array_split(counts, stretches))
    return min(likeness(part, total - part, judge.is_watched) for part in parts)
