"""The panel of community algorithms. Each takes symmetric weights with no lone channel."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import networkx as nx
import numpy as np
from networkx import community

from estimators.modules.communities import SMALLEST_MODULE, Algorithm
from estimators.predictors.rest import Matrix

Groups = Iterable[Collection[int]]

#: networkx takes about a second over this many links, so a larger graph keeps its strongest.
_MOST_LINKS = 24_000
_FEWEST_LINKS_EACH = 12
#: A community is split if the links between its parts are at most this strong, relative to
#: those within them.
_SPLIT_RATIO = 0.75


@dataclass(frozen=True)
class Tuning:
    count: int
    noise: float
    seed: int


def nested(weights: Matrix, tuning: Tuning) -> Groups:
    """Louvain, and then Louvain again within each community for as long as it falls apart.

    Modularity alone joins two modules whenever their link is stronger than the array's average
    (Fortunato and Barthélemy, 2007), so it would take a hub and its followers for one.
    """
    pending, final = [np.arange(len(weights))], []
    while pending:
        group = pending.pop()
        inside = weights[np.ix_(group, group)]
        parts = [sorted(part) for part in louvain(inside, tuning)]
        is_whole_graph = len(group) == len(weights)
        too_fine = not is_whole_graph and min(map(len, parts)) < SMALLEST_MODULE
        if too_fine or not _fall_apart(inside, parts, tuning.noise):
            final.append(group.tolist())
        else:
            pending += [group[part] for part in parts]
    return final


def louvain(weights: Matrix, tuning: Tuning) -> Groups:
    return community.louvain_communities(_graph(weights), seed=tuning.seed)


def greedy(weights: Matrix, tuning: Tuning) -> Groups:
    return community.greedy_modularity_communities(_graph(weights), weight="weight")


def label_propagation(weights: Matrix, tuning: Tuning) -> Groups:
    return community.asyn_lpa_communities(_graph(weights), weight="weight", seed=tuning.seed)


def semi_synchronous(weights: Matrix, tuning: Tuning) -> Groups:
    return community.label_propagation_communities(_unweighted(weights))


def fluid(weights: Matrix, tuning: Tuning) -> Groups:
    """It needs a connected graph, so each component has its share of the count."""
    graph = _unweighted(weights)
    for component in nx.connected_components(graph):
        count = max(round(tuning.count * len(component) / len(weights)), 1)
        yield from community.asyn_fluidc(graph.subgraph(component).copy(), count, seed=tuning.seed)


def kernighan_lin(weights: Matrix, tuning: Tuning) -> Groups:
    return community.kernighan_lin_bisection(_graph(weights), seed=tuning.seed)


def spectral(weights: Matrix, tuning: Tuning) -> Groups:
    try:
        from sklearn.cluster import spectral_clustering
    except ImportError as error:
        raise ValueError(
            'spectral clustering needs scikit-learn: run pip install ".[modules]" '
            "in the fcf-rig folder"
        ) from error
    # A faint link between all pairs joins the components, which the embedding needs.
    joined = weights + 1e-6 * weights.max()
    labels = spectral_clustering(joined, n_clusters=tuning.count, random_state=tuning.seed)
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


PANEL: dict[Algorithm, Callable[[Matrix, Tuning], Groups]] = {
    "nested": nested,
    "louvain": louvain,
    "greedy": greedy,
    "label-propagation": label_propagation,
    "semi-synchronous": semi_synchronous,
    "fluid": fluid,
    "kernighan-lin": kernighan_lin,
    "spectral": spectral,
}


def _graph(weights: Matrix) -> nx.Graph:
    each = max(_MOST_LINKS // len(weights), _FEWEST_LINKS_EACH)
    kept = weights > 0
    if each < len(weights):
        strongest = np.argsort(-weights, axis=1, kind="stable")[:, :each]
        chosen = np.zeros_like(kept)
        np.put_along_axis(chosen, strongest, True, axis=1)
        kept &= chosen | chosen.T
    rows, columns = np.nonzero(np.triu(kept))
    graph = nx.empty_graph(len(weights))
    graph.add_weighted_edges_from(
        zip(rows.tolist(), columns.tolist(), weights[rows, columns].tolist(), strict=True)
    )
    return graph


def _unweighted(weights: Matrix) -> nx.Graph:
    """To an algorithm that ignores weights, a graph with every link is one community. So it is
    given the links that are at least half of the strongest at one of their ends.
    """
    strongest = weights.max(axis=0)
    return _graph(np.where(weights >= np.minimum.outer(strongest, strongest) / 2, weights, 0.0))


def _fall_apart(weights: Matrix, parts: list[list[int]], noise: float) -> bool:
    if not 1 < len(parts) < len(weights):
        return False
    within = np.zeros(weights.shape, bool)
    for part in parts:
        within[np.ix_(part, part)] = True
    between = ~within
    np.fill_diagonal(within, False)
    # Against what the channels' strengths lead one to expect, or strong ones would be a module.
    expected = np.outer(weights.sum(axis=0), weights.sum(axis=0))
    inner, outer = (weights[at].sum() / (expected[at].sum() or np.inf) for at in (within, between))
    contrast = weights[within].mean() - weights[between].mean()
    return bool(outer <= _SPLIT_RATIO * inner and contrast > noise / 2)
