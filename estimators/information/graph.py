"""The links among several point processes: which are real, which direct, and which dominate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from estimators.information.measure import Counts, as_counts, check_samples
from estimators.information.significance import (
    FEWEST_SEGMENTS,
    Design,
    Link,
    judge_link,
    plan_link,
)
from estimators.predictors.rest import Matrix, NotEnoughData
from estimators.significance import ALPHA, q_values

#: (source, target)
Pair = tuple[int, int]
Progress = Callable[[float, float], None]
#: A link is tested against at most this many of its target's other sources, strongest first.
MOST_SIDES = 3
FALSE_DISCOVERY_RATE = 0.05


@dataclass(frozen=True)
class Graph:
    """Each is `[efferent, afferent]`: NaN, False or -1 for a pair that was not tested."""

    #: Beyond what the source's copies give. Under the published test, as estimated.
    bits: Matrix
    p_value: Matrix
    #: At the false-discovery rate. Under the published test, at an uncorrected 5 %.
    significant: NDArray[np.bool_]
    #: The process that accounts for a significant link, or -1.
    explained_by: NDArray[np.intp]
    #: Whether this direction is the stronger of the two, beyond doubt.
    dominant: NDArray[np.bool_]

    @property
    def direct(self) -> NDArray[np.bool_]:
        return self.significant & (self.explained_by < 0)


def information_graph(
    counts: ArrayLike,
    pairs: Sequence[Pair] | None = None,
    design: Design | None = None,
    *,
    false_discovery_rate: float = FALSE_DISCOVERY_RATE,
    prune: bool = True,
    seed: int = 0,
    progress: Progress = lambda done, total: None,
) -> Graph:
    """Test each (source, target) of `pairs`, by default all, in `counts[process, segment, bin]`."""
    design = design or Design()
    events = _checked(counts, design)
    n, is_published = len(events), design.test == "published"
    pairs = list(permutations(range(n), 2) if pairs is None else dict.fromkeys(pairs))
    if wrong := [
        pair for pair in pairs if pair[0] == pair[1] or not 0 <= min(pair) < max(pair) < n
    ]:
        raise ValueError(f"{wrong[0]} is not a pair of two of the {n} processes")

    def judge(*processes: int) -> Link:
        rng = np.random.default_rng([seed, *processes])
        return judge_link(events[list(processes)], design, rng)

    bits, p_value = np.full((2, n, n), np.nan)
    by_block = {}
    for done, (source, target) in enumerate(pairs, 1):
        link = judge(target, source)
        by_block[target, source] = link.bits[:, 0] if is_published else link.excess
        bits[target, source], p_value[target, source] = (
            by_block[target, source].mean(),
            link.p_value,
        )
        progress(done, len(pairs))
    significant = p_value <= ALPHA if is_published else q_values(p_value) <= false_discovery_rate

    dominant = np.zeros((n, n), dtype=bool)
    for at, forward in by_block.items():
        if (backward := by_block.get(at[::-1])) is not None:
            dominant[at] = (
                _dominates_as_published(forward, backward)
                if is_published
                else significant[at] and _p_of_difference(forward, backward) <= ALPHA
            )

    explained_by = np.full((n, n), -1)
    # Weakest first, and only by links that still stand: two near copies cannot remove each other.
    suspects = sorted(np.argwhere(significant & prune).tolist(), key=lambda at: bits[tuple(at)])
    for done, (target, source) in enumerate(suspects, 1):
        is_side = significant[target] & (explained_by[target] < 0)
        is_side &= significant[source] | significant[:, source]
        sides = sorted(np.flatnonzero(is_side).tolist(), key=lambda side: -bits[target, side])
        explained_by[target, source] = next(
            (side for side in sides[:MOST_SIDES] if judge(target, side, source).p_value > ALPHA),
            -1,
        )
        progress(len(pairs) + done, len(pairs) + len(suspects))
    return Graph(bits, p_value, significant, explained_by, dominant)


def pair_work_s(target_and_source: ArrayLike, design: Design) -> float:
    """About how long one pair's test takes, without running it."""
    return plan_link(_checked(target_and_source, design), design, np.random.default_rng(0)).work_s


def _checked(counts: ArrayLike, design: Design) -> Counts:
    if np.ndim(counts) != 3:
        raise ValueError(f"counts must be [process, segment, bin], not of shape {np.shape(counts)}")
    events = as_counts(counts, design.measure)
    _, segments, bins = events.shape
    if segments < FEWEST_SEGMENTS:
        raise NotEnoughData(
            f"there are {segments} whole segments, and {FEWEST_SEGMENTS} are needed"
        )
    if design.conditions is not None and len(design.conditions) != segments:
        raise ValueError(f"there are {len(design.conditions)} conditions for {segments} trials")
    check_samples(bins if design.conditions is None else 3 * bins)
    return events


def _p_of_difference(forward: NDArray[np.float64], backward: NDArray[np.float64]) -> float:
    """Welch's two-sided test if `forward` is the larger, and otherwise 1."""
    gap = forward.mean() - backward.mean()
    if gap <= 0 or min(len(forward), len(backward)) < 2:
        return 1.0
    variances = [(each.var(ddof=1) / len(each), len(each) - 1) for each in (forward, backward)]
    if not (variance := sum(each for each, _ in variances)):
        return 0.0
    freedom = 1 / sum((each / variance) ** 2 / count for each, count in variances)
    return float(2 * special.stdtr(freedom, -gap / math.sqrt(variance)))


def _dominates_as_published(forward: NDArray[np.float64], backward: NDArray[np.float64]) -> bool:
    """p < 0.01 and Cohen's d > 0.2 on the raw values, whose bias depends on the rates."""
    spread = math.sqrt((forward.var(ddof=1) + backward.var(ddof=1)) / 2)
    is_large = forward.mean() - backward.mean() > 0.2 * spread
    return bool(is_large and _p_of_difference(forward, backward) < 0.01)
