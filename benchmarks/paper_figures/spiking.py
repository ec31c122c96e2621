"""Figs. 5 and 6: single neurons of the clustered spiking network."""

from collections.abc import Iterator
from itertools import permutations, product

import numpy as np

from benchmarks.paper_figures.finding import ALPHA, Finding, above, larger, pearson
from estimators import structure
from estimators.effects import stimulation_effect
from estimators.flow import FlowResult, causal_flow
from sim_hardware.electrodes import Electrodes, implant
from sim_hardware.networks.clustered import PAPER_CLUSTERS, wire_paper_network
from sim_hardware.networks.spiking import SpikingNetwork
from sim_hardware.tissue import Tissue
from testkit.experiments import first_channels, rest_counts, stimulate_sites

PAPER_REST_S, LONG_REST_S = 80, 600
PER_CLUSTER = 10
TRIALS = 60

CLUSTER = np.repeat(np.arange(PAPER_CLUSTERS), PER_CLUSTER)
OTHERS = ~np.eye(len(CLUSTER), dtype=bool)
BETWEEN = CLUSTER[:, None] != CLUSTER
WITHIN = ~BETWEEN & OTHERS


def findings(seed: int) -> Iterator[Finding]:
    tissue = _single_units(seed)
    short = causal_flow(rest_counts(tissue, PAPER_REST_S), seed=seed, statistic="flow")
    counts = rest_counts(tissue, LONG_REST_S)
    yield from _mesoscopic(short.flow, counts)

    trials = stimulate_sites(tissue, first_channels(tissue), TRIALS, duration_ms=100, period_s=1.5)
    # Every neuron of a cluster is an afferent of that cluster's trials.
    ks = np.transpose([stimulation_effect(each, swaps=0).ks for each in trials])[:, CLUSTER]
    yield larger("6B", "KS within the stimulated cluster > outside", ks[WITHIN], ks[BETWEEN])
    yield from _prediction(f"{PAPER_REST_S} s", short, ks)
    long = causal_flow(counts, seed=seed, statistic="flow")
    yield from _prediction(f"{LONG_REST_S} s", long, ks)


def _single_units(seed: int) -> Tissue:
    rng = np.random.default_rng(seed)
    circuit = wire_paper_network(rng)
    neurons = implant(circuit, CLUSTER, None, rng).neurons[:, :1]
    return Tissue(SpikingNetwork(circuit, rng), Electrodes(neurons, None))


def _mesoscopic(flow: np.ndarray, long_counts: np.ndarray) -> Iterator[Finding]:
    yield larger("5C", "Flow within clusters > between", flow[WITHIN], flow[BETWEEN])
    claim = "Causal vectors: r for one cluster > for two"
    yield larger("5E", claim, *_vector_correlations(flow, flow))
    mesoscopic = structure.group_flow(flow, CLUSTER).flow
    np.fill_diagonal(mesoscopic, np.nan)
    to_mean = [pearson(each, mesoscopic) for each in _ensembles(flow)]
    yield above("5F", "r of an ensemble's flow with the mesoscopic", to_mean, 0.5)

    # Neurons of a cluster share its chance fluctuations. Only structure recurs in other data.
    halves = [causal_flow(half, surrogates=0).flow for half in np.array_split(long_counts, 2)]
    same, different = _vector_correlations(*halves)
    yield above("5E", "That difference, across two rests of 300 s", same - different, 0.1)


def _ensembles(flow: np.ndarray) -> list[np.ndarray]:
    """Between-cluster flow among one neuron from each cluster."""
    between = np.where(BETWEEN, flow, np.nan)
    return [between[k::PER_CLUSTER, k::PER_CLUSTER] for k in range(PER_CLUSTER)]


def _vector_correlations(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Mean r of causal vectors from different ensembles: afferents in one cluster, and in two."""
    ours, theirs = _ensembles(first), _ensembles(second)
    r = np.zeros((PAPER_CLUSTERS, PAPER_CLUSTERS))
    pairs = list(permutations(range(PER_CLUSTER), 2))
    for (k, m), (a, b) in product(pairs, np.ndindex(r.shape)):
        r[a, b] += pearson(ours[k][:, a], theirs[m][:, b]) / len(pairs)
    same = np.eye(PAPER_CLUSTERS, dtype=bool)
    return float(np.nanmean(r[same])), float(np.nanmean(r[~same]))


def _prediction(rest: str, found: FlowResult, ks: np.ndarray) -> Iterator[Finding]:
    def site_r(pairs: np.ndarray) -> list[float]:
        return [pearson(found.flow[use, j], ks[use, j]) for j, use in enumerate(pairs.T)]

    yield above("6D", f"{rest}: r of flow with KS", site_r(OTHERS), 0.4)
    yield above("6D", f"{rest}: r without the own cluster", site_r(BETWEEN), 0.1)
    linked = found.p_value <= ALPHA
    claim = f"{rest}: KS in other clusters, significant flow > not"
    yield larger("6D", claim, ks[BETWEEN & linked], ks[BETWEEN & ~linked])
