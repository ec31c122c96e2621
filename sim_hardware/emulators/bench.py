"""Tissue in real time, with the cables that join a stimulator to it and to the amplifiers."""

import threading
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sim_hardware.tissue import Tissue

RATE_HZ = Tissue.ticks_per_second
#: The length of an output that nothing ends.
ENDLESS_TICKS = 3600 * RATE_HZ

_NOISE_UV = 8.0
_ARTEFACT_UV = 1500.0
_SLOW_WAVE_UV, _SLOW_WAVE_HZ = 100.0, 10.0
_SPIKE_UV = np.array([-30, -80, -130, -150, -140, -110, -70, -30, 0, 20, 35, 40, 35, 25, 15, 5])
_FALSE_SPIKE_TICKS = 150


@dataclass
class Output:
    """What a stimulator put out: light, a train of current, or a level on a digital line."""

    onset_tick: int
    offset_tick: int
    channel_index: int | None = None
    line: int | None = None
    power_mw: float = 0.0
    #: The signed µA and the µs of the first phase, the pause and the second phase.
    phases: Sequence[tuple[float, float]] = ()
    period_us: float = 0.0
    pulses: int = 1
    #: The channel that the cable really leads to. None: the circuit is open.
    reached_index: int | None = None


@dataclass(frozen=True)
class Stretch:
    """Samples `[start_tick, stop_tick)`, on the bench's clock."""

    start_tick: int
    stop_tick: int
    ticks: NDArray[np.int64]
    channel_indices: NDArray[np.int64]
    digital_words: NDArray[np.uint16]
    #: The trains of current that touch it.
    trains: list[Output]

    def artefacts(self) -> list[tuple[int, int]]:
        """The tick and channel index of what a vendor's detector takes for spikes in a train."""
        return [
            (tick, train.reached_index)
            for train in self.trains
            if train.reached_index is not None
            for tick in range(train.onset_tick, train.offset_tick, _FALSE_SPIKE_TICKS)
            if self.start_tick <= tick < self.stop_tick
        ]


class Bench:
    """`heard` lists the tissue's channels that are wired up. Its clock drifts, as any does."""

    def __init__(self, tissue: Tissue, heard: Sequence[int], drift_ppm: float = 40.0) -> None:
        self.n_channels = len(heard)
        self.outputs: list[Output] = []
        #: Faults of the wiring: where a stimulator's channel leads instead, or None for nowhere;
        #: how late everything comes out; and the digital lines that arrive upside down, as bits.
        self.miswired: dict[int, int | None] = {}
        self.late_s = 0.0
        self.inverted_lines = 0
        #: How long the amplifiers stay off their baseline after a train.
        self.recovery_s = 0.0
        self._tissue, self._heard = tissue, list(heard)
        self._index_of = np.full(len(tissue.channels), -1)
        self._index_of[self._heard] = np.arange(len(heard))
        self._ticks_per_second = RATE_HZ * (1 + drift_ppm / 1e6)
        self._lock = threading.Lock()
        self._taken_tick = tissue.now_tick
        self._spikes = np.empty((2, 0), np.int64)
        self._noise = np.random.default_rng(0).normal(0, _NOISE_UV, (9973, len(heard)))
        self._spike_tails = np.zeros((len(_SPIKE_UV), len(heard)))
        self._started_at = time.perf_counter() - tissue.now_tick / self._ticks_per_second

    def now_tick(self) -> int:
        return int((time.perf_counter() - self._started_at) * self._ticks_per_second)

    @property
    def backlog_ticks(self) -> int:
        return self.now_tick() - self._taken_tick

    def is_stimulating(self) -> bool:
        return any(each.offset_tick > self.now_tick() for each in self.outputs)

    def put_out(self, outputs: list[Output]) -> None:
        """Start them together. Their ticks are counted from that start."""
        with self._lock:
            start_tick = max(self.now_tick(), self._tissue.now_tick) + round(self.late_s * RATE_HZ)
            for output in outputs:
                output.onset_tick += start_tick
                output.offset_tick += start_tick
                self.outputs.append(output)
                if (index := output.channel_index) is not None:
                    output.reached_index = self.miswired.get(index, index)
                if output.reached_index is not None:
                    self._excite(self._heard[output.reached_index], output)

    def cut_outputs(self, outputs: Iterable[Output] | None = None) -> None:
        with self._lock:
            now_tick = self.now_tick()
            # The tissue lags this clock, and must still get all of a train that is already over.
            for output in list(self.outputs if outputs is None else outputs):
                if output.offset_tick > now_tick:
                    output.offset_tick = max(now_tick, output.onset_tick)
                    if output.reached_index is not None:
                        self._tissue.cancel()

    def take(self, samples: int) -> Stretch:
        """The next samples, once they have happened."""
        start_tick, stop_tick = self._taken_tick, self._taken_tick + samples
        step = self._tissue.step_ticks
        goal_tick = -(-stop_tick // step) * step
        # Even a sleep of no length gives up the processor, and then a backlog never shrinks.
        while (early_ticks := goal_tick + 1 - self.now_tick()) > 0:
            time.sleep(early_ticks / self._ticks_per_second)
        with self._lock:
            ticks, indices = self._tissue.advance(goal_tick)
            current = [
                each
                for each in self.outputs
                if each.onset_tick < stop_tick
                and each.offset_tick + self.recovery_s * RATE_HZ > start_tick
            ]
        fresh = np.array([ticks, self._index_of[indices]])
        spikes = np.hstack([self._spikes, fresh[:, fresh[1] >= 0]])
        due = spikes[0] < stop_tick
        self._spikes, self._taken_tick = spikes[:, ~due], stop_tick
        words = np.zeros(samples, np.uint16)
        for each in current:
            if each.line is not None:
                words[_within(each, start_tick)] |= 1 << each.line
        words ^= self.inverted_lines
        trains = [each for each in current if each.phases]
        return Stretch(start_tick, stop_tick, spikes[0, due], spikes[1, due], words, trains)

    def microvolts(self, stretch: Stretch) -> NDArray[np.float64]:
        """`[sample, channel]`, for consecutive stretches: noise, a slow wave, spikes, artefacts."""
        ticks = np.arange(stretch.start_tick, stretch.stop_tick)
        spikes = np.vstack([self._spike_tails, np.zeros((len(ticks), self.n_channels))])
        rows = stretch.ticks[:, None] - stretch.start_tick + np.arange(len(_SPIKE_UV))
        np.add.at(spikes, (rows, stretch.channel_indices[:, None]), _SPIKE_UV[None, :])
        voltage, self._spike_tails = np.split(spikes, [len(ticks)])
        voltage += self._noise[ticks % len(self._noise)]
        voltage += _SLOW_WAVE_UV * np.sin(2 * np.pi * _SLOW_WAVE_HZ / RATE_HZ * ticks)[:, None]
        for train in stretch.trains:
            if train.reached_index is not None:
                nearness = 1 / (1 + abs(np.arange(self.n_channels) - train.reached_index))
                since_s = (ticks - train.offset_tick) / RATE_HZ
                recovering = (since_s >= 0) & (since_s < self.recovery_s)
                shape = np.sign(current_ua(train, ticks)) + recovering / 2
                voltage += _ARTEFACT_UV * np.outer(shape, nearness)
        return voltage

    def _excite(self, index: int, output: Output) -> None:
        length = output.offset_tick - output.onset_tick
        if not output.phases:
            self._tissue.illuminate(index, output.onset_tick, length, power_mw=output.power_mw)
            return
        amplitude_ua, width_us = output.phases[0]
        self._tissue.stimulate(
            index,
            output.onset_tick,
            length,
            amplitude_ua=abs(amplitude_ua),
            phase_width_us=width_us,
            frequency_hz=1e6 / output.period_us,
        )


def current_ua(train: Output, ticks: NDArray[np.int64]) -> NDArray[np.float64]:
    """The train's current in the middle of each sample."""
    since_pulse_us = (ticks - train.onset_tick + 0.5) * 1e6 / RATE_HZ % train.period_us
    levels_ua, widths_us = zip(*train.phases, strict=True)
    phase = np.searchsorted(np.cumsum(widths_us), since_pulse_us)
    running = (ticks >= train.onset_tick) & (ticks < train.offset_tick)
    return np.where(running, np.array([*levels_ua, 0.0])[phase], 0.0)


def _within(output: Output, start_tick: int) -> slice:
    return slice(max(output.onset_tick - start_tick, 0), max(output.offset_tick - start_tick, 0))
