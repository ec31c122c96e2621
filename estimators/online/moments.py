"""The moments behind the linear predictors, over a window that slides as counts are fed."""

import numpy as np
from numpy.typing import NDArray

from estimators.online.tape import Tape
from estimators.predictors.moments import Histogram, Layout, Moments

#: The window's start moves in steps, since taking a stretch out costs as much as putting it in.
_STEP_BINS = 256


class OnlineMoments:
    """At any time, exactly the moments of the bins in the window. It is fed as `OnlineFlow` is."""

    def __init__(self, n_channels: int, layout: Layout, window_bins: int) -> None:
        self._n_channels, self._layout, self._window_bins = n_channels, layout, window_bins
        self._begin(0)

    @property
    def bins(self) -> int:
        return self._tape.stop

    def feed(self, counts: NDArray, valid: NDArray[np.bool_]) -> None:
        tape, start = self._tape, self.bins
        tape.append(counts, valid)
        self._count(start, self.bins, max(start - self._layout.bins + 1, tape.first), self.bins, 1)
        if (first := self._first(self.bins)) > tape.first:
            stop = min(first + self._layout.bins - 1, self.bins)
            self._count(tape.first, first, tape.first, stop, -1)
            tape.forget_before(first)

    def rewind(self, stop: int) -> None:
        tape = self._tape
        if (stop := max(stop, tape.first)) < self.bins:
            start = max(stop - self._layout.bins + 1, tape.first)
            self._count(stop, self.bins, start, self.bins, -1)
            tape.forget_from(stop)

    def skip_towards(self, stop: int) -> None:
        if self._first(stop) > self.bins:
            self._begin(self._first(stop))

    def moments(self) -> Moments:
        held = self._tape.first, self.bins
        level = self._histogram.quiet_level()
        self._moments.relevel(level, self._tape.counts(*held), self._tape.valid(*held))
        return self._moments

    def _begin(self, first: int) -> None:
        self._tape, self._histogram = Tape(self._n_channels, first), Histogram(self._n_channels)
        self._moments = Moments(self._n_channels, self._layout)

    def _first(self, stop: int) -> int:
        return max(stop - self._window_bins, 0) // _STEP_BINS * _STEP_BINS

    def _count(self, start: int, stop: int, reach_start: int, reach_stop: int, sign: int) -> None:
        """The bins `[start, stop)`, and the stretches that touch them, which reach further."""
        tape, reach = self._tape, (reach_start, reach_stop)
        if self._layout.onset is not None:
            self._histogram.add(tape.counts(start, stop)[tape.valid(start, stop)], sign)
        self._moments.add(tape.counts(*reach), tape.valid(*reach), sign)
