"""A delayed-response task on the simulated hemispheres, as spikes and a table of trials."""

from typing import NamedTuple

import numpy as np

from estimators.spikes import Spikes
from sim_hardware.networks.hemispheres import Hemispheres

CUE_S, SILENCING_S, RECOVERY_S = 0.4, 0.4, 0.8


class TaskRun(NamedTuple):
    spikes: Spikes
    rest_ticks: tuple[int, int]
    #: For each trial: the end of its delay, the cue (-1 or 1), and the site that was lit, or "".
    time_s: np.ndarray
    choice: np.ndarray
    perturbation: np.ndarray


def run_task(model: Hemispheres, rest_s: float, trials_each: int) -> TaskRun:
    """A rest, then control trials and those with the left or both sides silenced, in turn."""
    rate = model.ticks_per_second
    parts = [model.advance(round(rest_s * rate))]
    rest_ticks = 0, model.now_tick
    perturbation = np.resize(["", "left", "both"], 3 * trials_each)
    choice = np.random.default_rng(0).choice([-1, 1], len(perturbation))
    ends = []
    for cue, site in zip(choice.tolist(), perturbation.tolist(), strict=True):
        model.cue(cue)
        parts.append(model.advance(model.now_tick + round(CUE_S * rate)))
        model.cue(0)
        if site:
            lit_ticks = round(SILENCING_S * rate)
            model.illuminate(model.sites.index(site), model.now_tick, lit_ticks, power_mw=3)
        parts.append(model.advance(model.now_tick + round((SILENCING_S + RECOVERY_S) * rate)))
        ends.append(model.now_tick)
    ticks, channels = (np.concatenate(each) for each in zip(*parts, strict=True))
    observed = np.array([[0, model.now_tick]])
    spikes = Spikes(ticks, channels, np.ones_like(channels), observed, len(model.channels), rate)
    return TaskRun(spikes, rest_ticks, np.array(ends) / rate, choice, perturbation)
