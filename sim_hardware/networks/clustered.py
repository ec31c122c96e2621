"""Wiring of the clustered network of Nejatbakhsh et al. (2020).

Table 3 of the paper runs away as printed; the weights here are those its authors simulated.
Each neuron takes a fixed number of inputs from each pool. With independent connections, one
lucky cluster can stay on for ever.
"""

import numpy as np
from numpy.typing import NDArray

from sim_hardware.networks.spiking import WEIGHT_UNIT_MV, Circuit

PAPER_CLUSTERS = 10

# Indexed by cell type, excitatory first; the tables are [presynaptic, postsynaptic].
_POOL_SIZE = (160, 40)
_THRESHOLD_MV = np.array([1.43, 0.74])
_DRIVE_MV_PER_S = np.array([92.8, 83.2])
_WEIGHT_MV = np.array([[0.24, 0.454], [-1.265, -3.07]]) / np.sqrt(2000)
_WITHIN_FACTOR = np.array([[31.5, 9.3], [8.6, 6.2]])
_PROBABILITY = np.array([[0.2, 0.5], [0.5, 0.5]])
_DRIVE_SPREAD = 0.025


def wire_clusters(rng: np.random.Generator, links: NDArray[np.float64] | None = None) -> Circuit:
    """Wire clusters of 160 excitatory and 40 inhibitory neurons.

    `links[target, source]` sets the number of clusters, and strengthens the excitation that one
    sends another by that multiple of the usual. Without it, the paper's ten clusters are alike.
    """
    if links is None:
        links = np.zeros((PAPER_CLUSTERS, PAPER_CLUSTERS))
    clusters = len(links)
    cell_type = np.tile(np.repeat([0, 1], _POOL_SIZE), clusters)
    cluster = np.repeat(np.arange(clusters), sum(_POOL_SIZE))
    # However many clusters there are, together they weigh on each as the paper's other nine do.
    between = (PAPER_CLUSTERS - 1) / (clusters - 1)

    weights = np.empty((len(cluster), len(cluster)), np.int16)
    for source, pre in np.ndindex(clusters, 2):
        senders = np.flatnonzero((cluster == source) & (cell_type == pre))
        factor = np.where(cluster == source, _WITHIN_FACTOR[pre, cell_type], between)
        if pre == 0:
            factor += np.where(cell_type == 0, links[cluster, source], 0)
        weight = np.rint(factor * _WEIGHT_MV[pre, cell_type] / WEIGHT_UNIT_MV)
        in_degree = np.rint(_PROBABILITY[pre, cell_type] * len(senders))
        connected = rng.permuted(np.arange(len(senders)) < in_degree[:, None], axis=1)
        weights[senders] = connected.T * weight.astype(np.int16)

    drive = _DRIVE_MV_PER_S[cell_type] * (1 + _DRIVE_SPREAD * rng.uniform(-1, 1, len(cluster)))
    return Circuit(
        weights=weights,
        threshold_mv=_THRESHOLD_MV[cell_type].astype(np.float32),
        drive_mv_per_s=drive.astype(np.float32),
        cluster=cluster,
        excitatory=cell_type == 0,
    )


def draw_links(centres: NDArray[np.float64], rng: np.random.Generator) -> NDArray[np.float64]:
    """Give each cluster extra input from two others, preferring near ones and hubs.

    All clusters receive alike, so none is favoured at rest; they differ in what they send.
    """
    distance = np.linalg.norm(centres[:, None] - centres, axis=2)
    np.fill_diagonal(distance, np.inf)
    appeal = rng.lognormal(size=len(centres)) * np.exp(-distance / distance.min())
    links = np.zeros_like(distance)
    for target, odds in enumerate(appeal):
        links[target, rng.choice(len(centres), 2, replace=False, p=odds / odds.sum())] = 0.6
    return links
