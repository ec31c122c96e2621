"""Whether two partitions of the same channels have communities in common."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from estimators.modules.communities import SMALLEST_MODULE
from estimators.modules.partitions import NO_PART, Labels, as_labels
from estimators.significance import permutation_p

#: A community that holds nearly every channel matches its like whatever the data.
_LARGEST_SHARE = 0.8


@dataclass(frozen=True)
class Match:
    """The arrays have a value for each community of the first partition that could be judged.

    Every null comes from permuting the second partition's channels and matching again.
    """

    labels: Labels
    #: Its match in the second partition, or -1.
    partners: Labels
    jaccard: NDArray[np.float64]
    null_jaccard: NDArray[np.float64]
    p_values: NDArray[np.float64]
    #: The mean of `jaccard` weighted by size, and its draws and test. NaN with no community.
    mean_jaccard: float
    null_draws: NDArray[np.float64] = field(repr=False)
    p_value: float
    #: The largest share of the channels whose labels can be made to agree, and its null mean.
    overlap: float
    null_overlap: float

    @property
    def z(self) -> float:
        spread = float(self.null_draws.std())
        return (self.mean_jaccard - float(self.null_draws.mean())) / spread if spread else np.nan


def match_communities(
    first: ArrayLike, second: ArrayLike, *, permutations: int = 999, seed: int = 0
) -> Match:
    """Pair the communities one to one, for the largest sum of Jaccard indices.

    As in the paper, only those of 3 or more channels and under 80 % of all are paired.
    """
    if permutations < 1:
        raise ValueError(f"there are {permutations} permutations: give at least 1")
    one, other = as_labels(first, np.size(first)), as_labels(second, np.size(first))
    shared = (one != NO_PART) & (other != NO_PART)
    names, rows, sizes = np.unique(one[shared], return_inverse=True, return_counts=True)
    others, columns, other_sizes = np.unique(other[shared], return_inverse=True, return_counts=True)
    judged, candidates = _judged(sizes), _judged(other_sizes)

    def pair(columns: NDArray[np.intp]) -> tuple[Labels, NDArray[np.float64], float]:
        cells = np.bincount(rows * len(others) + columns, minlength=len(names) * len(others))
        both = cells.reshape(len(names), len(others))[np.ix_(judged, candidates)]
        indices = both / (sizes[judged, None] + other_sizes[candidates] - both)
        left, right = scipy.optimize.linear_sum_assignment(indices, maximize=True)
        partners, jaccard = np.full(len(judged), NO_PART), np.zeros(len(judged))
        partners[left], jaccard[left] = others[candidates[right]], indices[left, right]
        agreeing = both[scipy.optimize.linear_sum_assignment(both, maximize=True)].sum()
        return np.where(jaccard > 0, partners, NO_PART), jaccard, agreeing / max(len(rows), 1)

    rng = np.random.default_rng(seed)
    partners, jaccard, overlap = pair(columns)
    draws = [pair(rng.permutation(columns))[1:] for _ in range(permutations)]
    null, null_overlap = (np.array(each) for each in zip(*draws, strict=True))
    shares = sizes[judged] / sizes[judged].sum()
    mean = float(jaccard @ shares) if len(judged) else np.nan
    return Match(
        labels=names[judged],
        partners=partners,
        jaccard=jaccard,
        null_jaccard=null.mean(axis=0),
        p_values=permutation_p(jaccard, null),
        mean_jaccard=mean,
        null_draws=null @ shares,
        p_value=float(permutation_p(mean, null @ shares)) if len(judged) else np.nan,
        overlap=float(overlap),
        null_overlap=float(null_overlap.mean()),
    )


def best_match(matches: Sequence[Match]) -> tuple[int, float]:
    """The index of the match with the highest Z, and a p-value that allows for choosing it.

    Give one for each algorithm and pruning that was tried, on the same channels and with the
    same seed and permutations: each permutation then picks its own best too.
    """
    if len({len(match.null_draws) for match in matches}) != 1:
        raise ValueError("give one or more matches, all with the same number of permutations")
    draws = np.array([[np.nan_to_num(each.mean_jaccard), *each.null_draws] for each in matches])
    spread = draws.std(axis=1, keepdims=True)
    z = (draws - draws.mean(axis=1, keepdims=True)) / np.where(spread > 1e-12, spread, np.inf)
    return int(z[:, 0].argmax()), float(permutation_p(z[:, 0].max(), z[:, 1:].max(axis=0)))


def _judged(sizes: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.flatnonzero((sizes >= SMALLEST_MODULE) & (sizes < _LARGEST_SHARE * sizes.sum()))
