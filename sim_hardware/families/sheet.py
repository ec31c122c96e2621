"""A grown sheet as the rig sees it: it spikes, and it answers current and light."""

import copy

import numpy as np
from numpy.typing import NDArray

from sim_hardware.families import dynamics
from sim_hardware.families.anatomy import Anatomy
from sim_hardware.networks.schedule import Excitable, Stimulus

_SETTLING_STEPS = 5000


class Sheet(Excitable):
    """Each channel is a site."""

    step_ticks = round(dynamics.STEP_S * Excitable.ticks_per_second)

    def __init__(self, anatomy: Anatomy, rng: np.random.Generator, responsive: bool) -> None:
        super().__init__(responsive)
        self.positions_um, self.traits = anatomy.positions_um, anatomy.traits
        self.channels = self.sites = tuple(str(i + 1) for i in range(len(self.positions_um)))
        self._anatomy, self._rng = anatomy, rng
        self._state = dynamics.initial_state(len(anatomy.network.channel), rng)
        self._drift_phase = rng.uniform(0, 2 * np.pi)
        self._fatigue, self._fatigue_tick = np.zeros(len(self.sites)), 0
        self._run(-_SETTLING_STEPS, 0, [])

    def fork(self) -> "Sheet":
        """An independent copy, from which to follow another future of this moment."""
        twin = copy.copy(self)
        twin._state = copy.deepcopy(self._state)
        twin._rng, twin._stimuli = self._rng.spawn(1)[0], self._stimuli.copy()
        return twin

    def advance(self, until_tick: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """Run to `until_tick`; return the tick and channel index of each spike, in time order."""
        parts = [self._run(*stretch) for stretch in self._stretches(until_tick)]
        steps, channels = map(np.concatenate, zip(*parts, strict=True))
        ticks = np.minimum((steps * self.step_ticks).astype(np.int64), until_tick - 1)
        order = np.argsort(ticks, kind="stable")
        return ticks[order], channels[order]

    def _schedule(self, site_index: int, onset_tick: int, duration_ticks: int, dose: float) -> None:
        traits, rate = self.traits, self.ticks_per_second
        rested_s = max(onset_tick - self._fatigue_tick, 0) / rate
        fatigue = self._fatigue * np.exp(-rested_s / traits.fatigue_s)
        here = np.arange(len(fatigue)) == site_index
        swing = np.sin(self._drift_phase + 2 * np.pi * onset_tick / rate / traits.drift_s)
        dose *= (1 - fatigue @ here) * (1 + traits.drift * swing)
        if traits.failure and self._rng.random() < self._anatomy.failures @ here:
            dose = 0.0
        super()._schedule(site_index, onset_tick, duration_ticks, dose)
        self._fatigue = fatigue + here * traits.fatigue * (1 - fatigue)
        self._fatigue_tick = onset_tick

    def _run(
        self, step: int, stop_step: int, running: list[Stimulus]
    ) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
        anatomy = self._anatomy
        evoked_hz = np.zeros(len(anatomy.network.channel), np.float32)
        for each in running:
            evoked_hz += each.dose * anatomy.recruitment_hz[each.site_index]
        return dynamics.run(
            anatomy.network, self._state, evoked_hz, step, stop_step - step, self._rng
        )
