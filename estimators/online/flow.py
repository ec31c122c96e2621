"""Causal flow that is fed counts: each delay vector is cross-mapped once, when it arrives.

Time is cut at fixed bins. A *stretch* has one library, of earlier bins. A *block* is a few
stretches whose sums are kept together, so that it can leave the window or be counted again.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.flow import checks, defaults
from estimators.flow.channels import as_mask
from estimators.flow.embedding import Bins, delay_lags, whole_vectors
from estimators.flow.lanes import BAND, zeros
from estimators.online.library import Library
from estimators.online.sums import OnlineResult, Sums, total
from estimators.online.tape import Tape
from estimators.significance import q_values

STRETCH_BINS = 256
LIBRARY_BINS = 4096
MAX_CHANNELS, MAX_COUNT, MAX_LIBRARY_BINS = 4096, 1_000_000, 60_000
#: A window is about this many blocks. With none, so many of the latest can be counted again.
_BLOCKS = 10
_USUAL_BLOCK_BINS = 1024
#: With no window, older blocks are joined into this many, which is enough for a standard error.
_OLD_BLOCKS = 8


class _Block(NamedTuple):
    start: int
    sums: Sums


class OnlineFlow:
    """Functional causal flow between all pairs of channels, at a constant cost for each bin.

    The result depends on the counts alone: not on how they were cut into calls of `feed`, nor on
    when results were asked for, nor on whether a bin was missing at once or rejected later.

    Args:
        n_channels: Columns of the counts.
        dimension, delay, neighbors: As for `causal_flow`.
        library_bins: How many earlier delay vectors are searched for neighbours.
        window_bins: Count only so many of the latest bins, rounded out to whole blocks of about
            a tenth of that. By default, all.
    """

    def __init__(
        self,
        n_channels: int,
        dimension: int = defaults.DIMENSION,
        delay: int = defaults.DELAY,
        neighbors: int = defaults.NEIGHBORS,
        *,
        library_bins: int = LIBRARY_BINS,
        window_bins: int | None = None,
    ) -> None:
        checks.whole("n_channels", n_channels, 1, MAX_CHANNELS)
        checks.embedding(dimension, delay, neighbors)
        checks.whole("library_bins", library_bins, 2 * neighbors, MAX_LIBRARY_BINS)
        if window_bins is not None:
            checks.whole("window_bins", window_bins, 1)
        self.n_channels, self.block_bins = int(n_channels), block_bins(window_bins)
        self._lags, self._neighbors = delay_lags(dimension, delay), int(neighbors)
        self._reach, self._library_bins = int(self._lags[-1]), int(library_bins)
        self._window_bins = window_bins
        self._raw = zeros((3, self.n_channels, -(-self.n_channels // BAND)), np.float32, BAND)
        self._tape = Tape(self.n_channels)
        self._blocks: list[_Block] = []
        #: The start of the oldest block that can be counted again.
        self._counted_from = 0
        #: The sum over the blocks, once it has been asked for.
        self._settled: Sums | None = None
        self._begin_stretch(0)

    @property
    def bins(self) -> int:
        """How many have been fed."""
        return self._tape.stop

    def feed(self, counts: ArrayLike, valid: ArrayLike | None = None) -> None:
        """Take the next `counts[time, channel]`. A bin is missing where `valid` is False or any
        count is NaN. If they are refused, nothing has changed.
        """
        counts, valid = _checked(counts, valid, self.n_channels)
        for first in range(0, len(counts), _USUAL_BLOCK_BINS):
            piece = slice(first, first + _USUAL_BLOCK_BINS)
            self._tape.append(counts[piece], valid[piece])
            self._finish_stretches()
            self._forget()

    def reject(self, start: int, stop: int) -> None:
        """Make the bins `[start, stop)` missing. Whatever they touched is counted again."""
        checks.whole("start", start, 0, self.bins)
        checks.whole("stop", stop, start, self.bins)
        oldest = self._counted_from
        if self._window_bins is None and start < oldest:
            raise ValueError(
                f"bin {start:,} is too old to reject: the oldest that can be is {oldest:,}"
            )
        start = max(start, self._tape.first)
        if start < stop:
            counts = self._tape.counts(start, self.bins).copy()
            valid = self._tape.valid(start, self.bins) & (np.arange(start, self.bins) >= stop)
            self.rewind(start)
            self.feed(counts, valid)

    def result(self, significance: bool = True) -> OnlineResult:
        """Matrices `[efferent, afferent]`. Without `significance` it is several times quicker,
        and the p-values, q-values and standard errors are NaN.
        """
        sums = self.sums()
        flow = sums.flow()
        p_value = q_value = error = np.broadcast_to(np.nan, flow.shape)
        if significance:
            p_value, error = sums.p_value(), sums.standard_error(self._sums_by_block())
            q_value = q_values(np.where(np.eye(len(flow), dtype=bool), np.nan, p_value))
        return OnlineResult(flow, p_value, q_value, sums.reason(), error, sums.vectors)

    def sums(self) -> Sums:
        """Over the window, up to the newest bin."""
        self._finish_stretches()
        if self._settled is None:
            self._settled = total([block.sums for block in self._blocks], self.n_channels)
        newest = self._stretch_sums(self.bins)
        return self._settled.plus(newest) if newest else self._settled

    def block_sums(self, start: int) -> Sums:
        """Of the finished block that begins at a bin; empty if it has left the window."""
        own = [block.sums for block in self._blocks if block.start == start]
        return total(own, self.n_channels)

    def rewind(self, stop: int) -> None:
        """Forget the bins from `stop` on. Feeding goes on from `bins`, and must reach at least as
        far as it had before a result is asked for.
        """
        if stop < self._mapped:
            start = max(stop - stop % self.block_bins, self._counted_from)
            start = self._start if stop >= self._start else start  # its own sums are still apart
            self._blocks = [block for block in self._blocks if block.start < start]
            self._begin_stretch(start)
        self._tape.forget_from(stop)

    def skip_towards(self, stop: int) -> None:
        """Pass over the bins that will not matter once `stop` have been fed."""
        start = self._oldest_start(stop)
        if self._window_bins is not None and self._library_span(start)[0] > self.bins:
            self._tape, self._blocks = Tape(self.n_channels, self._library_span(start)[0]), []
            self._begin_stretch(start)
            self._counted_from = start

    def _begin_stretch(self, start: int) -> None:
        self._start = self._mapped = start
        self._library: Library | None = None
        self._settled = None
        self._raw.fill(0)

    def _finish_stretches(self) -> None:
        while (stop := _stretch_stop(self._start)) <= self.bins:
            if sums := self._stretch_sums(stop):
                start = self._start - self._start % self.block_bins
                if self._blocks and self._blocks[-1].start == start:
                    sums = self._blocks.pop().sums.plus(sums)
                self._blocks.append(_Block(start, sums))
            self._begin_stretch(stop)
            if self._window_bins is None:
                self._join_old_blocks(self._oldest_start(stop))

    def _stretch_sums(self, stop: int) -> Sums | None:
        """Cross-map what is new of the present stretch, up to `stop`. None if it has too little."""
        if stop <= self._start:
            return None
        first = max(self._start - self._reach, 0)
        counts = self._tape.counts(first, stop)
        newest = whole_vectors(self._tape.valid(first, stop), self._reach)
        if len(newest) < 2:
            return None
        peak = counts.max(axis=0)
        if self._library is None or not self._library.reaches(peak):
            self._library = None  # freed first: it is the largest thing here
            self._library = self._new_library(peak)
        if self._library is None:
            return None
        unmapped: Bins = newest[newest >= self._mapped - first]
        if len(unmapped):
            self._library.cross_map(counts, unmapped - self._reach, self._raw)
            self._mapped = first + int(unmapped[-1]) + 1
        return Sums.of_stretch(self._raw, counts[newest], self._library.level)

    def _new_library(self, peak: NDArray) -> Library | None:
        start, stop = self._library_span(self._start)
        if stop - start <= self._reach:
            return None
        whole = np.zeros(stop - start - self._reach, bool)
        whole[whole_vectors(self._tape.valid(start, stop), self._reach) - self._reach] = True
        if whole.sum() < 2 * self._neighbors:
            return None
        return Library(self._tape.counts(start, stop), whole, self._lags, self._neighbors, peak)

    def _library_span(self, start: int) -> tuple[int, int]:
        """It ends well before its stretch. Otherwise two channels that each drift slowly would
        seem linked, since the nearest neighbours would be those nearest in time.
        """
        stop = max(start - max(min(start // 4, STRETCH_BINS), self._reach), 0)
        return max(stop - self._library_bins - self._reach, 0), stop

    def _oldest_start(self, stop: int) -> int:
        start = max(stop - (self._window_bins or _BLOCKS * self.block_bins), 0)
        return start - start % self.block_bins

    def _forget(self) -> None:
        self._counted_from = start = max(self._oldest_start(self.bins), self._counted_from)
        self._tape.forget_before(self._library_span(start)[0])
        if self._window_bins is not None and self._blocks and self._blocks[0].start < start:
            self._blocks = [block for block in self._blocks if block.start >= start]
            self._settled = None

    def _join_old_blocks(self, before: int) -> None:
        old = [block.sums.vectors for block in self._blocks if block.start < before]
        if len(old) > _OLD_BLOCKS:
            at = int(np.add(old[:-1], old[1:]).argmin())
            first, second = self._blocks[at : at + 2]
            self._blocks[at : at + 2] = [_Block(first.start, first.sums.plus(second.sums))]

    def _sums_by_block(self) -> list[Sums]:
        """The stretch under way is too short to stand alone, and goes with the newest block."""
        blocks = [block.sums for block in self._blocks]
        if blocks and (newest := self._stretch_sums(self.bins)):
            blocks[-1] = blocks[-1].plus(newest)
        return blocks


def warm_up() -> None:
    """Compile, or load from disk, the kernels that all but the very highest counts need."""
    OnlineFlow(2).feed(np.random.default_rng(0).poisson(1, (STRETCH_BINS, 2)))


def block_bins(window_bins: int | None) -> int:
    if window_bins is None:
        return _USUAL_BLOCK_BINS
    return STRETCH_BINS * max(round(window_bins / _BLOCKS / STRETCH_BINS), 1)


def _stretch_stop(start: int) -> int:
    """The first two are half as long, so that a result comes sooner."""
    return start + (STRETCH_BINS if start >= STRETCH_BINS else STRETCH_BINS // 2)


def _checked(
    counts: ArrayLike, valid: ArrayLike | None, n_channels: int
) -> tuple[NDArray, NDArray[np.bool_]]:
    values = np.asarray(counts)
    if values.ndim != 2 or values.shape[1] != n_channels or values.dtype.kind not in "biuf":
        raise ValueError(
            f"counts holds {values.dtype} in shape {values.shape}: "
            f"give whole numbers in shape [time, {n_channels}]"
        )
    present = as_mask(valid, len(values))
    if isinstance(counts, np.ma.MaskedArray):
        present = present & ~np.ma.getmaskarray(counts).any(axis=1)
    if values.dtype.kind == "f":
        present = present & ~np.isnan(values).any(axis=1)
    if not present.all():
        values = np.where(present[:, None], values, 0)
    wrong = (values < 0) | (values > MAX_COUNT)
    if values.dtype.kind == "f":
        wrong |= values != np.rint(values)
    if wrong.any():
        row, channel = np.unravel_index(wrong.argmax(), wrong.shape)
        raise ValueError(
            f"counts[{row}, {channel}] is {values[row, channel]}: give whole numbers from 0 to "
            f"{MAX_COUNT:,}, or use causal_flow, which takes any values"
        )
    return values, present
