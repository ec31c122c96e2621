"""Directed information from one point process to another (Akella et al., equations 12 and 16)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.information.entropy import distinct_runs, run_entropy

Counts = NDArray[np.int32]
#: Bounds one Gram matrix, should every sample differ.
MAX_SAMPLES = 5000


@dataclass(frozen=True)
class Measure:
    """Counts are summed over a trailing `window` of bins, and `memory` bins back are searched.

    With `simultaneous`, as published, the source's present bin counts as part of its past.
    """

    memory: int = 4
    window: int = 1
    order: float = 1.01
    simultaneous: bool = False

    def __post_init__(self) -> None:
        if self.memory < 1 or self.window < 1 or not 0 < self.order < np.inf or self.order == 1:
            raise ValueError(
                f"memory and window must be 1 or more, and order above 0 and not 1: {self}"
            )


class Receiver:
    """A target and any side process, with the terms that no source changes worked out once."""

    def __init__(self, target: Counts, side: Counts | None, measure: Measure) -> None:
        self._measure = measure
        given = [target] if side is None else [target, side]
        self._known = np.stack([_smoothed(each, measure.window) for each in given])
        self._is_silent = not target.any()
        self._uncertainty = 0.0 if self._is_silent else self._surprise(self._known)

    def bits_from(self, source: Counts) -> float:
        if self._is_silent or not source.any():
            return 0.0
        joined = np.concatenate([self._known, _smoothed(source, self._measure.window)[None]])
        return self._uncertainty - self._surprise(joined)

    def _surprise(self, counts: Counts) -> float:
        """The entropy of the first process's present given the pasts of all, summed over depths."""
        measure, order, bits = self._measure, float(self._measure.order), 0.0
        for depth in range(1, measure.memory + 1):
            lengths = np.full(len(counts), depth + measure.simultaneous, dtype=np.int64)
            lengths[0] = depth + 1
            bits += run_entropy(counts, lengths, depth, order)
            lengths[0] = depth
            bits -= run_entropy(counts, lengths, depth, order)
        return bits


def directed_information(
    source: ArrayLike,
    target: ArrayLike,
    side: ArrayLike | None = None,
    measure: Measure | None = None,
) -> float:
    """Bits from `source` to `target`, beyond those that `side` gives.

    Each is event counts `[bin]`, or `[segment, bin]` to pool segments. The value is above zero
    by chance, by an amount that depends on the rates: `information_graph` tests it.
    """
    measure = measure or Measure()
    given = [np.atleast_2d(each) for each in (source, target, side) if each is not None]
    if any(each.shape != given[0].shape or each.ndim != 2 for each in given):
        shapes = " and ".join(str(each.shape) for each in given)
        raise ValueError(f"the processes need one shape, [bin] or [segment, bin], not {shapes}")
    counts = as_counts(given, measure)
    check_samples(counts[0].size)
    return Receiver(counts[1], None if side is None else counts[2], measure).bits_from(counts[0])


def work_s(counts: Counts, measure: Measure) -> float:
    """About how long one estimate on `counts[process, segment, bin]` takes a core of a server."""
    joined = np.stack([_smoothed(each, measure.window) for each in counts])
    seconds = 0.0
    for depth in range(1, measure.memory + 1):
        lengths = np.full(len(counts), depth + measure.simultaneous, dtype=np.int64)
        lengths[0] = depth + 1
        rows = len(distinct_runs(joined, lengths, depth)[1])
        seconds += 1.2e-10 * rows**3 + 7e-8 * rows**2 + 5e-8 * joined[0].size + 2e-5
    return seconds


def as_counts(values: ArrayLike, measure: Measure) -> Counts:
    values = np.asarray(values)
    is_whole = (
        values.dtype.kind in "biu" or (np.isfinite(values) & (values == values.round())).all()
    )
    if not is_whole or values.min(initial=0) < 0:
        raise ValueError("directed information needs counts of events: whole numbers, 0 or more")
    needed = 4 * (measure.window + measure.memory)
    if values.shape[-1] < needed:
        raise ValueError(
            f"a segment has {values.shape[-1]} bins, and needs {needed} (four times the window "
            "and the memory): use longer segments"
        )
    return values.astype(np.int32, copy=False)


def check_samples(bins: int) -> None:
    if bins > MAX_SAMPLES:
        raise ValueError(
            f"one estimate would pool {bins:,} bins, and the limit is {MAX_SAMPLES:,}: "
            "use wider bins or shorter segments"
        )


def _smoothed(counts: Counts, window: int) -> Counts:
    """Trailing sums, from the first bin that has a whole window behind it."""
    if window == 1:
        return counts
    running = np.cumsum(counts, axis=1, dtype=np.int32)
    running[:, window:] -= running[:, :-window].copy()
    return running[:, window - 1 :]
