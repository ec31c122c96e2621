"""Signs that the spike times of one file are on several clocks, each starting again."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

#: Recorders write their buffers out of order by less than this.
_STEP_BACK_S = 1.0
#: Shuffled rows rise for two at a time, on average.
_RUN_SPIKES = 5
_TRAIN_SPIKES = 20
_MAX_SEGMENTS = 10_000
_COUNTER = 2**32


class Found(NamedTuple):
    evidence: str
    #: False if only a minority of channels show it.
    is_general: bool
    #: Each segment's rows. Empty if some spike could belong to more than one.
    rows: list[NDArray]


def find(
    ticks: NDArray[np.int64],
    train: NDArray,
    ticks_per_second: float,
    segment: tuple[str, NDArray] | None,
) -> Found | None:
    """`ticks` are in the file's order, and `train` says whose each is."""
    if segment and (found := _by_column(ticks, *segment)):
        return found
    if not (ticks[1:] < ticks[:-1]).any():
        return None
    step_back = _STEP_BACK_S * ticks_per_second
    order = np.argsort(train.astype(np.min_scalar_type(train.max())), kind="stable")
    times, owner = ticks[order], train[order]
    opens = np.r_[True, (owner[1:] != owner[:-1]) | (times[1:] < times[:-1] - step_back)]
    firsts = np.flatnonzero(opens)
    sizes, run_owner = np.diff(firsts, append=len(times)), owner[firsts]
    spikes, runs = np.bincount(run_owner, sizes), np.bincount(run_owner)
    repeats = (
        (run_owner[1:] == run_owner[:-1])
        & (np.minimum(sizes[1:], sizes[:-1]) >= _RUN_SPIKES)
        & _overlap_next(np.minimum.reduceat(times, firsts), np.maximum.reduceat(times, firsts))
    )
    judged = spikes >= _TRAIN_SPIKES
    repeats &= (judged & (spikes >= _RUN_SPIKES * runs))[run_owner[1:]]
    if not repeats.any():
        return None
    at, count = firsts[repeats.argmax() + 1], len(np.unique(run_owner[1:][repeats]))
    evidence = (
        f"the times of {count:,} of {judged.sum():,} channels run back and cover the same time "
        f"again, as from {times[at - 1] / ticks_per_second:.6g} to "
        f"{times[at] / ticks_per_second:.6g} s"
    )
    number = np.cumsum(np.r_[False, ticks[1:] < ticks[:-1] - step_back])
    if number[-1] + 1 != runs.max():  # the rows are by channel, and not by time
        number[order] = np.repeat(pd.Series(run_owner).groupby(run_owner).cumcount(), sizes)
        if (runs[runs > 0] != runs.max()).any():
            return Found(evidence, 2 * count > judged.sum(), [])
    return Found(evidence, 2 * count > judged.sum(), _rows_of(number))


def unwrapped(ticks: NDArray[np.int64], train: NDArray) -> NDArray[np.int64] | None:
    """The times, if a counter of 32 bits ran over once and began again. Otherwise None."""
    low, high = ticks.min(), ticks.max()
    if not 0.9 * _COUNTER < high - low < _COUNTER:
        return None
    order = np.argsort(train, kind="stable")
    falls = (np.diff(ticks[order]) < -_COUNTER / 2) & (np.diff(train[order]) == 0)
    times = np.sort(ticks)
    before = np.diff(times).argmax()
    if not falls.any() or times[before + 1] - times[before] < _COUNTER / 2:
        return None
    return ticks + _COUNTER * (ticks <= times[before])


def _by_column(ticks: NDArray[np.int64], name: str, number: NDArray) -> Found | None:
    spans = pd.Series(ticks).groupby(number).agg(["min", "max"]).sort_values("min")
    overlapping = _overlap_next(spans["min"].to_numpy(), spans["max"].to_numpy())
    if 2 * overlapping.sum() < max(len(overlapping), 1):
        return None
    return Found(f"the {len(spans):,} values of {name} cover the same time", True, _rows_of(number))


def _overlap_next(starts: NDArray, stops: NDArray) -> NDArray[np.bool_]:
    """Whether each span and the next share over half of the shorter."""
    shared = np.minimum(stops[1:], stops[:-1]) - np.maximum(starts[1:], starts[:-1])
    lengths = stops - starts
    return shared > np.minimum(lengths[1:], lengths[:-1]) / 2


def _rows_of(number: NDArray) -> list[NDArray]:
    groups = pd.Series(number).groupby(number).indices
    return [groups[key] for key in sorted(groups)] if len(groups) <= _MAX_SEGMENTS else []
