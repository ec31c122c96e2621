"""Simulated cortex under an electrode array: it spikes, and it answers current and light."""

import copy

import numpy as np
from numpy.typing import NDArray

from sim_hardware.electrodes import Electrodes, implant, tile, utah_positions_um
from sim_hardware.networks.clustered import PAPER_CLUSTERS, wire_hub_network, wire_paper_network
from sim_hardware.networks.schedule import Excitable, Stimulus, check_sizes
from sim_hardware.networks.spiking import STEP_S, Circuit, SpikingNetwork

_SETTLING_S = 2.0
_PAPER_CHANNELS_PER_CLUSTER = 10

# A dose raises the drive of the site's cluster: by 10 % at 1, and never by more than 17 %.
# Much more would exhaust an adapting cluster during the train, and leave less effect after it.
_SATURATED_GAIN = 0.17
# A small push already ignites a cluster, so the curve starts as the square of the dose.
_HALF_SATURATING_SQUARE = 0.7


class Tissue(Excitable):
    """A spiking network as its electrodes see it. Each channel is a site.

    `cluster_of_channel` and `cluster_links[follower, hub]` are the ground truth.
    """

    step_ticks = round(STEP_S * Excitable.ticks_per_second)

    def __init__(
        self, network: SpikingNetwork, electrodes: Electrodes, *, responsive: bool = True
    ) -> None:
        super().__init__(responsive)
        channel_count, units = electrodes.neurons.shape
        self.channels = self.sites = tuple(str(number) for number in range(1, channel_count + 1))
        self.positions_um = electrodes.positions_um
        self.cluster_of_channel = network.circuit.cluster[electrodes.neurons[:, 0]]
        self.cluster_links = network.circuit.links
        self._network = network

        size = len(network.circuit.cluster)
        self._channel_of_neuron = np.full(size, -1, np.int32)
        self._channel_of_neuron[electrodes.neurons] = np.arange(channel_count)[:, None]
        self._recorded = self._channel_of_neuron >= 0
        # Each unit has its own tick within the step, so no channel spikes twice on one tick.
        self._tick_in_step = np.zeros(size, np.int64)
        self._tick_in_step[electrodes.neurons] = np.arange(units) * self.step_ticks // units

        network.run(round(_SETTLING_S / STEP_S), network.circuit.drive_mv_per_s, self._recorded)

    def fork(self) -> "Tissue":
        """An independent copy, from which to follow another future of this moment."""
        twin = copy.copy(self)
        twin._network, twin._stimuli = self._network.fork(), self._stimuli.copy()
        return twin

    def advance(self, until_tick: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """Run to `until_tick`; return the tick and channel index of each spike, in time order."""
        tick_parts, channel_parts = [], []
        for step, stop_step, running in self._stretches(until_tick):
            steps, neurons = self._network.run(
                stop_step - step, self._drive_mv_per_s(running), self._recorded
            )
            tick_parts.append((step + steps) * self.step_ticks + self._tick_in_step[neurons])
            channel_parts.append(self._channel_of_neuron[neurons])
        ticks = np.concatenate(tick_parts)
        order = np.argsort(ticks, kind="stable")
        return ticks[order], np.concatenate(channel_parts)[order]

    def illuminate(
        self, channel_index: int, onset_tick: int, duration_ticks: int, *, power_mw: float
    ) -> None:
        """Schedule a pulse of excitatory light. Callers may give these arguments by name."""
        super().illuminate(channel_index, onset_tick, duration_ticks, power_mw=power_mw)

    def _drive_mv_per_s(self, running: list[Stimulus]) -> NDArray[np.float32]:
        circuit = self._network.circuit
        if not running:
            return circuit.drive_mv_per_s
        dose = np.zeros(len(circuit.cluster))
        for stimulus in running:
            cluster = self.cluster_of_channel[stimulus.site_index]
            dose[circuit.excitatory_neurons(cluster)] += stimulus.dose
        gain = _SATURATED_GAIN * dose**2 / (dose**2 + _HALF_SATURATING_SQUARE)
        return (circuit.drive_mv_per_s * (1 + gain)).astype(np.float32)


def build_tissue(
    model: str, seed: int, *, responsive: bool = True, run_seed: int | None = None
) -> Tissue:
    """Build the `utah` or the `paper` model.

    `seed` fixes the wiring, the electrodes and the initial state; each `run_seed` starts the same
    array from another state. Stimulation does nothing to an array that is not `responsive`.
    """
    if model not in TISSUES:
        raise ValueError(f"no tissue model is called {model!r}: use {' or '.join(TISSUES)}")
    check_sizes(seed=seed, run_seed=run_seed or 0)
    circuit, electrodes = TISSUES[model](np.random.default_rng(seed))
    start = np.random.SeedSequence(seed, spawn_key=(0,) if run_seed is None else (1, run_seed))
    network = SpikingNetwork(circuit, np.random.default_rng(start))
    return Tissue(network, electrodes, responsive=responsive)


def _grow_paper(rng: np.random.Generator) -> tuple[Circuit, Electrodes]:
    circuit = wire_paper_network(rng)
    cluster_of_channel = np.repeat(np.arange(PAPER_CLUSTERS), _PAPER_CHANNELS_PER_CLUSTER)
    return circuit, implant(circuit, cluster_of_channel, None, rng)


def _grow_utah(rng: np.random.Generator) -> tuple[Circuit, Electrodes]:
    positions_um = utah_positions_um()
    cluster_of_channel = tile(positions_um, rows=3, columns=4)
    centres_um = np.array(
        [positions_um[cluster_of_channel == each].mean(0) for each in np.unique(cluster_of_channel)]
    )
    circuit = wire_hub_network(centres_um, rng)
    return circuit, implant(circuit, cluster_of_channel, positions_um, rng)


TISSUES = {"utah": _grow_utah, "paper": _grow_paper}
