"""More of the array quiet, for longer, than the rest showed to be normal."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rig.safety.tissue.excess import Judge, Levels
from rig.safety.tissue.steps import Counts, Rates, RunningTotals, recurring, window_sums

#: Silence is judged on this many steps at a time.
BLOCK_STEPS = 5
#: The lengths that are tried, in blocks. Each is about 1.4 times the last.
_LENGTHS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512])
#: A silence is in doubt when it is twice as long as a like one at rest, and an alarm at 4 times.
_DOUBT_RUNGS, _ALARM_RUNGS = 2, 4
#: A channel is quiet with no spike at all, or with so few that they may be an open input's noise.
_QUIET_SHARES = np.array([0.0, 0.1])
_SHORTEST_DOUBT_S = 1.0
_MARGIN = 0.2
_FEWEST_CHANNELS = 4
_SURE_SPIKES = 2.0
#: Slower channels have less say, since they are often quiet anyway.
_FULL_SAY_HZ = 1.0
#: Without waves, so long with no spike on so much of the array holds the trains, even if the
#: rest had down states as deep.
_DOWN_S, _DOWN_SHARE = 3.0, 0.35
_BURSTING_FANO, _DEEP_SWING = 3.0, 3.0
#: Tissue that bursts or swings falls quiet for longer than any short rest can show: a retina for
#: minutes. There a silence only holds the trains, until it takes in such a share of the array for
#: so many seconds, and so many spikes are missing even by the rest's quietest stretch.
_LULL_S, _LONGEST_LULL_S = 45.0, 250.0
_NO_LULL = (0.98, 0.0, 300), (0.4, _LULL_S, 600), (0.98, 120.0, 0), (0.0, _LONGEST_LULL_S, 0)
#: With no spike at all, this much holds them, whatever lulls the rest had.
_DEAD = 0.35, 15.0, 300
_STRETCH_S = 15.0


@dataclass(frozen=True)
class Lulls:
    #: Each channel's spikes in a block at rest, and its say in the quiet share of the array.
    expected: Rates
    say: Rates
    #: The quiet share that recurred at rest, `[sense of quiet, length]`.
    share: Rates
    is_bursting: bool
    #: Each channel's spikes in a block, in its quietest stretch of the rest.
    least: Rates


class Silence(NamedTuple):
    lasted_s: float
    channel_indices: list[int]


def learn_lulls(counts: Counts, step_s: float, is_watched: NDArray[np.bool_]) -> Lulls | None:
    """None if nothing fired."""
    blocks = window_sums(counts, BLOCK_STEPS)[::BLOCK_STEPS]
    expected = blocks.mean(axis=0)
    say = np.minimum(expected / (BLOCK_STEPS * step_s), _FULL_SAY_HZ) * is_watched
    if not say.any():
        return None
    say, share = say / say.sum(), np.ones((len(_QUIET_SHARES), len(_LENGTHS)))
    for rung, length in enumerate(_LENGTHS):
        if length > len(blocks) / 3:
            # However long its lulls, the array was not silent for the whole of the rest.
            share[:, rung] = share[:, rung - 1].clip(max=1 if length < len(blocks) else 0.9)
            continue
        sums = window_sums(blocks, length)
        for sense, most in enumerate(_QUIET_SHARES):
            share[sense, rung] = recurring((sums <= most * length * expected) @ say, 0.75)
    fano = blocks.var(axis=0) / np.maximum(expected, 1e-9)
    stretches = min(max(round(len(counts) * step_s / _STRETCH_S), 3), len(blocks))
    least = np.min([part.mean(axis=0) for part in np.array_split(blocks, stretches)], axis=0)
    return Lulls(expected, say, share, bool((fano > _BURSTING_FANO) @ say > 0.25), least)


class SilenceWatch:
    def __init__(self, lulls: Lulls, levels: Levels, judge: Judge) -> None:
        self.doubt: Silence | None = None
        self.alarm: Silence | None = None
        self._say, self._block_s = lulls.say, BLOCK_STEPS * judge.step_s
        self._lasted_s = _LENGTHS * self._block_s
        self._fewest = min(_FEWEST_CHANNELS, int(np.count_nonzero(lulls.say)))
        self._most_spikes = np.multiply.outer(np.outer(_QUIET_SHARES, _LENGTHS), lulls.expected)
        self._doubt_share = self._limits(lulls.share, _DOUBT_RUNGS, _SHORTEST_DOUBT_S)
        self._alarm_share = self._limits(lulls.share, _ALARM_RUNGS, judge.settings.silence_s)
        if not levels.is_wavy:
            is_long = self._lasted_s >= _DOWN_S
            self._doubt_share[0, is_long] = self._doubt_share[0, is_long].clip(max=_DOWN_SHARE)
        has_lulls = lulls.is_bursting or levels.is_wavy or levels.swing >= _DEEP_SWING
        self._least = lulls.least if has_lulls else None
        self._totals = RunningTotals(_LENGTHS[-1], len(lulls.say))
        self._block, self._steps = np.zeros(len(lulls.say)), 0

    def take(self, counts: Counts) -> None:
        self._block += counts
        self._steps += 1
        if self._steps % BLOCK_STEPS:
            return
        self._totals.add(self._block)
        self._block[:] = 0
        totals = self._totals.ago(np.append(0, _LENGTHS))
        is_quiet = (totals[0] - totals[1:] <= self._most_spikes) & (self._say > 0)
        share = is_quiet @ self._say
        share[:, self._totals.steps < _LENGTHS] = 0
        is_alarming, is_doubtful = share >= self._alarm_share, share >= self._doubt_share
        if self._least is not None:
            missing = (is_quiet @ self._least) * _LENGTHS
            is_dead = self._is_past(_DEAD, share[0], missing[0])
            is_doubtful[0] |= is_dead
            is_alarming[0] |= is_dead & (self._lasted_s >= _LONGEST_LULL_S)
            if is_alarming.any():
                is_alarming &= np.any(
                    [self._is_past(at, share, missing) for at in _NO_LULL], axis=0
                )
                is_alarming[1] &= self._lasted_s >= _LULL_S  # a down state leaves a few spikes
        self.alarm = self._longest(is_quiet, is_alarming)
        self.doubt = self.alarm or self._longest(is_quiet, is_doubtful)

    def _is_past(
        self, least: tuple[float, float, int], share: Rates, missing: Rates
    ) -> NDArray[np.bool_]:
        return (share >= least[0]) & (self._lasted_s >= least[1]) & (missing >= least[2])

    def _limits(self, share: Rates, rungs: int, shortest_s: float) -> Rates:
        shorter = share[:, np.maximum(np.arange(len(_LENGTHS)) - rungs, 0)]
        limit = shorter + np.minimum(_MARGIN, 0.9 * (1 - shorter))
        is_too_short = self._lasted_s < shortest_s * (1 - 1e-6)
        return np.where(is_too_short | (shorter > 1 - 1e-9), np.inf, limit)

    def _longest(self, is_quiet: NDArray[np.bool_], beyond: NDArray[np.bool_]) -> Silence | None:
        for rung, sense in np.argwhere(beyond.T[:, ::-1]) if beyond.any() else ():
            (indices,) = is_quiet[::-1][sense, rung].nonzero()
            if len(indices) >= self._fewest:
                # The start of a long window may still hold spikes of the busier ones.
                is_lost = is_quiet[1, max(rung - 1, 0)] & (
                    self._most_spikes[1, rung] > _SURE_SPIKES
                )
                indices = np.union1d(indices, is_lost.nonzero()[0])
                return Silence(float(self._lasted_s[rung]), indices.tolist())
        return None
