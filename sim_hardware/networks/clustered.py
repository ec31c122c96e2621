"""Wiring of the clustered network of Nejatbakhsh et al. (2020), and of a variant with hubs.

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
_PROBABILITY = np.array([[0.2, 0.5], [0.5, 0.5]])
_DRIVE_SPREAD = 0.025

_FOLLOWERS_OF_HUBS = (4, 2, 1)
_LINK_FACTOR = 1.4


def wire_paper_network(rng: np.random.Generator) -> Circuit:
    """Ten clusters that are all alike."""
    return _wire(
        rng,
        links=np.zeros((PAPER_CLUSTERS, PAPER_CLUSTERS), np.bool_),
        within_factor=np.array([[31.5, 9.3], [8.6, 6.2]]),
        between_factor=1.0,
        adaptation_mv_per_s=0.0,
    )


def wire_hub_network(centres: NDArray[np.float64], rng: np.random.Generator) -> Circuit:
    """A cluster at each centre, three of which are hubs that excite some of their neighbours.

    The paper's network is metastable only in a narrow band of weights, and links push it out:
    linked clusters either flicker or stay on. Here stronger self-excitation holds a cluster on,
    and adaptation turns it off after a few hundred milliseconds, whatever its links.
    """
    return _wire(
        rng,
        links=_draw_links(centres, rng),
        within_factor=np.array([[37.0, 9.3], [8.6, 6.2]]),
        # Rivals weigh a little less in all than the paper's, so a hub's followers can join it.
        between_factor=0.85 * (PAPER_CLUSTERS - 1) / (len(centres) - 1),
        adaptation_mv_per_s=2.3,
    )


def _draw_links(centres: NDArray[np.float64], rng: np.random.Generator) -> NDArray[np.bool_]:
    """Pick hubs, then followers near each. No cluster follows two hubs, and no hub follows."""
    distance = np.linalg.norm(centres[:, None] - centres, axis=2)
    nearness = np.exp(-2 * distance / distance[distance > 0].min())
    hubs = rng.choice(len(centres), len(_FOLLOWERS_OF_HUBS), replace=False)
    nearness[:, hubs] = 0
    links = np.zeros(distance.shape, np.bool_)
    for hub, count in zip(hubs, _FOLLOWERS_OF_HUBS, strict=True):
        odds = nearness[hub] * ~links.any(axis=1)
        links[rng.choice(len(centres), count, replace=False, p=odds / odds.sum()), hub] = True
    return links


def _wire(
    rng: np.random.Generator,
    *,
    links: NDArray[np.bool_],
    within_factor: NDArray[np.float64],
    between_factor: float,
    adaptation_mv_per_s: float,
) -> Circuit:
    cell_type = np.tile(np.repeat([0, 1], _POOL_SIZE), len(links))
    cluster = np.repeat(np.arange(len(links)), sum(_POOL_SIZE))
    excitatory = cell_type == 0

    weights = np.empty((len(cluster), len(cluster)), np.int16)
    for source, sender_type in np.ndindex(len(links), 2):
        senders = np.flatnonzero((cluster == source) & (cell_type == sender_type))
        factor = np.where(cluster == source, within_factor[sender_type, cell_type], between_factor)
        if sender_type == 0:
            factor += _LINK_FACTOR * (excitatory & links[cluster, source])
        weight = np.rint(factor * _WEIGHT_MV[sender_type, cell_type] / WEIGHT_UNIT_MV)
        in_degree = np.rint(_PROBABILITY[sender_type, cell_type] * len(senders))
        connected = rng.permuted(np.arange(len(senders)) < in_degree[:, None], axis=1)
        weights[senders] = connected.T * weight.astype(np.int16)

    drive = _DRIVE_MV_PER_S[cell_type] * (1 + _DRIVE_SPREAD * rng.uniform(-1, 1, len(cluster)))
    return Circuit(
        weights=weights,
        threshold_mv=_THRESHOLD_MV[cell_type].astype(np.float32),
        drive_mv_per_s=drive.astype(np.float32),
        adaptation_mv_per_s=(adaptation_mv_per_s * excitatory).astype(np.float32),
        cluster=cluster,
        excitatory=excitatory,
        links=links,
    )
