"""The sums behind every correlation over some stretches of time, and what follows from them."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from estimators.flow.embedding import MIN_TEST_VECTORS
from estimators.flow.result import FlowResult, Reason

Matrix = NDArray[np.float64]

#: A reconstruction that varies by less than this share of its power varies only by rounding.
_ROUNDING = 1e-4
#: As near to 1 as sums in single precision can tell: a perfect reconstruction has a flow of 7.25.
_MAX_R = 1 - 1e-6
_FEWEST_BLOCKS = 3


@dataclass(frozen=True)
class OnlineResult(FlowResult):
    """Also the `standard_error` of each flow, and how many delay `vectors` it rests on."""

    standard_error: Matrix
    vectors: int


class Sums(NamedTuple):
    """With g a reconstruction and y its afferent, each centred within its own stretch.

    Every stretch has another library, and so another level of g. Centring removes that, and any
    drift that is slower than a stretch.
    """

    product: NDArray[np.float32]  # Σgy, [efferent, afferent]
    power: NDArray[np.float32]  # Σg²
    scatter: NDArray[np.float32]  # the sum over stretches of each one's (Σgy)²
    afferent_power: NDArray[np.float64]  # Σy²
    active_bins: NDArray[np.int64]
    vectors: int
    stretches: int

    @classmethod
    def none(cls, n: int) -> Self:
        empty = np.broadcast_to(np.float32(0), (n, n))
        return cls(empty, empty, empty, np.zeros(n), np.zeros(n, np.int64), 0, 0)

    @classmethod
    def of_stretch(cls, raw: NDArray[np.float32], truth: NDArray, level: NDArray) -> Self:
        """From what `Library.cross_map` added up, for the afferents' counts `truth`."""
        count, n = truth.shape
        total, square, product = raw.reshape(3, n, -1)[:, :, :n]
        mean = truth.mean(axis=0)
        afferent_power = np.square(truth - mean).sum(axis=0)
        power = square - total * total * np.float32(1 / count)
        varies = power > _ROUNDING * square
        power *= varies
        product = product - total * (mean - level).astype(np.float32)
        product *= varies & (afferent_power > 0)
        active = np.count_nonzero(truth, axis=0)
        return cls(product, power, product * product, afferent_power, active, count, 1)

    def plus(self, other: Self) -> Self:
        return type(self)(*map(operator.add, self, other))

    def only(self, channels: NDArray[np.bool_]) -> Self:
        if channels.all():
            return self
        pairs, counts = np.ix_(channels, channels), (self.vectors, self.stretches)
        matrices = self.product[pairs], self.power[pairs], self.scatter[pairs]
        return type(self)(
            *matrices, self.afferent_power[channels], self.active_bins[channels], *counts
        )

    def flow(self) -> Matrix:
        r = self._r()
        return np.arctanh(r, out=r)

    def reason(self) -> NDArray[np.uint8]:
        reason = np.where(self.power > 0, Reason.DEFINED, Reason.CONSTANT_RECONSTRUCTION)
        reason[:, self.afferent_power == 0] = Reason.CONSTANT_AFFERENT
        reason[~self.power.any(axis=1)] = Reason.CONSTANT_EFFERENT
        if self.vectors < MIN_TEST_VECTORS:
            reason[:] = Reason.TOO_SHORT
        return reason.astype(np.uint8)

    def p_value(self) -> Matrix:
        """A one-sided t-test of whether the stretches' own Σgy lie above 0.

        Each was made from earlier time alone, so without a link they are nearly uncorrelated,
        whatever bursts or rhythms they hold. Where a pair has not yet met in a rare event, they
        scatter too little; the scatter is therefore at least that of unrelated bins.
        """
        count = self.stretches
        if count < 2:
            return np.full(self.power.shape, np.nan)
        unrelated = self._spread() ** 2 / max(self.vectors - count, 1)
        share = self.product / np.sqrt(count * np.maximum(self.scatter, unrelated))
        t = share * np.sqrt((count - 1) / np.maximum(1 - share**2, 1e-6))
        return np.asarray(special.stdtr(count - 1, -t))

    def standard_error(self, blocks: Sequence[Self]) -> Matrix:
        """Of the flow, from the influence on it of each of the `blocks` that add up to these."""
        r, blocks = self._r(), [block for block in blocks if block.vectors]
        if len(blocks) < _FEWEST_BLOCKS:
            return np.full_like(r, np.nan)
        spread, variance = self._spread(), np.zeros_like(r)
        for block in blocks:
            shares = block.power * self.afferent_power + self.power * block.afferent_power
            influence = (block.product - r / 2 * shares / spread) / spread
            variance += influence**2 / (1 - block.vectors / self.vectors)
        # As for the test: the blocks of a slow channel may not yet have shown how they scatter.
        return np.asarray(np.maximum(np.sqrt(variance) / (1 - r**2), 1 / np.sqrt(self.vectors)))

    def _r(self) -> Matrix:
        r = self._spread()
        return np.clip(np.divide(self.product, r, out=r), -_MAX_R, _MAX_R, out=r)

    def _spread(self) -> Matrix:
        spread = self.power * (self.afferent_power * (self.vectors >= MIN_TEST_VECTORS))
        spread[spread == 0] = np.nan
        return np.sqrt(spread, out=spread)


def total(parts: Sequence[Sums], n: int) -> Sums:
    return reduce(Sums.plus, parts) if parts else Sums.none(n)
