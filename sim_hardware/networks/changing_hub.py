"""The eight neurons of Sheikhattar et al. (2018), whose hub moves from neuron 1 to neuron 5."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

NEURONS = 8
STEP_S = 0.001
#: The paper's neurons fire at 50 to 70 Hz.
PAPER_BASELINE_LOGIT = -2.59694
PAPER_CHANGE_S = (40.0, 80.0)

#: What a spike adds to its targets' logit at lags of 1 to 100 ms, for a link of weight 1.
_KERNEL = np.repeat([1.0, 0, 0, 2, 0, 0, 0, 0, 0, 1], 10) / math.sqrt(60)
_HUB_SIGNS = (1, -1, 1, -1, 1, -1, 1)
#: (afferent, efferent), numbered from 1 as in the paper.
_FIXED_LINKS = {(3, 7): 1, (6, 2): 1, (8, 6): -1}

# A dose of 1 is 15 µA in 200 µs phases at 200 Hz, or 3 mW of light, as in the other tissue.
_REFERENCE_TRAIN = 15.0 * 200.0 * 200.0
_REFERENCE_LIGHT_MW = 3.0
_SATURATED_LOGIT = 6.0


class _Stimulus(NamedTuple):
    neuron: int
    start_step: int
    stop_step: int
    logit: float


class ChangingHub:
    """Logistic point processes, one to a channel. A stimulus excites its own neuron only.

    The hub moves at an even pace over `change_s`; with None it stays at neuron 1.
    """

    ticks_per_second = 30_000
    step_ticks = round(STEP_S * ticks_per_second)
    channels = tuple(str(number) for number in range(1, NEURONS + 1))
    positions_um = None

    def __init__(
        self,
        seed: int,
        *,
        responsive: bool = True,
        change_s: tuple[float, float] | None = PAPER_CHANGE_S,
        baseline_logit: float = PAPER_BASELINE_LOGIT,
    ) -> None:
        self._rng = np.random.default_rng(seed)
        self._responsive, self._change_s, self._baseline = responsive, change_s, baseline_logit
        self._step = 0
        self._stimuli: list[_Stimulus] = []
        #: What past spikes will contribute, `[step % lags, afferent]`.
        self._pending = np.zeros((len(_KERNEL), NEURONS))

    @property
    def now_tick(self) -> int:
        return self._step * self.step_ticks

    def weights(self, time_s: float) -> NDArray[np.float64]:
        """The ground truth, `[efferent, afferent]`."""
        moved = self._moved(np.array(time_s))
        return (1 - moved) * _wiring(hub=1) + moved * _wiring(hub=5)

    def advance(self, until_tick: int) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """Run to `until_tick`; return the tick and channel index of each spike, in time order."""
        if until_tick < self.now_tick or until_tick % self.step_ticks:
            raise ValueError(
                f"cannot advance to tick {until_tick}: "
                f"give a multiple of {self.step_ticks}, no earlier than {self.now_tick}"
            )
        first, self._step = self._step, until_tick // self.step_ticks
        steps = np.arange(first, self._step)
        # A neuron fires with the logistic of its drive if the drive exceeds logistic noise.
        margin = self._baseline - self._rng.logistic(size=(len(steps), NEURONS))
        for neuron, start_step, stop_step, logit in self._stimuli:
            margin[max(start_step - first, 0) : max(stop_step - first, 0), neuron] += logit
        self._stimuli = [each for each in self._stimuli if each.stop_step > self._step]
        moved = self._moved(steps * STEP_S)
        fired = _run(margin, moved, _wiring(hub=1), _wiring(hub=5), _KERNEL, self._pending, first)
        rows, neurons = np.nonzero(fired)
        return steps[rows] * self.step_ticks, neurons.astype(np.int32)

    def stimulate(
        self,
        channel_index: int,
        onset_tick: int,
        duration_ticks: int,
        *,
        amplitude_ua: float,
        phase_width_us: float,
        frequency_hz: float,
    ) -> None:
        """Schedule a biphasic train. Its effect grows with the charge it moves per second."""
        dose = amplitude_ua * phase_width_us * frequency_hz / _REFERENCE_TRAIN
        self._schedule(channel_index, onset_tick, duration_ticks, dose)

    def illuminate(
        self, channel_index: int, onset_tick: int, duration_ticks: int, *, power_mw: float
    ) -> None:
        self._schedule(channel_index, onset_tick, duration_ticks, power_mw / _REFERENCE_LIGHT_MW)

    def cancel(self) -> None:
        """End all scheduled and running stimulation now."""
        self._stimuli.clear()

    def _schedule(self, neuron: int, onset_tick: int, duration_ticks: int, dose: float) -> None:
        if not 0 <= neuron < NEURONS:
            raise ValueError(f"no channel has index {neuron}: use 0 to {NEURONS - 1}")
        if not 0 <= dose < math.inf:
            raise ValueError(f"the dose is {dose}: give finite sizes, 0 or more")
        if onset_tick < self.now_tick:
            raise ValueError(f"onset tick {onset_tick} has passed: use {self.now_tick} or later")
        # Both round up: an effect never precedes its onset, and no brief pulse is lost.
        start_step = -(-onset_tick // self.step_ticks)
        stop_step = start_step - (-duration_ticks // self.step_ticks)
        if self._responsive:
            logit = _SATURATED_LOGIT * dose / (1 + dose)
            self._stimuli.append(_Stimulus(neuron, start_step, stop_step, logit))

    def _moved(self, time_s: NDArray[np.floating]) -> NDArray[np.float64]:
        if self._change_s is None:
            return np.zeros_like(time_s, dtype=np.float64)
        return np.interp(time_s, self._change_s, (0.0, 1.0))


def _wiring(hub: int) -> NDArray[np.float64]:
    weights = -np.eye(NEURONS)
    weights[np.arange(NEURONS) != hub - 1, hub - 1] = _HUB_SIGNS
    for (afferent, efferent), sign in _FIXED_LINKS.items():
        weights[efferent - 1, afferent - 1] = sign
    return weights


@njit(cache=True)
def _run(
    margin: NDArray[np.float64],
    moved: NDArray[np.float64],
    before: NDArray[np.float64],
    after: NDArray[np.float64],
    kernel: NDArray[np.float64],
    pending: NDArray[np.float64],
    first_step: int,
) -> NDArray[np.bool_]:
    steps, neurons = margin.shape
    lags = len(kernel)
    fired = np.zeros((steps, neurons), np.bool_)
    for step in range(steps):
        slot = (first_step + step) % lags
        for efferent in range(neurons):
            drive = margin[step, efferent]
            for afferent in range(neurons):
                old, new = before[efferent, afferent], after[efferent, afferent]
                drive += (old + moved[step] * (new - old)) * pending[slot, afferent]
            fired[step, efferent] = drive > 0
        for afferent in range(neurons):
            pending[slot, afferent] = 0.0
            if fired[step, afferent]:
                for lag in range(lags):
                    pending[(slot + 1 + lag) % lags, afferent] += kernel[lag]
    return fired
