"""Reads how firing stands above, or below, its usual rate from the moment that a train ends."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

#: An artefact that is over by this time is brief.
BRIEF_MS = 60.0
#: Long enough to hold one pulse of a train that is still running.
SMOOTH_MS = 5.0
_CHANCE = 1e-5


@dataclass(frozen=True)
class Rise:
    """A rate above the usual one that is there from the first step."""

    hz: float
    #: As a multiple of the usual rate.
    gain: float
    is_real: bool
    #: Until it drops, or has decayed to a seventh.
    ms: float
    is_abrupt: bool
    #: Whether it held its level to the end, as a train that is still running does.
    is_level: bool
    #: The first step that is clear of it.
    clear_step: float


class RiseReader:
    """For counts by step, summed over the `seen[step]` trials that observed each."""

    def __init__(self, seen: np.ndarray, step_ms: float) -> None:
        self.seen, self.step_ms = seen, step_ms
        self.width = max(round(SMOOTH_MS / step_ms), 1)
        #: An artefact fills only part of a coarse bin.
        self.dilution = min(6 / step_ms, 1.0)

    def starting_above(self, hz: float, counts: np.ndarray, usual: np.ndarray) -> NDArray[np.intp]:
        """The channels of `counts[step, channel]` that begin this far above `usual` a step."""
        seen, early = self.seen[: self.width].sum(), counts[: self.width].sum(axis=0)
        is_real = (
            as_many_by_chance(counts[: 2 * self.width].sum(axis=0), 2 * usual * seen) < _CHANCE
        )
        return np.flatnonzero(((early / seen - usual) * 1000 / self.step_ms >= hz) & is_real)

    def rise(self, counts: np.ndarray, usual: float) -> Rise:
        excess, width = counts / self.seen - usual, self.width
        level = first_level = excess[:width].mean()
        for _ in range(2):  # the first steps alone give the level too noisily
            half = max(_lasting(excess, level / 2), 1)
            level = max(excess[:half].mean(), first_level if half < width else 0)
        is_abrupt = self._drops_at(excess, half)
        end = half if is_abrupt else max(_lasting(excess, level / 7), half)
        if is_abrupt or (end - half >= 2 * width and self._drops_at(excess, end, 0.1)):
            clear = self._past_the_tail(counts, end)
        else:
            # A decay that took this long from a half to a seventh is spent after three times more.
            clear = max(min(end + 3 * (end - half), round(1.5 * BRIEF_MS / self.step_ms)), end)
        parts = [part.mean() for part in np.array_split(excess[:half], min(half, 3))]
        chance = as_many_by_chance(counts[:half].sum(), usual * self.seen[:half].sum())
        return Rise(
            hz=float(level * 1000 / self.step_ms),
            gain=float(level / max(usual, 1e-9)),
            is_real=bool(level > 0 and chance < _CHANCE),
            ms=end * self.step_ms,
            is_abrupt=bool(is_abrupt),
            is_level=bool(end - half <= 1 and min(parts) > 0.7 * max(parts)),
            clear_step=clear + (width > 2),
        )

    def deaf_until(self, total: np.ndarray, usual: float, start: int) -> float:
        """The step at which the whole array is back, if from `start` it briefly heard nothing."""
        total, expected = total[start:], usual * self.seen[start:]
        end = _lasting(0.2 * expected - total, 0)
        back = slice(end, end + max(2 * self.width, end // 2))
        is_deaf = expected[:end].sum() >= 25 and total[:end].sum() <= 0.03 * expected[:end].sum()
        # Tissue that a train has silenced comes back slowly.
        is_back = total[back].sum() >= 0.6 * expected[back].sum()
        is_brief = (start + end) * self.step_ms <= BRIEF_MS
        return float(start + end + 1) if is_deaf and is_back and is_brief else 0.0

    def _drops_at(self, excess: np.ndarray, step: int, to_share: float = 0.3) -> bool:
        last, next_ = excess[max(step - self.width, 0) : step], excess[step : step + self.width]
        return not len(next_) or bool(next_.mean() < to_share * last.mean())

    def _past_the_tail(self, counts: np.ndarray, step: int) -> int:
        """Go on while the next step or two stand clearly above those that follow them."""
        stride, last = min(self.width, 2), step + 3 * self.width
        while step < min(last, len(counts) - stride):
            here, later = counts[step : step + stride], counts[step + stride : step + 4 * stride]
            share, both = len(here) / (len(here) + len(later)), int(here.sum() + later.sum())
            if (
                here.mean() < 1.5 * later.mean()
                or special.bdtrc(here.sum() - 1, both, share) > 0.02
            ):
                break
            step += stride
        return step


def as_many_by_chance(count: np.ndarray, expected: np.ndarray | float) -> np.ndarray:
    """Poisson's upper tail."""
    return np.where(count > 0, special.gammainc(np.maximum(count, 1), expected), 1.0)


def _lasting(excess: np.ndarray, level: float) -> int:
    """The length of the start that lies above `level` by the most, in sum."""
    above = np.r_[0, np.cumsum(excess - level)]
    # A later response, after a clear dip, is no part of it.
    dips = np.flatnonzero((np.maximum.accumulate(above) - above > 12 * level) & (level > 0))
    return int(above[: dips[0] if len(dips) else None].argmax())
