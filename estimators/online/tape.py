"""The latest counts of a stream."""

import numpy as np
from numpy.typing import NDArray


class Tape:
    """Bins `[first, stop)`, numbered from the start of the stream. A missing bin holds zeros."""

    def __init__(self, n_channels: int, first: int = 0) -> None:
        self.first = self.stop = self._origin = first
        self._counts: NDArray = np.zeros((0, n_channels), np.uint8)
        self._valid = np.zeros(0, bool)

    def counts(self, start: int, stop: int) -> NDArray:
        return self._counts[self._rows(start, stop)]

    def valid(self, start: int, stop: int) -> NDArray[np.bool_]:
        return self._valid[self._rows(start, stop)]

    def append(self, counts: NDArray, valid: NDArray[np.bool_]) -> None:
        counts = counts if valid.all() else counts * valid[:, None]
        dtype = self._counts.dtype if counts.max(initial=0) < 256 else np.dtype(np.int32)
        if dtype != self._counts.dtype or self.stop + len(counts) > self._origin + len(self._valid):
            self._move(dtype, len(counts))
        self.stop += len(counts)
        rows = self._rows(self.stop - len(counts), self.stop)
        self._counts[rows], self._valid[rows] = counts, valid

    def forget_before(self, first: int) -> None:
        self.first = min(max(first, self.first), self.stop)

    def forget_from(self, stop: int) -> None:
        self.stop = max(min(stop, self.stop), self.first)

    def _rows(self, start: int, stop: int) -> slice:
        assert self.first <= start <= stop <= self.stop
        return slice(start - self._origin, stop - self._origin)

    def _move(self, dtype: np.dtype, more: int) -> None:
        """To a new buffer, with enough room that each bin is moved only a few times."""
        held, rows = self.stop - self.first, self._rows(self.first, self.stop)
        size = held + held // 4 + more
        counts, valid = np.zeros((size, self._counts.shape[1]), dtype), np.zeros(size, bool)
        counts[:held], valid[:held] = self._counts[rows], self._valid[rows]
        self._counts, self._valid, self._origin = counts, valid, self.first
