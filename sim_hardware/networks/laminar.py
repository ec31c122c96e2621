"""A laminar probe: power-law LFP, with gamma bursts in its upper half and beta in its lower."""

import math
from functools import partial

import numpy as np
from numba import njit
from numpy.typing import NDArray

from sim_hardware.networks.stepped import ExcitableModel, saturating

_CONTACTS, _PER_LAYER, _PITCH_UM = 8, 4, 200.0
#: White noise through a leaky integrator falls as 1/f² above its knee.
_NOISE_UV, _KNEE_HZ = 50.0, 1.0
_NOISE_KEPT = math.exp(-2 * math.pi * _KNEE_HZ / 1000)

# Each is [upper layer, lower layer]; a pair of values is a range, drawn from for each burst.
_EVENTS_HZ = np.array([1.5, 0.7])
_LENGTH_MS = np.array([[80.0, 100.0], [250.0, 400.0]])
_FREQUENCY_HZ = np.array([[50.0, 70.0], [15.0, 25.0]])
_AMPLITUDE_UV = np.array([[30.0, 45.0], [70.0, 100.0]])
_PAUSE_MS = 100

_RESTING_HZ, _DRIVEN_HZ, _DRIVE_LAG_MS = 10.0, 60.0, 15
#: Where bursts follow, one begins when a layer's spikes of about the last 30 ms reach a count.
_VOLLEY_HZ, _VOLLEY_MS, _COUNT_MS, _IGNITING_COUNT = 80.0, 60, 30.0, 5.5
#: A stimulus excites its layer. That outlasts it, and raises the rates of spikes and of events.
_RISE_MS, _DECAY_MS, _EXCITED_HZ, _EXCITED_EVENTS = 50.0, 500.0, 25.0, 12.0

_LAYER_STATE = np.dtype(
    [
        (name, float)
        for name in ("age", "length", "hz", "phase", "uv", "volley", "count", "excitation")
    ]
)


class LaminarProbe(ExcitableModel):
    """Eight contacts, each with one unit and LFP at 1 kHz. The layers do not interact.

    With `bursts_lead`, bursts come at random and raise their layer's firing. Without, volleys
    of spikes come at random and set off the bursts.
    """

    channels = sites = tuple(str(number) for number in range(1, _CONTACTS + 1))
    lfp_channels = channels
    lfp_ticks_per_sample = ExcitableModel.step_ticks
    positions_um = np.column_stack([np.zeros(_CONTACTS), _PITCH_UM * np.arange(_CONTACTS)])

    def __init__(self, seed: int, *, responsive: bool = True, bursts_lead: bool = True) -> None:
        from scipy.signal import lfilter  # slow to import, and no other model needs it

        super().__init__(responsive)
        self._bursts_lead = bursts_lead
        self._chance, self._noise = np.random.default_rng(seed).spawn(2)
        self._layers = np.zeros(2, _LAYER_STATE)
        self._layers["length"], self._layers["age"] = 1, 1 + _DRIVE_LAG_MS
        self._noise_state = self._noise.normal(0, _NOISE_UV, (1, _CONTACTS))
        self._low_pass = partial(lfilter, [1], [1, -_NOISE_KEPT])
        self._lfp = 0, np.empty((0, _CONTACTS), np.float32)
        #: The ground truth so far: the layer, first tick and stop tick of each burst.
        self.bursts: list[tuple[int, int, int]] = []

    def last_lfp(self) -> tuple[int, NDArray[np.float32]]:
        return self._lfp

    def _run(self, first_step: int, dose: NDArray[np.float64]) -> NDArray[np.bool_]:
        drive = saturating(dose)
        chance = self._chance.random((len(drive), 2, _PER_LAYER + 5))
        fired, waves, begun_ms = _simulate(self._layers, self._bursts_lead, drive, chance)
        microvolts = np.repeat(waves, _PER_LAYER, axis=1)
        if len(drive):
            white = self._noise.normal(0, _NOISE_UV * math.sqrt(1 - _NOISE_KEPT**2), drive.shape)
            noise, self._noise_state = self._low_pass(white, 0, self._noise_state)
            microvolts += noise
        self._lfp = first_step * self.step_ticks, microvolts.astype(np.float32)
        for step, layer in np.argwhere(begun_ms).tolist():
            tick = (first_step + step) * self.step_ticks
            self.bursts.append((layer, tick, tick + int(begun_ms[step, layer]) * self.step_ticks))
        return fired


@njit(cache=True)
def _simulate(
    layers: np.ndarray, bursts_lead: bool, drive: NDArray[np.float64], chance: NDArray[np.float64]
) -> tuple[NDArray[np.bool_], NDArray[np.float64], NDArray[np.float64]]:
    """Spikes by contact; then by layer, the bursts' voltage and the length of any that begins."""
    fired = np.zeros(drive.shape, np.bool_)
    waves, begun_ms = np.zeros((len(drive), 2)), np.zeros((len(drive), 2))
    for step in range(len(drive)):
        for layer in range(2):
            state, draws = layers[layer], chance[step, layer]
            is_ready = state["age"] >= state["length"] + _PAUSE_MS
            events_hz = _EVENTS_HZ[layer] * (1 + _EXCITED_EVENTS * state["excitation"])
            has_event = is_ready and draws[_PER_LAYER] < events_hz / 1000
            rate_hz = _RESTING_HZ + _EXCITED_HZ * state["excitation"]
            if bursts_lead:
                ignites = has_event
                rate_hz += _DRIVEN_HZ * _envelope(state["age"] - _DRIVE_LAG_MS, state["length"])
            else:
                ignites = is_ready and state["count"] >= _IGNITING_COUNT
                state["volley"] = _VOLLEY_MS if has_event else state["volley"] - 1
                rate_hz += _VOLLEY_HZ * (state["volley"] > 0)

            state["count"] *= 1 - 1 / _COUNT_MS
            state["excitation"] *= 1 - 1 / _DECAY_MS
            for unit in range(_PER_LAYER):
                contact = layer * _PER_LAYER + unit
                fired[step, contact] = draws[unit] < rate_hz / 1000
                state["count"] += fired[step, contact]
                state["excitation"] += drive[step, contact] * (1 - state["excitation"]) / _RISE_MS

            if ignites:
                state["age"] = 0
                state["length"] = begun_ms[step, layer] = _between(_LENGTH_MS[layer], draws[-4])
                state["hz"] = _between(_FREQUENCY_HZ[layer], draws[-3])
                state["uv"] = _between(_AMPLITUDE_UV[layer], draws[-2])
                state["phase"] = draws[-1]
            wave = math.sin(2 * math.pi * (state["phase"] + state["hz"] * state["age"] / 1000))
            waves[step, layer] = state["uv"] * _envelope(state["age"], state["length"]) * wave
            state["age"] += 1
    return fired, waves, begun_ms


@njit(cache=True)
def _envelope(age_ms: float, length_ms: float) -> float:
    return math.sin(math.pi * age_ms / length_ms) if 0 <= age_ms < length_ms else 0.0


@njit(cache=True)
def _between(ends: NDArray[np.float64], share: float) -> float:
    return ends[0] + share * (ends[1] - ends[0])
