"""Firing that is both stronger and longer than the rest showed to be normal.

The rest gives the rate that each channel held for each length, and each limit lies above that.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rig.safety.tissue import lengths as rows
from rig.safety.tissue.lengths import Length, lengths
from rig.safety.tissue.steps import Counts, Rates, RunningTotals, window_sums
from rig.safety.tissue.swing import RECENT_STEPS, without_swing
from rig.safety.watchdog import WatchdogSettings

#: A limit is at least these multiples of a channel's level, and of the level of the array's mean.
_ABOVE_OWN, _ABOVE_MEAN = 1.25, 1.5
#: A channel just short of its limit is made up for by others beyond theirs.
_LEAST_CREDIT, _MOST_CREDIT = 0.7, 1.15
_NEIGHBOURHOOD = 9
#: The limits follow the median of this many stretches, up to a multiple of the resting rate.
_DRIFT_STRETCH_S, _DRIFT_STRETCHES, _MOST_DRIFT = 10.0, 12, 3.0


@dataclass(frozen=True)
class Levels:
    """What the rest showed. The last column is the mean of the watched channels."""

    rate_hz: Rates
    #: `[length, channel]`.
    held_hz: Rates
    #: For each length, the least distance from any channel's rate to its limit.
    floor_hz: Rates
    #: How far the whole array's gain may stray from 1, and whether that is taken out of the counts.
    swing: float
    is_levelled: bool
    #: It fires in waves or bursts, and no rest is sure to show the largest.
    is_wavy: bool


class Excess(NamedTuple):
    #: Empty where only the array's mean is too high.
    channel_indices: list[int]
    rate_hz: float
    resting_hz: float


class Judge:
    """Sets the limits, and says how far held rates go beyond them: 1 is at the limit."""

    def __init__(
        self,
        settings: WatchdogSettings,
        step_ticks: int,
        ticks_per_second: float,
        is_watched: NDArray[np.bool_],
        positions_um: Rates | None,
    ) -> None:
        self.settings, self.is_watched = settings, is_watched
        self.ticks_per_second, self.step_s = ticks_per_second, step_ticks / ticks_per_second
        self.lengths = lengths(settings, self.step_s)
        self.unwatch([])
        self._neighbours = None
        if positions_um is not None and len(positions_um) > _NEIGHBOURHOOD:
            nearest = (
                np.hypot(*(positions_um - at).T).argsort(kind="stable") for at in positions_um
            )
            self._neighbours = np.array([order[:_NEIGHBOURHOOD].copy() for order in nearest])

    def unwatch(self, channel_indices: list[int]) -> None:
        self.is_watched[channel_indices] = False
        watched = int(self.is_watched.sum())
        self._mean_weights = self.is_watched / max(watched, 1)
        self.needed = max(min(self.settings.discharge_channels, watched), 1)

    def with_mean(self, counts: Counts) -> Rates:
        return np.concatenate([counts, (counts @ self._mean_weights)[..., None]], axis=-1)

    def held_hz(self, counts: Rates, length: Length) -> Rates:
        """Row t is the rate held from step t on."""
        sums = window_sums(counts, length.window_steps)
        held = sums[: max(len(counts) - length.steps + 1, 0)].copy()
        for start in length.starts[1:]:
            np.minimum(held, sums[start:][: len(held)], out=held)
        return held / (length.window_steps * self.step_s)

    def expected(self, rate_hz: Rates) -> Rates:
        """The spikes in a step by which the array's gain is judged."""
        return rate_hz * self.step_s * np.append(self.is_watched, False)

    def limits(self, levels: Levels | None, drift_hz: Rates | float = 0.0) -> tuple[Rates, Rates]:
        """What is normal, and the distance from there to the limit, `[length, channel]`."""
        settings, shape = self.settings, (len(self.lengths), len(self.is_watched) + 1)
        if levels is None:
            normal, limit = np.zeros(shape), np.full(shape, np.inf)
            limit[:, -1] = settings.runaway_rate_hz
        else:
            normal, rate_hz = levels.held_hz + drift_hz, levels.rate_hz + drift_hz
            margins = [each.wavy_margin if levels.is_wavy else each.margin for each in self.lengths]
            limit = _ABOVE_OWN * normal + settings.discharge_margin_hz * np.array(margins)[:, None]
            limit = np.maximum(limit, rate_hz + levels.floor_hz[:, None])
            mean_hz = self._mean_limits_hz(levels, rate_hz[-1])
            limit[:, -1] = np.maximum(mean_hz, _ABOVE_MEAN * normal[:, -1])
        limit[[rows.RUNAWAY, rows.RECENT], :-1] = limit[:, :-1][:, ~self.is_watched] = np.inf
        return normal, np.maximum(limit - normal, 1e-9)

    def is_beyond(self, excess: Rates, levels: Levels | None) -> NDArray[np.bool_]:
        """For each row of `excess[row, channel]`: whether enough channels are at their limits,
        anywhere, or the mean is, or a neighbourhood goes half as far again between them. The last
        is what a healthy wave does, so it counts only in tissue that has none.
        """
        beyond = excess[:, -1] >= 1
        neighbours = None if levels and levels.is_wavy else self._neighbours
        for row in ((excess >= _LEAST_CREDIT).sum(axis=1) >= self.needed).nonzero()[0]:
            credit = excess[row, :-1].clip(0, _MOST_CREDIT)
            worst = np.sort(credit)[-self.needed :]
            beyond[row] |= worst.sum() >= self.needed and worst[0] >= _LEAST_CREDIT
            if neighbours is not None and not beyond[row]:
                beyond[row] = credit[neighbours].sum(axis=1).max() >= 1.5 * self.needed
        return beyond

    def describe(self, excess: Rates, rate_hz: Rates, levels: Levels | None) -> Excess:
        (indices,) = (excess[:-1] >= 0.5).nonzero()
        indices = indices[np.argsort(-excess[indices], kind="stable")]
        columns = indices if len(indices) else [-1]
        resting_hz = float(levels.rate_hz[columns].mean()) if levels else np.nan
        return Excess(indices.tolist(), float(rate_hz[columns].mean()), resting_hz)

    def _mean_limits_hz(self, levels: Levels, rate_hz: float) -> Rates:
        """The upper half of the swing that the array is allowed still holds the trains."""
        settings = self.settings
        runaway_hz = max(settings.runaway_factor * levels.rate_hz[-1], settings.runaway_floor_hz)
        limits_hz = np.full(len(self.lengths), max(runaway_hz, (1 + levels.swing) * rate_hz))
        doubted_hz = (1 + levels.swing / 2) * rate_hz + settings.discharge_margin_hz
        limits_hz[rows.PEAK :] = min(limits_hz[0], doubted_hz)
        limits_hz[[rows.RUNAWAY, rows.RECENT]] = np.inf
        return np.minimum(limits_hz, settings.runaway_rate_hz)


class ExcessWatch:
    """The same judgement, a step at a time."""

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._levels: Levels | None = None
        self._normal, self._reach = judge.limits(None)
        windows = [(at, at + each.window_steps) for each in judge.lengths for at in each.starts]
        self._edges = np.array(windows).T
        self._first_windows = np.cumsum([0, *(len(length.starts) for length in judge.lengths[:-1])])
        self._newest_edges = self._edges[:, self._first_windows]
        self._window_s = np.array([[each.window_steps * judge.step_s] for each in judge.lengths])
        self._stretch_steps = max(round(_DRIFT_STRETCH_S / judge.step_s), 1)
        depth = max(int(self._edges.max()), self._stretch_steps, RECENT_STEPS)
        self._totals = RunningTotals(depth, len(judge.is_watched) + 1)
        #: The same, without the array's swing.
        self._levelled = RunningTotals(depth, len(judge.is_watched) + 1)
        self._expected = np.zeros(len(judge.is_watched) + 1)
        self._stretches: deque[Rates] = deque(maxlen=_DRIFT_STRETCHES)
        self._calm_steps = 0

    def set_levels(self, levels: Levels, drifted_hz: Rates | None = None) -> None:
        self._levels = levels
        rate_hz = levels.rate_hz if drifted_hz is None else drifted_hz
        self._stretches.extend([rate_hz] * (_DRIFT_STRETCHES // 2))
        self._set_limits(levels)

    def take(self, counts: Counts, is_calm: bool) -> NDArray[np.bool_]:
        """Whether each length is beyond its limits. Only calm time counts towards drift."""
        self._totals.add(levelled := self._judge.with_mean(counts))
        if self._levels and self._levels.is_levelled:
            recent = self._sum(RECENT_STEPS)
            levelled = without_swing(levelled, recent, self._expected, self._levels.swing)
        self._levelled.add(levelled)
        self._calm_steps = self._calm_steps + 1 if is_calm else 0
        if self._levels and self._calm_steps == self._stretch_steps:
            self._follow_drift(self._levels)
        # Mostly, the newest window of each length is enough to clear it.
        now, before = self._levelled.ago(self._newest_edges)
        if not (beyond := self._is_beyond(now - before)).any():
            return beyond
        newer, older = self._levelled.ago(self._edges)
        return self._is_beyond(np.minimum.reduceat(newer - older, self._first_windows))

    def describe(self, row: int) -> Excess:
        """By the newer half of the length, which those that joined in late fill as well."""
        length = self._judge.lengths[row]
        edges = length.window_steps * np.arange(-(-length.steps // (2 * length.window_steps)) + 1)
        rates_hz = -np.diff(self._totals.ago(edges), axis=0) / self._window_s[row]
        held_hz = -np.diff(self._levelled.ago(edges), axis=0).max(axis=0) / self._window_s[row]
        excess = (held_hz - self._normal[row]) / self._reach[row]
        if excess[-1] >= 1:  # no swing goes so far
            excess = (rates_hz.min(axis=0) - self._normal[row]) / self._reach[row]
        return self._judge.describe(excess, rates_hz.mean(axis=0), self._levels)

    @property
    def mean_hz(self) -> float:
        return float(self._rate_hz(self._judge.lengths[rows.RECENT].steps)[-1])

    def _is_beyond(self, held: Rates) -> NDArray[np.bool_]:
        excess = (held / self._window_s - self._normal) / self._reach
        return self._judge.is_beyond(excess, self._levels)

    def _rate_hz(self, steps: int) -> Rates:
        return self._sum(steps) / (steps * self._judge.step_s)

    def _sum(self, steps: int) -> Rates:
        now, before = self._totals.ago(np.array([0, steps]))
        return np.subtract(now, before)

    def _follow_drift(self, levels: Levels) -> None:
        self._calm_steps = 0
        self._stretches.append(self._rate_hz(self._stretch_steps))
        self._set_limits(levels)

    def _set_limits(self, levels: Levels) -> None:
        drift_hz = np.median(self._stretches, axis=0) - levels.rate_hz
        drift_hz = drift_hz.clip(0, (_MOST_DRIFT - 1) * levels.rate_hz)
        self._normal, self._reach = self._judge.limits(levels, drift_hz)
        self._expected = self._judge.expected(levels.rate_hz + drift_hz)
