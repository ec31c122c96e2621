"""A sheet of neurons under an array, grown from a few traits."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from sim_hardware.families.dynamics import Network

Matrix = NDArray[np.float64]
_NEURONS_PER_ELECTRODE = 6
_SYNAPSES = 24
_INHIBITORY_SHARE = 0.2


@dataclass(frozen=True)
class Traits:
    """Lengths are in electrode pitches. A `spread` is the deviation of a natural logarithm."""

    rate_hz: float
    rate_spread: float
    #: The spikes that one excitatory spike adds, and one inhibitory spike takes away.
    excitation: float
    inhibition: float
    excitation_s: float
    inhibition_s: float
    excitation_reach: float
    inhibition_reach: float
    #: Of the neurons' total output, and how far neighbours share it.
    output_spread: float
    output_patch: float
    #: The hidden drive's standard deviation, as a share of the spontaneous rate.
    drive: float
    drive_s: float
    #: Of the share of its current that each electrode passes to the tissue.
    coupling_spread: float
    current_reach: float
    #: What the reference train adds to a neuron at the tip of a median electrode.
    evoked_hz: float
    #: The excitation that a neuron ignores, in standard deviations of what it gets at rest.
    threshold: float = 0.0
    depletion: float = 0.0
    recovery_s: float = 1.0
    #: The share of electrodes that lie on a bundle of axons from elsewhere.
    axon_share: float = 0.0
    #: From 0 to 1: how far the electrodes that look best at rest are the worst coupled.
    deceit: float = 0.0
    #: What each train takes from its site's effect, which returns in `fatigue_s`.
    fatigue: float = 0.0
    fatigue_s: float = 30.0
    #: The depth of a slow swing in every site's effect.
    drift: float = 0.0
    drift_s: float = 1200.0
    #: The share of electrodes whose scar lets only a tenth of the current through.
    scarred_share: float = 0.0
    #: The most that a site's trains may fail, as a share. Each site draws its own, from 0 to this.
    failure: float = 0.0


@dataclass(frozen=True)
class Anatomy:
    traits: Traits
    positions_um: Matrix
    network: Network
    #: `[site, neuron]`: the rate that the reference train adds.
    recruitment_hz: Matrix
    #: Each site's chance that a train does nothing.
    failures: Matrix


def grow(traits: Traits, positions_um: Matrix, rng: np.random.Generator) -> Anatomy:
    pitch_um = np.sort(cdist(positions_um, positions_um), axis=1)[:, 1].min()
    electrodes = positions_um / pitch_um
    home = np.repeat(np.arange(len(electrodes)), _NEURONS_PER_ELECTRODE)
    places = electrodes[home] + rng.uniform(-0.5, 0.5, (len(home), 2))
    to_tip = cdist(electrodes, places)
    # Each electrode hears the two to five neurons that are nearest to it.
    nearness = to_tip[home, np.arange(len(home))].reshape(len(electrodes), -1).argsort().argsort()
    heard = (nearness < rng.integers(2, 6, (len(electrodes), 1))).ravel()
    network = _wire(traits, places, np.where(heard, home, -1), rng)

    coupling = _lognormal(traits.coupling_spread, len(electrodes), rng)
    if traits.deceit:
        output = network.weights.sum(axis=1) * network.excitatory
        looks = np.bincount(home, heard * output) / np.bincount(home, heard)
        coupling *= (np.median(looks) / np.maximum(looks, 0.3 * np.median(looks))) ** (
            2 * traits.deceit
        )
    if traits.scarred_share:
        coupling[rng.random(len(coupling)) < traits.scarred_share] *= 0.1
    # The current that excites a neuron grows with the square of its distance (Stoney 1968).
    recruited = coupling[:, None] / (1 + (to_tip / traits.current_reach) ** 2) ** 2
    for site in rng.permutation(len(electrodes))[: round(traits.axon_share * len(electrodes))]:
        from_origin = np.linalg.norm(places - rng.choice(places), axis=1)
        in_bundle = (from_origin < rng.uniform(1, 2.5)) & (rng.random(len(places)) < 0.5)
        recruited[site] += in_bundle * rng.uniform(0.5, 2)
    failures = traits.failure * rng.random(len(electrodes))
    return Anatomy(traits, positions_um, network, traits.evoked_hz * recruited, failures)


def _wire(
    traits: Traits, places: Matrix, channel: NDArray[np.intp], rng: np.random.Generator
) -> Network:
    n, apart = len(places), cdist(places, places)
    excitatory = rng.random(n) >= _INHIBITORY_SHARE
    reach = np.where(excitatory, traits.excitation_reach, traits.inhibition_reach)
    # Adding Gumbel noise to log odds and taking the largest draws without replacement.
    odds = rng.gumbel(size=(n, n)) - apart / reach[:, None]
    np.fill_diagonal(odds, -np.inf)
    targets = np.argsort(-odds, axis=1)[:, :_SYNAPSES]

    patches = np.exp(-((apart / traits.output_patch) ** 2)) @ rng.standard_normal(n)
    output = np.exp(traits.output_spread * (patches - patches.mean()) / patches.std())
    weights = output[:, None] * _lognormal(0.8, targets.shape, rng)
    # Scaled by the fastest growing pattern, so that `excitation` below 1 cannot run away.
    among = np.zeros((n, n))
    np.put_along_axis(among, targets, weights * excitatory[:, None], axis=1)
    weights[excitatory] *= traits.excitation / _growth(among)
    weights[~excitatory] /= output[~excitatory, None]
    weights[~excitatory] *= traits.inhibition / weights[~excitatory].sum(axis=1).mean()

    spontaneous_hz = traits.rate_hz * _lognormal(traits.rate_spread, n, rng)
    # Campbell's theorem, for spikes that decay exponentially.
    input_variance = (spontaneous_hz * excitatory) @ (weights**2).sum(axis=1) / n
    input_variance /= 2 * traits.excitation_s
    return Network(
        spontaneous_hz=spontaneous_hz.astype(np.float32),
        drive_load=(traits.drive * spontaneous_hz * rng.uniform(0.3, 1.7, n)).astype(np.float32),
        drive_s=traits.drive_s,
        excitatory=excitatory,
        targets=targets.astype(np.uint16),
        weights=weights.astype(np.float32),
        excitation_s=traits.excitation_s,
        inhibition_s=traits.inhibition_s,
        threshold_hz=traits.threshold * float(np.sqrt(input_variance)),
        depletion=traits.depletion,
        recovery_s=traits.recovery_s,
        channel=channel.astype(np.int32),
    )


def _growth(weights: Matrix) -> float:
    """The largest eigenvalue of non-negative weights, by power iteration."""
    pattern = np.ones(len(weights))
    for _ in range(60):
        pattern = (pattern / pattern.sum()) @ weights
    return float(pattern.sum())


def _lognormal(spread: float, shape: int | tuple[int, ...], rng: np.random.Generator) -> Matrix:
    return np.exp(spread * rng.standard_normal(shape))
