"""The networks of Lepperød and Kording (2018), under one optical fibre."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sim_hardware.networks.alpha_neurons import AlphaNeurons, Circuit
from sim_hardware.networks.schedule import Scheduled

#: The paper states currents only. Here this power gives its 10 pA at the fibre's tip.
REFERENCE_POWER_MW = 2.0
TIP_CURRENT_PA = 10.0
#: The current follows the light by 1 ms, as in the authors' stored run.
LATENCY_STEPS = 10

FIBER_RADIUS_MM = 0.1
NUMERICAL_APERTURE = 0.37
REFRACTIVE_INDEX = 1.36
SCATTERING_PER_MM = 10.3
DEEPEST_MM = 0.175

EXCITATORY, INHIBITORY, LIT = 1000, 250, 800
#: The strength of inhibition relative to excitation, in each of the paper's models.
RELATIVE_INHIBITION = {1: 9.9, 2: 4.4, 3: 3.0}
_IN_DEGREE_SHARE = 0.1
_EXCITATORY_PA = 0.0896232
_WEIGHT_VARIANCE_PA2 = 0.5
_STRONGEST_PA = 0.918638
_DRIVE_HZ = 3694.26


class LitNetwork(Scheduled):
    """`light_pa` is each neuron's current at the reference power; `recorded` names some neurons."""

    step_ticks = 3
    reference_light_mw, latency_steps = REFERENCE_POWER_MW, LATENCY_STEPS
    sites = ("fiber",)
    positions_um = None

    def __init__(
        self,
        circuit: Circuit,
        light_pa: ArrayLike,
        recorded: dict[int, str],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(responsive=True)
        self.circuit = circuit
        self.light_pa = np.asarray(light_pa, np.float32)
        self.channels = tuple(recorded.values())
        #: The ground truth among the channels, `[efferent, afferent]`.
        self.weights_pa = circuit.weights_pa[np.ix_(list(recorded), list(recorded))]
        #: Of every neuron, recorded or not.
        self.spike_counts = np.zeros(len(self.light_pa), np.int64)
        self._channel_index = np.full(len(self.light_pa), -1, np.int32)
        self._channel_index[list(recorded)] = np.arange(len(recorded))
        self._neurons = AlphaNeurons(circuit, rng)

    def advance(self, until_tick: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """Run to `until_tick`; return the tick and channel index of each spike, in time order."""
        found = [
            self._neurons.run(stop_step, float(sum(each.dose for each in running)) * self.light_pa)
            for _, stop_step, running in self._stretches(until_tick)
        ]
        steps, neurons = np.concatenate(found, axis=1)
        self.spike_counts += np.bincount(neurons, minlength=len(self.spike_counts))
        indices = self._channel_index[neurons]
        return steps[indices >= 0] * self.step_ticks, indices[indices >= 0]


def three_neurons(seed: int, *, responsive: bool = True) -> LitNetwork:
    """The light reaches A and B alike, and only B drives C."""
    weights_pa = np.zeros((3, 3))
    weights_pa[2, 1] = 2.0
    circuit = Circuit(weights_pa, drive_hz=1000.0, drive_pa=0.3, noise_pa=(0.1, 1.1))
    light_pa = np.array([TIP_CURRENT_PA, TIP_CURRENT_PA, 0]) * responsive
    return LitNetwork(circuit, light_pa, dict(enumerate("ABC")), np.random.default_rng(seed))


def random_network(
    regime: int,
    seed: int,
    *,
    responsive: bool = True,
    recorded: Sequence[int] = (*range(50), *range(LIT, LIT + 50)),
) -> LitNetwork:
    """1,250 neurons, of which E1 to E800 lie in the cone of light. Channels are 50 of those and
    50 excitatory neurons outside it, unless `recorded` gives other indices.
    """
    rng, size = np.random.default_rng(seed), EXCITATORY + INHIBITORY
    weights_pa = np.zeros((size, size))
    for first, count, scale in (
        (0, EXCITATORY, 1),
        (EXCITATORY, INHIBITORY, -RELATIVE_INHIBITION[regime]),
    ):
        shape = size, round(_IN_DEGREE_SHARE * count)
        drawn_pa = math.copysign(1, scale) * _weights_pa(abs(scale) * _EXCITATORY_PA, shape, rng)
        afferents = first + rng.integers(count, size=shape)
        np.add.at(weights_pa, (np.arange(size)[:, None], afferents), drawn_pa)
    light_pa = np.zeros(size)
    light_pa[:LIT] = (
        responsive * TIP_CURRENT_PA * relative_intensity(rng.uniform(0, DEEPEST_MM, LIT))
    )
    names = {i: f"E{i + 1}" if i < EXCITATORY else f"I{i + 1 - EXCITATORY}" for i in recorded}
    return LitNetwork(Circuit(weights_pa, _DRIVE_HZ, _EXCITATORY_PA), light_pa, names, rng)


def relative_intensity(depth_mm: NDArray[np.float64]) -> NDArray[np.float64]:
    """What scattering and the spread of the cone leave of the light (Aravanis et al., 2007)."""
    apex_mm = FIBER_RADIUS_MM * math.sqrt((REFRACTIVE_INDEX / NUMERICAL_APERTURE) ** 2 - 1)
    return (apex_mm / (depth_mm + apex_mm)) ** 2 / (SCATTERING_PER_MM * depth_mm + 1)


def _weights_pa(
    mean_pa: float, shape: tuple[int, int], rng: np.random.Generator
) -> NDArray[np.float64]:
    """Lognormal, drawn again where too strong. The paper's lower bound is not applied: with it
    the network fires at up to ten times the paper's own rates.
    """
    log_variance = math.log(1 + _WEIGHT_VARIANCE_PA2 / mean_pa**2)
    location = math.log(mean_pa) - log_variance / 2
    weights_pa = np.full(shape, np.inf)
    while (again := weights_pa > _STRONGEST_PA).any():
        weights_pa[again] = rng.lognormal(location, math.sqrt(log_variance), again.sum())
    return weights_pa
