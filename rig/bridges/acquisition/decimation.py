"""Wideband voltage as LFP at about 1 kHz, with no look ahead."""

import numpy as np
from numpy.typing import NDArray

from rig import wire

_RATE_HZ = 1000.0
#: A fourth-order low-pass at this fraction of the new rate delays slow waves by 1.7 ms at 1 kHz.
_CUTOFF = 0.25


class Decimator:
    def __init__(self, channels: list[str], rate_hz: float) -> None:
        from scipy import signal  # slow to import, and seldom needed

        self._signal = signal
        self._step = max(round(rate_hz / _RATE_HZ), 1)
        self.stream = wire.LfpStream(channels=channels, ticks_per_sample=self._step)
        self._sections = signal.butter(4, _CUTOFF / self._step, fs=1, output="sos")
        self._next_tick: int | None = None
        self._ticks = np.empty(0, np.int64)
        self._microvolts = np.empty((0, len(channels)), np.float32)

    def add(self, start_tick: int, microvolts: NDArray) -> None:
        """Take `microvolts[sample, channel]`. After a break, the filter starts afresh."""
        microvolts = np.nan_to_num(microvolts, posinf=0, neginf=0)
        if start_tick != self._next_tick:
            self._state = self._signal.sosfilt_zi(self._sections)[:, :, None] * microvolts[0]
            self._ticks, self._microvolts = self._ticks[:0], self._microvolts[:0]
        self._next_tick = start_tick + len(microvolts)
        smooth, self._state = self._signal.sosfilt(self._sections, microvolts, 0, self._state)
        kept = np.arange(-start_tick % self._step, len(smooth), self._step)
        self._ticks = np.concatenate([self._ticks, start_tick + kept])
        self._microvolts = np.vstack([self._microvolts, smooth[kept]], dtype=np.float32)

    def take_before(self, tick: int) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
        count = int(np.searchsorted(self._ticks, tick))
        ticks, self._ticks = np.split(self._ticks, [count])
        microvolts, self._microvolts = np.split(self._microvolts, [count])
        return ticks, microvolts
