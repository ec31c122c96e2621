"""The communities of a graph, by any algorithm of the panel."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from estimators.modules.graphs import undirected
from estimators.modules.partitions import Labels

Algorithm = Literal[
    "nested",
    "louvain",
    "greedy",
    "label-propagation",
    "semi-synchronous",
    "fluid",
    "kernighan-lin",
    "spectral",
]
ALGORITHMS: tuple[Algorithm, ...] = get_args(Algorithm)
DEFAULT_ALGORITHM: Algorithm = "nested"
DEFAULT_COUNT = 4
#: A community has more channels than a pair. Smaller groups are listed, but not judged.
SMALLEST_MODULE = 3


def find_communities(
    graph: ArrayLike,
    algorithm: Algorithm = DEFAULT_ALGORITHM,
    *,
    count: int = DEFAULT_COUNT,
    noise: float = 0.0,
    seed: int = 0,
) -> Labels:
    """A label for each channel, from 0 for the largest community.

    Only `fluid` and `spectral` take a `count`. `noise` is the weight that chance can reach:
    a channel with no stronger link stands alone.
    """
    if algorithm not in ALGORITHMS:
        raise ValueError(f"no algorithm is called {algorithm!r}: use {', '.join(ALGORITHMS)}")
    if count < 2:
        raise ValueError(f"the count of communities is {count}: ask for at least 2")
    # networkx is slow to load, and every command reads the names above.
    from estimators.modules.algorithms import PANEL, Tuning

    weights = undirected(graph)
    has_link = weights.max(axis=0, initial=0.0) > noise
    groups = [[index] for index in np.flatnonzero(~has_link)]
    if len(linked := np.flatnonzero(has_link)):
        tuning = Tuning(min(count, len(linked) - 1), noise, seed % 2**32)
        found = PANEL[algorithm](weights[np.ix_(linked, linked)], tuning)
        groups += [linked[sorted(group)].tolist() for group in found if len(group)]
    labels = np.empty(len(weights), np.int64)
    for label, group in enumerate(sorted(groups, key=lambda group: (-len(group), group[0]))):
        labels[group] = label
    return labels
