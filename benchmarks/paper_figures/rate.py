"""Figs. 2 to 4: the Rössler system X and the rate network Y that it drives."""

from collections.abc import Iterator

import numpy as np

from benchmarks.paper_figures.finding import ALPHA, Finding, above, below, larger, pearson
from estimators import structure
from estimators.effects import continuous_effect
from estimators.flow import FlowResult, causal_flow
from sim_hardware.networks.rate import DRIVERS, RateNetwork

RECORDED = 10  # all of X and seven units of Y, as in the paper
REST_SAMPLES = 4500
DIMENSION, NEIGHBORS = 10, 5
STRENGTHS = (1.0, 3.0, 6.0)
Y_STRENGTH_FACTOR = 5  # a unit of Y already takes inputs of up to 10 from the network
TRIALS, PULSE_SAMPLES, WINDOW_SAMPLES = 100, 5, 10

IN_X = np.arange(RECORDED) < DRIVERS
OTHERS = ~np.eye(RECORDED, dtype=bool)
# Masks over [efferent, afferent].
X_TO_X = np.outer(IN_X, IN_X) & OTHERS
X_TO_Y = np.outer(~IN_X, IN_X)
Y_TO_X = np.outer(IN_X, ~IN_X)
Y_TO_Y = np.outer(~IN_X, ~IN_X) & OTHERS


def findings(seed: int) -> Iterator[Finding]:
    activity = _rest(RateNetwork(seed))
    found = causal_flow(activity, DIMENSION, neighbors=NEIGHBORS, seed=seed, statistic="flow")
    yield from _direction(activity, found)
    yield from _hierarchy(found.flow)
    yield from _robustness(seed, activity, found.flow)
    yield from _perturbation(seed, found)


def is_entrained(seed: int) -> bool:
    """Whether Y forgets a push. It is then a function of X's past, with no chaos of its own."""
    pushed, left_alone = RateNetwork(seed), RateNetwork(seed)
    pushed.perturb(DRIVERS, 0.001, 1)
    left_alone.run(1)
    return bool(np.abs(pushed.run(REST_SAMPLES) - left_alone.run(REST_SAMPLES))[-100:].max() < 1e-3)


def _rest(network: RateNetwork) -> np.ndarray:
    return network.run(REST_SAMPLES)[:, :RECORDED]


def _direction(activity: np.ndarray, found: FlowResult) -> Iterator[Finding]:
    flow, significant = found.flow, found.p_value <= ALPHA
    yield larger("2A", "Flow X→Y > Y→X", flow[X_TO_Y], flow[Y_TO_X])
    yield above("2A", "Share of X→Y that is significant", significant[X_TO_Y], 0.5)
    yield below("2A", "Share of Y→X that is significant", significant[Y_TO_X], 0.15)
    short, long = structure.flow_by_dimension(activity, [2, DIMENSION], neighbors=NEIGHBORS)
    yield larger("2A", "Flow X→Y at dimension 10 > at 2", long[X_TO_Y], short[X_TO_Y])
    relation = structure.classify_pairs(flow, found.p_value, ALPHA)
    reciprocal = relation == structure.Relation.RECIPROCAL
    independent = relation == structure.Relation.INDEPENDENT
    yield above("2B", "Share of pairs in X that are reciprocal", reciprocal[X_TO_X], 0.9)
    yield above("2C", "Share of pairs in Y that are independent", independent[Y_TO_Y], 0)


def _hierarchy(flow: np.ndarray) -> Iterator[Finding]:
    first = structure.principal_components(flow).scores[:, 0]
    gap = max(first[IN_X].min() - first[~IN_X].max(), first[~IN_X].min() - first[IN_X].max())
    yield above("2F", "Gap between X and Y on the first component", gap, 0)
    gini = structure.gini_coefficients(flow)
    yield larger("2F", "Gini coefficient of X > of Y", gini[IN_X], gini[~IN_X])


def _robustness(seed: int, activity: np.ndarray, flow: np.ndarray) -> Iterator[Finding]:
    """Noise enters Y alone, so X's rows cannot change and would flatter the correlation."""

    def likeness(network: RateNetwork) -> float:
        other = causal_flow(_rest(network), DIMENSION, neighbors=NEIGHBORS, surrogates=0).flow
        return pearson(flow[X_TO_Y | Y_TO_Y], other[X_TO_Y | Y_TO_Y])

    restarted = likeness(RateNetwork(seed, run_seed=1))
    yield above("3", "Another initial state: r with the first flow", restarted, 0.5)
    signal = activity[:, ~IN_X].std(axis=0).mean()
    for kind in ("private", "shared"):
        for snr_db in (10, 0, -5, -10):
            r = likeness(RateNetwork(seed, **{f"{kind}_noise": signal / 10 ** (snr_db / 10)}))
            yield above("3C", f"{kind.title()} noise, {snr_db} dB: r with noiseless flow", r, 0.5)


def _perturbation(seed: int, found: FlowResult) -> Iterator[Finding]:
    rng = np.random.default_rng(seed)
    by_strength = [_effects(seed, strength, rng) for strength in STRENGTHS]
    for name, pairs in {"X→X": X_TO_X, "X→Y": X_TO_Y, "Y→Y": Y_TO_Y}.items():
        means = tuple(ks[pairs].mean() for ks, _ in by_strength)
        yield Finding("4C", f"KS {name} grows with strength", means, all(np.diff(means) > 0))
    upstream = tuple(ks[Y_TO_X].mean() for ks, _ in by_strength)
    yield Finding("4C", "KS Y→X varies by under 0.02", upstream, np.ptp(upstream) < 0.02)
    rejected = [p_value[Y_TO_X] <= ALPHA for _, p_value in by_strength]
    yield below("4C", "Share of significant effects Y→X", rejected, 0.15)

    ks, _ = by_strength[-1]
    r = np.array([pearson(found.flow[OTHERS[j], j], ks[OTHERS[j], j]) for j in range(RECORDED)])
    yield above("4D", "r of flow with KS, sites in X", r[IN_X], 0)
    yield above("4D", "r of flow with KS, sites in Y", r[~IN_X], 0)
    yield above("4D", "r of flow with KS, all pairs", pearson(found.flow[OTHERS], ks[OTHERS]), 0)
    linked = found.p_value <= ALPHA
    claim = "KS where flow is significant > elsewhere"
    yield larger("4E", claim, ks[OTHERS & linked], ks[OTHERS & ~linked])


def _effects(seed: int, strength: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """KS and its p-value, `[efferent, site]`."""
    effects = []
    for site in range(RECORDED):
        # Every site and strength has its own course of X, or Y→X would be equal by construction.
        network = RateNetwork(seed, run_seed=int(rng.integers(2, 2**31)))
        push = strength if IN_X[site] else Y_STRENGTH_FACTOR * strength
        before, after = [], []
        # The pauses vary by one turn of the attractor, so that pulses fall on every phase of it.
        for pause in rng.integers(30, 60, TRIALS):
            before.append(network.run(pause)[-WINDOW_SAMPLES:, :RECORDED])
            network.perturb(site, push, PULSE_SAMPLES)
            after.append(network.run(WINDOW_SAMPLES)[:, :RECORDED])
        effects.append(continuous_effect(before, after, swaps=99, seed=seed))
    return np.transpose([e.ks for e in effects]), np.transpose([e.p_value for e in effects])
