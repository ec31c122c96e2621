"""Which sites are truly best: a sweep that no animal could be given.

The tissue rests, and every few seconds each site is tried on its own copy of that moment, so no
site tires. Sites that are plainly weak drop out early.

Run as a module, it reads what to sweep as JSON and prints each site's effect.
"""

import json
import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.device import Faults
from sim_hardware.dirt import Dirt, usual_hz
from sim_hardware.models import build_model

Matrix = NDArray[np.float64]
#: A site that has had this many trials goes on only with this share of the best effect.
_STAGES = {30: 0.5, 120: 0.75, 500: np.inf}
_LEVELS = np.arange(4)
_REST_TICKS, _BEFORE_GAP_TICKS = 45_000, 300


@dataclass(frozen=True)
class TrialShape:
    """By default, the paper's train and windows."""

    train_ticks: int = 3600
    gap_ticks: int = 120
    bin_ticks: int = 210
    bins: int = 28
    #: The arguments of a model's `stimulate`, or of its `illuminate`.
    strength: dict[str, float] = field(
        default_factory=lambda: {"amplitude_ua": 15, "phase_width_us": 200, "frequency_hz": 200}
    )

    @property
    def window_ticks(self) -> int:
        return self.bins * self.bin_ticks

    def deliver(self, tissue: Any, site: int, onset_tick: int) -> None:
        give = tissue.illuminate if "power_mw" in self.strength else tissue.stimulate
        give(site, onset_tick, self.train_ticks, **self.strength)

    def count(self, ticks: np.ndarray, channels: np.ndarray, start: int, n: int) -> np.ndarray:
        """`[level, channel]`: how many of a window's bins hold more spikes than the level."""
        first, last = np.searchsorted(ticks, [start, start + self.window_ticks])
        cells = (ticks[first:last] - start) // self.bin_ticks * n + channels[first:last]
        counts = np.bincount(cells, minlength=self.bins * n).reshape(self.bins, n)
        return (counts > _LEVELS[:, None, None]).sum(axis=1)


@dataclass(frozen=True)
class Sweep:
    """Each window is as `TrialShape.count` gives it."""

    #: `[moment, level, channel]`
    before: np.ndarray
    sham: np.ndarray
    #: `[site, moment, level, channel]`, for the first `trials[site]` moments.
    after: np.ndarray
    trials: np.ndarray

    def ks(self, bins: int) -> Matrix:
        """`[site, channel]`, against the same moments: the tissue's state may swing slowly."""
        trials = np.maximum(self.trials, 1)
        idle = (self.before.cumsum(axis=0) + self.sham.cumsum(axis=0))[trials - 1] / 2
        change = (self.after.sum(axis=1) - idle) / trials[:, None, None]
        return np.asarray(np.abs(change).max(axis=1) / bins)


def sweep(tissue: Any, shape: TrialShape, worth: Matrix, dirt: Dirt | None = None) -> Sweep:
    """`worth[site, channel]` weighs the effects. A site whose row is all 0 is not tried."""
    n, most = len(tissue.channels), max(_STAGES)
    # All the electrodes of a `utah` cluster are one site, which is simulated once.
    same = getattr(tissue, "cluster_of_channel", np.arange(n))
    before, sham = np.zeros((2, most, len(_LEVELS), n), np.min_scalar_type(shape.bins))
    after, trials = np.zeros((n, *before.shape), before.dtype), np.zeros(n, int)
    running, recorder = worth.any(axis=1), _Recorder(shape, dirt)
    for moment in range(most):
        stop_tick = tissue.now_tick + max(_REST_TICKS, 2 * shape.window_ticks)
        start_tick = stop_tick - _BEFORE_GAP_TICKS - shape.window_ticks
        before[moment] = recorder.window(tissue, start_tick, stop_tick)
        sham[moment] = recorder.trial(tissue, None)
        for group in np.unique(same[running]):
            after[same == group, moment] = recorder.trial(tissue, int((same == group).argmax()))
            trials[same == group] += 1
        if (done := moment + 1) in _STAGES:
            effects = Sweep(before[:done], sham[:done], after, trials).ks(shape.bins) * worth
            found = effects.sum(axis=1)
            best = found[running].max()
            running &= found >= best - (1 - _STAGES[done]) * (abs(best) or 1)
    return Sweep(before, sham, after, trials)


def lasting_dirt(faults: Faults, model: str, seed: int) -> Dirt | None:
    """Of a rig's faults, only uneven rates change what a sound channel shows of a response."""
    if not faults.uneven_rates:
        return None
    spare = build_model(model, seed)
    return Dirt(Faults(uneven_rates=True), usual_hz(spare), spare.ticks_per_second, seed)


class _Recorder:
    """Dirt needs time to run on, so it is given the copies one after another."""

    def __init__(self, shape: TrialShape, dirt: Dirt | None) -> None:
        self._shape, self._dirt, self._tick = shape, dirt, 0

    def trial(self, tissue: Any, site: int | None) -> np.ndarray:
        shape, twin = self._shape, tissue.fork()
        if site is not None:
            shape.deliver(twin, site, twin.now_tick)
        start_tick = twin.now_tick + shape.train_ticks + shape.gap_ticks
        return self.window(twin, start_tick, start_tick + shape.window_ticks)

    def window(self, tissue: Any, start_tick: int, until_tick: int) -> np.ndarray:
        shift, until_tick = (
            self._tick - tissue.now_tick,
            until_tick + -until_tick % tissue.step_ticks,
        )
        ticks, channels = tissue.advance(until_tick)
        ticks, self._tick = ticks + shift, until_tick + shift
        if self._dirt:
            ticks, channels = self._dirt.spoil(ticks, channels, self._tick)
        return self._shape.count(ticks, channels, start_tick + shift, len(tissue.channels))


def main() -> None:
    order = json.load(sys.stdin)
    model, seed, shape = order["model"], order["seed"], TrialShape(**order["shape"])
    tissue, worth = build_model(model, seed), np.array(order["worth"])
    if not hasattr(tissue, "fork"):
        sys.exit(f"the model {model} cannot be swept")
    found = sweep(tissue, shape, worth, lasting_dirt(Faults(**order["faults"]), model, seed))
    effects = (found.ks(shape.bins) * worth).sum(axis=1)
    json.dump({"effects": effects.tolist(), "trials": found.trials.tolist()}, sys.stdout)


if __name__ == "__main__":
    main()
