"""What a bad day does to the spikes of any model, between the tissue and the frames."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rig.device import Faults
from sim_hardware.models import Model

Events = tuple[NDArray[np.int64], NDArray[np.int32]]

_BANK = 32
#: The median and spread that put a tenth of the rates under 0.1 Hz and a tenth over 30 Hz.
_MEDIAN_HZ, _LOG_SPREAD, _FASTEST_HZ = 1.73, 2.23, 80.0
#: A channel that must fire faster echoes each spike up to twice, and gets the rest as background.
_ECHOES, _ECHO_S = 2, 0.02
_SHORT_SHARE, _SHORT_JITTER_S = 0.9, 0.00005
_KNOCK_JITTER_S = 0.0004


@dataclass(frozen=True)
class Mishap:
    kind: str
    start_tick: int
    stop_tick: int


class Dirt:
    """Give `spoil` a model's spikes in order. How they are cut up does not change the result.

    `mishaps` and `channels_by_fault` are the ground truth. `usual_hz` is each channel's own rate.
    """

    def __init__(
        self, faults: Faults, usual_hz: ArrayLike, ticks_per_second: int, seed: int
    ) -> None:
        self.faults, self._rate, self._seed = faults, ticks_per_second, seed
        usual = np.maximum(usual_hz, 0.1)
        self._n = n = len(usual)
        if faults.faulty_channels > n:
            raise ValueError(
                f"[simulator.faults] needs {faults.faulty_channels} channels, and the model has {n}"
            )
        # Each use has its own generator, so that adding a fault leaves the others as they were.
        rates = self._rng(0).lognormal(np.log(_MEDIAN_HZ), _LOG_SPREAD, n)
        self._hz = np.minimum(rates, _FASTEST_HZ) if faults.uneven_rates else usual
        self._gain = np.minimum(self._hz / usual, 1 + _ECHOES)
        self._background_hz = np.maximum(self._hz - self._gain * usual, 0)
        counts = {
            "dying": faults.dying_channels,
            "noisy": faults.noisy_channels,
            "changing": faults.changing_channels,
            "mains": faults.mains_channels,
            "shorted": 2 * faults.shorted_pairs,
        }
        chosen = np.split(self._rng(1).permutation(n), np.cumsum(list(counts.values())))
        self.channels_by_fault = dict(zip(counts, chosen, strict=False))
        self._noise_hz = self._rng(2).uniform(60, 150, n)
        self._partner = np.full(n, -1, np.int32)
        pairs = self.channels_by_fault["shorted"].reshape(-1, 2)
        self._partner[pairs] = pairs[:, ::-1]
        self.mishaps: list[Mishap] = []
        self._per_spike, self._per_train = self._rng(3), self._rng(4)
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self._drawn_s = 0

    @property
    def late_ticks(self) -> int:
        return self._ticks(self.faults.late_ms / 1000)

    def add_train(self, onset_tick: int, offset_tick: int) -> None:
        """A train as it was reported. Call this before its time is spoiled."""
        faults = self.faults
        if faults.artefact_ms or faults.late_ms:
            start = onset_tick + self.late_ticks
            stop = offset_tick + self.late_ticks + self._ticks(faults.artefact_ms / 1000)
            self._add_poisson(np.full(self._n, faults.artefact_hz), start, stop, self._per_train)

    def spoil(self, ticks: np.ndarray, indices: np.ndarray, until_tick: int) -> Events:
        """What is recorded up to `until_tick`, given the model's spikes since the last call."""
        while self._drawn_s * self._rate < until_tick:
            self._draw_second(self._drawn_s)
            self._drawn_s += 1
        self._add_neural(ticks, indices)
        ticks, indices = (np.concatenate(each) for each in zip(*self._waiting, strict=True))
        due = ticks < until_tick
        self._waiting = [(ticks[~due], indices[~due])]
        dead = np.isin(indices, self.channels_by_fault["dying"])
        due &= ~(dead & (ticks >= self._ticks(self.faults.failure_s)))
        first_tick = ticks.min(initial=until_tick)
        for each in self.mishaps:
            if each.kind == "drop-out" and each.stop_tick > first_tick:
                due &= (ticks < each.start_tick) | (ticks >= each.stop_tick)
        ticks, indices = np.divmod(np.unique(ticks[due] * self._n + indices[due]), self._n)
        return ticks, indices.astype(np.int32)

    def _add_neural(self, ticks: np.ndarray, indices: np.ndarray) -> None:
        luck = self._per_spike.random((len(ticks), 3 + _ECHOES))
        gain = self._gain[indices] * self._state(ticks)
        for copy in range(1 + _ECHOES):
            kept = luck[:, 0] < gain - copy
            delays = -np.log1p(-luck[kept, 2 + copy]) * _ECHO_S * self._rate * (copy > 0)
            self._add_shared(ticks[kept] + delays.astype(np.int64), indices[kept], luck[kept, 1])

    def _add_shared(self, ticks: np.ndarray, indices: np.ndarray, luck: np.ndarray) -> None:
        """Spikes that a shorted partner also sees."""
        leaks = (self._partner[indices] >= 0) & (luck < _SHORT_SHARE)
        delays = (luck[leaks] * 2 * _SHORT_JITTER_S * self._rate).astype(np.int64)
        self._waiting += [(ticks, indices), (ticks[leaks] + delays, self._partner[indices[leaks]])]

    def _draw_second(self, second: int) -> None:
        faults, start, stop = self.faults, second * self._rate, (second + 1) * self._rate
        rng = self._rng(5, second)
        self._add_poisson(self._background_hz * self._state(start), start, stop, rng)
        ticks, indices = self._waiting.pop()
        self._add_shared(ticks, indices, rng.random(len(ticks)))

        failed_hz = np.zeros(self._n)
        for kind, hz in (("noisy", self._noise_hz), ("changing", 9 * self._hz)):
            failed_hz[self.channels_by_fault[kind]] = hz[self.channels_by_fault[kind]]
        if (failed := max(start, self._ticks(faults.failure_s))) < stop:
            self._add_poisson(failed_hz, failed, stop, rng)
        cycles = start + (np.arange(faults.mains_hz) + 0.3) / faults.mains_hz * self._rate
        self._add_together(cycles, self.channels_by_fault["mains"], 0.3, rng)

        per_minute = {
            "knock": faults.knocks_per_minute,
            "bank knock": faults.bank_knocks_per_minute,
            "wild bins": faults.wild_bins_per_minute,
            "drop-out": faults.drop_outs_per_minute,
        }
        for number, (kind, rate) in enumerate(per_minute.items()):
            if rate and (rng := self._rng(6 + number, second)).random() < rate / 60:
                self._add_mishap(kind, int(rng.integers(start, stop)), rng)

    def _add_mishap(self, kind: str, start: int, rng: np.random.Generator) -> None:
        shortest_s, longest_s = (1, 10) if kind == "drop-out" else (0.05, 1)
        seconds = np.exp(rng.uniform(np.log(shortest_s), np.log(longest_s)))
        stop, channels = start + self._ticks(seconds), np.arange(self._n)
        self.mishaps.append(Mishap(kind, start, stop))
        if kind == "wild bins":
            hz = rng.uniform(500, 1000) * (channels == rng.integers(self._n))
            self._add_poisson(hz, start, stop, rng)
        elif kind != "drop-out":
            if kind == "bank knock":
                channels = channels[channels // _BANK == rng.integers(self._n) // _BANK]
            jolts = rng.uniform(start, stop, rng.poisson(rng.uniform(100, 200) * seconds))
            self._add_together(jolts, channels, rng.uniform(0.5, 0.9), rng)

    def _add_together(
        self, ticks: np.ndarray, channels: np.ndarray, share: float, rng: np.random.Generator
    ) -> None:
        event, which = np.nonzero(rng.random((len(ticks), len(channels))) < share)
        delays = rng.random(len(event)) * _KNOCK_JITTER_S * self._rate
        self._waiting.append(((ticks[event] + delays).astype(np.int64), channels[which]))

    def _add_poisson(self, hz: np.ndarray, start: int, stop: int, rng: np.random.Generator) -> None:
        indices = np.repeat(np.arange(self._n), rng.poisson(hz * (stop - start) / self._rate))
        self._waiting.append((rng.integers(start, stop, len(indices)), indices))

    def _state(self, ticks: ArrayLike) -> np.ndarray:
        change_s = self.faults.state_change_s
        return np.where(
            change_s is not None and np.asarray(ticks) >= change_s * self._rate, 1 / 3, 1
        )

    def _ticks(self, seconds: float) -> int:
        return round(seconds * self._rate)

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(97, *key)))


def usual_hz(spare: Model, seconds: int = 20) -> NDArray[np.float64]:
    """Each channel's rate, from a fresh copy of a model, which this uses up."""
    _, indices = spare.advance(seconds * spare.ticks_per_second)
    return np.bincount(indices, minlength=len(spare.channels)) / seconds
