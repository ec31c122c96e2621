"""Families of tissue whose responses are written down, where the simulator's grow from wiring.

They share no mechanism with the simulated rig's, and reach further: a pause over the whole array,
a response that is over in 20 ms, one on a few channels of a nearly silent plate. Each channel
fires at random at a rate, which a shared drive scales and each train changes.
"""

import copy
import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal, special
from scipy.spatial.distance import cdist

from sim_hardware.electrodes import utah_positions_um
from sim_hardware.networks.schedule import Excitable

_STEP_S, _MOST_STEPS = 0.002, 1500
#: By the first word of a family's name. The others have a Utah array.
_LAYOUTS_UM = {
    "plate": 200.0 * np.column_stack(np.divmod(np.arange(60), 8)),
    "probe": 50.0 * np.column_stack(np.divmod(np.arange(64), 32)),
}


@dataclass(frozen=True)
class Script:
    """Matrices are `[site, channel]`."""

    rest_hz: np.ndarray
    #: Added during a train, from whose end it decays.
    evoked_hz: np.ndarray
    decay_s: float
    #: The share of the resting rate that a train takes away for about `pause_s`.
    pause: np.ndarray | None = None
    pause_s: float = 0.1
    #: Added at its height `late_s` after a train, for about half as long.
    late_hz: np.ndarray | None = None
    late_s: float = 0.1
    burst_hz: np.ndarray | None = None
    burst_s: float = 0.3
    #: Each site's chance of setting one off, unless the last began within `recovery_s`.
    burst_chance: np.ndarray | None = None
    bursts_per_s: float = 0.0
    recovery_s: float = 0.0


class _Array(NamedTuple):
    pitches: np.ndarray
    #: Each site's, as a column, with 1 for the best.
    coupling: np.ndarray
    #: How much each channel hears.
    gain: np.ndarray


def _long_pause(array: _Array, rng: np.random.Generator) -> Script:
    """Brief excitation, then silence (Butovas and Schwarz 2003). Sites differ in its reach."""
    pitches, coupling, gain = array
    return Script(
        rest_hz=rng.uniform(10, 30) * gain,
        evoked_hz=300 * coupling * np.exp(-pitches / 1.2) * gain,
        decay_s=0.006,
        pause=(2 * np.exp(-pitches / (rng.uniform(4, 9) * coupling))).clip(0, 1),
        pause_s=rng.uniform(0.08, 0.2),
    )


def _brief(array: _Array, rng: np.random.Generator) -> Script:
    pitches, coupling, gain = array
    near = np.exp(-pitches / rng.uniform(1, 3)) * rng.lognormal(0, 0.5, pitches.shape)
    evoked_hz = rng.uniform(200, 500) * coupling * near * gain
    return Script(rng.uniform(3, 12) * gain, evoked_hz, rng.uniform(0.008, 0.03))


def _plate_bursts(array: _Array, rng: np.random.Generator) -> Script:
    """Every burst is alike, whatever set it off."""
    pitches, coupling, gain = array
    return Script(
        rest_hz=rng.uniform(0.3, 2) * gain,
        evoked_hz=60 * coupling * np.exp(-pitches) * gain,
        decay_s=0.01,
        burst_hz=rng.uniform(60, 250) * gain,
        burst_s=rng.uniform(0.2, 0.5),
        burst_chance=0.98 / (1 + (rng.uniform(0.4, 0.8) / coupling[:, 0]) ** 4),
        bursts_per_s=rng.uniform(0.02, 0.1),
        recovery_s=rng.uniform(1, 2.5),
    )


def _plate_sparse(array: _Array, rng: np.random.Generator) -> Script:
    """Each site reaches its own few channels, wherever they are."""
    pitches, coupling, gain = array
    reached = rng.random(pitches.shape) < 0.05 + 0.3 * coupling
    evoked_hz = coupling * reached * rng.uniform(20, 150, pitches.shape) * gain**1.25
    return Script((0.5 * gain**2.5).clip(0, 20), evoked_hz.clip(0, 200), 0.04)


def _either_sign(array: _Array, rng: np.random.Generator) -> Script:
    """A site raises some channels and lowers others, at random."""
    pitches, coupling, gain = array
    rest_hz, near = rng.uniform(12, 30) * gain, np.exp(-pitches / rng.uniform(3, 8))
    change = rng.uniform(1.5, 3) * coupling * near * rng.normal(size=pitches.shape)
    return Script(rest_hz, rest_hz * change, 0.2)


def _rebound(array: _Array, rng: np.random.Generator) -> Script:
    """On fast channels, a pause and then a rebound, which nearly cancel in the mean rate."""
    pitches, coupling, gain = array
    rest_hz, pause_s = rng.uniform(25, 60) * gain, rng.uniform(0.05, 0.09)
    pause = (1.5 * coupling * np.exp(-pitches / rng.uniform(2, 5))).clip(0, 1)
    late_hz = rng.uniform(1, 3) * pause * rest_hz * rng.lognormal(0, 0.3, pitches.shape)
    return Script(rest_hz, 0 * pause, 1, pause, pause_s, late_hz, 2 * pause_s)


def _far_patch(array: _Array, rng: np.random.Generator) -> Script:
    """All sites look alike nearby. They differ in a late response on a patch elsewhere."""
    pitches, coupling, gain = array
    patches = np.exp(-((pitches[rng.permutation(len(gain))] / rng.uniform(1.5, 3)) ** 2))
    return Script(
        rest_hz=rng.uniform(4, 15) * gain,
        evoked_hz=rng.uniform(30, 80) * np.exp(-pitches) * gain,
        decay_s=0.03,
        late_hz=rng.uniform(80, 200) * coupling * patches * gain,
        late_s=rng.uniform(0.06, 0.12),
    )


def _plate_modules(array: _Array, rng: np.random.Generator) -> Script:
    """A few channels answer at once, and the site's module later, by another coupling."""
    pitches, coupling, gain = array
    module = pitches[rng.choice(len(gain), rng.integers(2, 5), replace=False)].argmin(axis=0)
    direct = rng.random(pitches.shape) < 0.3 * np.exp(-pitches / 3)
    recruited = (module[:, None] == module) * rng.permutation(coupling)
    return Script(
        rest_hz=rng.uniform(0.5, 3) * gain**2,
        evoked_hz=rng.uniform(100, 200) * np.sqrt(coupling) * direct,
        decay_s=0.015,
        late_hz=rng.uniform(40, 120) * recruited * gain,
        late_s=rng.uniform(0.08, 0.16),
        burst_hz=rng.uniform(30, 100) * gain,
        bursts_per_s=rng.uniform(0.05, 0.2),
        recovery_s=1,
    )


def _probe_layers(array: _Array, rng: np.random.Generator) -> Script:
    """Close contacts act alike. Those in one layer excite another, and all silence their own."""
    pitches, coupling, gain = array
    source, target = np.exp(-((pitches[rng.choice(len(gain), 2)] / rng.uniform(3, 7)) ** 2))
    drive = source[:, None] * coupling**0.3
    return Script(
        rest_hz=rng.uniform(5, 20) * gain,
        evoked_hz=rng.uniform(60, 150) * drive * target * gain,
        decay_s=rng.uniform(0.04, 0.1),
        pause=0.8 * coupling**0.3 * np.exp(-pitches / rng.uniform(2, 5)),
        pause_s=rng.uniform(0.08, 0.15),
    )


SCRIPTS = {
    "long-pause": _long_pause,
    "brief": _brief,
    "plate-bursts": _plate_bursts,
    "plate-sparse": _plate_sparse,
    "either-sign": _either_sign,
    "rebound": _rebound,
    "far-patch": _far_patch,
    # These two were written after the site search was, to test it on tissue that it had not met.
    "plate-modules": _plate_modules,
    "probe-layers": _probe_layers,
}


class _Train(NamedTuple):
    site: int
    onset_s: float
    offset_s: float
    strength: float


class Scripted(Excitable):
    """`seed`, `run_seed` and `day` are as in `build_family`."""

    step_ticks = round(_STEP_S * Excitable.ticks_per_second)

    def __init__(
        self, family: str, seed: int, *, responsive: bool = True, run_seed: int = 0, day: int = 0
    ) -> None:
        super().__init__(responsive)
        key = [zlib.crc32(family.encode()), seed]
        rng = np.random.default_rng(key)
        self.positions_um = _LAYOUTS_UM.get(family.split("-")[0], utah_positions_um())
        n, apart = len(self.positions_um), cdist(self.positions_um, self.positions_um)
        self.channels = self.sites = tuple(str(i + 1) for i in range(n))
        coupling = rng.lognormal(0, rng.uniform(0.4, 0.8), (n, 1))
        coupling /= coupling.max()
        if day:
            coupling *= np.random.default_rng([*key, 1, day]).lognormal(0, 0.15, (n, 1))
        array = _Array(apart / apart[apart > 0].min(), coupling, rng.lognormal(0, 0.6, n))
        self._drive_depth, self._drive_s = rng.uniform(0.1, 0.35), rng.uniform(0.1, 1.5)
        self._script = SCRIPTS[family](array, rng)
        self._rng, self._drive = np.random.default_rng([*key, 2, run_seed, day]), 0.0
        self._trains: list[_Train] = []
        #: When bursts are due to be set off, and when the last two began.
        self._sparks_s: list[float] = []
        self._bursts_s: list[float] = []

    def fork(self) -> "Scripted":
        twin = copy.copy(self)
        twin._rng = self._rng.spawn(1)[0]
        return twin

    def advance(self, until_tick: int) -> tuple[np.ndarray, np.ndarray]:
        parts, until = [(np.empty(0, np.int64), np.empty(0, np.int32))], self._step_at(until_tick)
        while self._step < until:
            steps = np.arange(self._step, min(until, self._step + _MOST_STEPS))
            hz = self._rates_hz(steps * _STEP_S)
            rows, channels = np.nonzero(self._rng.random(hz.shape, np.float32) < hz * _STEP_S)
            ticks = steps[rows] * self.step_ticks + self._rng.integers(
                self.step_ticks, size=len(rows)
            )
            order = np.argsort(ticks, kind="stable")
            parts.append((ticks[order], channels[order].astype(np.int32)))
            self._step += len(steps)
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _schedule(self, site_index: int, onset_tick: int, duration_ticks: int, dose: float) -> None:
        if not self._responsive:
            return
        onset_s, length_s = np.array([onset_tick, duration_ticks]) / self.ticks_per_second
        train = _Train(site_index, onset_s, onset_s + length_s, dose * self._rng.lognormal(0, 0.2))
        self._trains = [*self._trains, train]
        chance = self._script.burst_chance
        if chance is not None and self._rng.random() < chance[site_index]:
            self._sparks_s = [*self._sparks_s, onset_s + self._rng.uniform(0.02, 0.14)]

    def _rates_hz(self, times_s: np.ndarray) -> np.ndarray:
        script, keep = self._script, np.exp(-_STEP_S / self._drive_s)
        kicks = np.sqrt(1 - keep**2) * self._rng.normal(size=len(times_s))
        drive = signal.lfilter([1], [1, -keep], kicks, zi=[keep * self._drive])[0]
        self._drive = drive[-1]
        hz = np.outer(np.exp(self._drive_depth * drive), script.rest_hz)
        for site, onset_s, offset_s, strength in self._trains:
            begun = slice(np.searchsorted(times_s, onset_s), None)
            since_s = (times_s[begun, None] - offset_s).clip(0)
            if script.pause is not None:
                length_s = strength * script.pause_s * (1 + script.pause[site]) / 2
                hz[begun] *= 1 - script.pause[site] * special.expit((length_s - since_s) / 0.012)
            hz[begun] += strength * np.exp(-since_s / script.decay_s) * script.evoked_hz[site]
            if script.late_hz is not None:
                bump = np.exp(-((4 * (since_s / script.late_s - 1)) ** 2))
                hz[begun] += strength * bump * script.late_hz[site]
        self._trains = [each for each in self._trains if each.offset_s + 1 > times_s[-1]]
        for start_s in self._bursts_in(times_s):
            phase = (times_s - start_s) / script.burst_s
            envelope = -np.expm1(-15 * phase.clip(0)) * special.expit(6 * (1 - phase))
            hz += np.outer(envelope, script.burst_hz)
        return hz

    def _bursts_in(self, times_s: np.ndarray) -> list[float]:
        script, began = self._script, self._bursts_s.copy()
        own = times_s[self._rng.random(len(times_s)) < script.bursts_per_s * _STEP_S]
        for spark_s in sorted([*own, *(s for s in self._sparks_s if s <= times_s[-1])]):
            if not began or spark_s - began[-1] > script.recovery_s:
                began.append(spark_s)
        self._sparks_s, self._bursts_s = [s for s in self._sparks_s if s > times_s[-1]], began[-2:]
        return [start_s for start_s in began if start_s + 4 * script.burst_s > times_s[0]]
