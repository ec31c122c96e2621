"""A recording's LFP, cut to fit frames."""

import math

import numpy as np

from rig import wire
from rig.recordings import Recording

#: LFP is read ahead, since each read of a file costs far more than a frame does.
_READ_AHEAD_S = 20.0


class FieldCutter:
    def __init__(self, recording: Recording) -> None:
        self._signals, self._rate = recording.lfp, recording.spikes.ticks_per_second
        self._step = self._rate / recording.lfp[0].rate_hz
        self._cached: tuple[int, int, np.ndarray] = (-1, 0, np.empty(0))
        self._index = 0
        self.description = wire.LfpStream(
            channels=list(recording.lfp[0].channels), ticks_per_sample=self._step
        )

    def next_edge(self, start_tick: int) -> int | None:
        """Where the stretch that a frame from here would carry ends: a frame holds only one."""
        while self._index < len(self._signals):
            signal = self._signals[self._index]
            last_tick = self._tick(signal.n_samples - 1)
            if last_tick >= start_tick:
                return last_tick + 1
            self._index += 1
        return None

    def cut(self, start_tick: int, stop_tick: int) -> wire.Lfp | None:
        if self.next_edge(start_tick) is None:
            return None
        signal = self._signals[self._index]
        first, stop = (min(self._sample_from(t), signal.n_samples) for t in (start_tick, stop_tick))
        if stop <= first:
            return None
        index, held_from, held = self._cached
        if index != self._index or stop > held_from + len(held):
            ahead = min(max(stop, first + round(_READ_AHEAD_S * signal.rate_hz)), signal.n_samples)
            self._cached = index, held_from, held = self._index, first, signal.read(first, ahead)
        return wire.Lfp.of(self._tick(first), held[first - held_from : stop - held_from])

    def _origin_tick(self) -> int:
        return round(self._signals[self._index].start_s * self._rate)

    def _tick(self, sample: int) -> int:
        return self._origin_tick() + math.floor(sample * self._step)

    def _sample_from(self, tick: int) -> int:
        sample = max(math.ceil((tick - self._origin_tick()) / self._step) - 1, 0)
        while self._tick(sample) < tick:
            sample += 1
        return sample
