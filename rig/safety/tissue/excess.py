"""Firing that is both stronger and longer than the rest showed to be normal.

The rest gives the rate that each channel held for each length, and each limit lies above that.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rig.safety.tissue.lengths import (
    LINGERING,
    LONG,
    ONE_WINDOW,
    PEAK,
    RECENT,
    RUNAWAY,
    SUSTAINED,
    TWO_WINDOWS,
    VOLLEYS,
    Length,
    lengths,
)
from rig.safety.tissue.steps import Counts, Rates, RunningTotals, recurring, window_sums
from rig.safety.watchdog import WatchdogSettings

#: A limit is at least these multiples of a channel's level, its mean rate, and the array's level.
_ABOVE_OWN, _ABOVE_RATE, _ABOVE_ANY = 1.25, 1.5, 1.6
#: Bursts that follow each other closely fill long windows with up to this share of their rate.
_BURST_S, _BURST_SHARE = 0.6, 0.5
#: A channel just short of its limit is made up for by others beyond theirs.
_LEAST_CREDIT, _MOST_CREDIT = 0.7, 1.15
_NEIGHBOURHOOD = 9
_MOSTLY = 0.8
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
        self._needed = max(min(self.settings.discharge_channels, watched), 1)

    def with_mean(self, counts: Counts) -> Rates:
        return np.concatenate([counts, (counts @ self._mean_weights)[..., None]], axis=-1)

    def held_hz(self, counts: Rates, length: Length) -> Rates:
        """Row t is the rate held from step t on."""
        width, rows = length.window_steps, max(len(counts) - length.steps + 1, 0)
        sums = window_sums(counts, width)
        held = sums[:rows].copy()
        for window in range(1, length.windows):
            np.minimum(held, sums[window * width :][:rows], out=held)
        return held / (width * self.step_s)

    def levels(self, counts: Rates, is_clean: bool) -> Levels:
        """Unless the counts are known to be free of discharges, a level must recur in half of the
        rest's stretches, and a long one in nearly all.
        """
        usual, long = (1.0, 1.0) if is_clean else (0.5, 0.15)
        means = [part.mean(axis=0) for part in np.array_split(counts, min(len(counts), 8))]
        rate_hz = np.quantile(means, long / 2, axis=0) / self.step_s

        def few_hz(held_hz: Rates) -> Rates:
            """How far above their rates any few channels were together, at each step."""
            above_hz = (held_hz - rate_hz)[:, :-1] * self.is_watched
            return np.partition(above_hz, -self._needed)[:, -self._needed]

        own_hz, floor_hz = np.zeros((len(self.lengths), len(rate_hz))), np.zeros(len(self.lengths))
        for row, length in enumerate(self.lengths):
            held_hz, quantile = self.held_hz(counts, length), long if row == LONG else usual
            own_hz[row], anywhere_hz = recurring(held_hz, quantile), few_hz(held_hz)
            # A wave, or another cluster's turn, need not come where the rest's did.
            floor_hz[row] = _ABOVE_ANY * recurring(anywhere_hz, min(quantile, 0.5))
            if row == PEAK:
                peak_hz = float(recurring(anywhere_hz, usual))
            if row in (ONE_WINDOW, TWO_WINDOWS):  # a train waits for a burst, unless they never end
                floor_hz[row] = _ABOVE_ANY * np.quantile(anywhere_hz, _MOSTLY)
        burst = Length.of(_BURST_S, _BURST_S / 3, self.step_s)
        burst_hz = float(recurring(few_hz(self.held_hz(counts, burst)), 0.5))
        floor_hz[SUSTAINED] = max(floor_hz[SUSTAINED], _BURST_SHARE * burst_hz)
        floor_hz[LINGERING] = 0
        floor_hz[VOLLEYS] = max(floor_hz[VOLLEYS], _BURST_SHARE * peak_hz)
        own_hz[ONE_WINDOW:] = own_hz[LONG]
        return Levels(rate_hz, own_hz, floor_hz)

    def limits(self, levels: Levels | None, drift_hz: Rates | float = 0.0) -> tuple[Rates, Rates]:
        """What is normal, and the distance from there to the limit, `[length, channel]`."""
        settings, shape = self.settings, (len(self.lengths), len(self.is_watched) + 1)
        if levels is None:
            normal, limit = np.zeros(shape), np.full(shape, np.inf)
            limit[:, -1] = settings.runaway_rate_hz
        else:
            normal = levels.held_hz + drift_hz
            margins = np.array([[length.margin] for length in self.lengths])
            margins_hz, rate_hz = margins * settings.discharge_margin_hz, levels.rate_hz + drift_hz
            limit = _ABOVE_OWN * normal + margins_hz
            # Busy channels swing further than a short rest shows.
            limit = np.maximum(limit, _ABOVE_RATE * rate_hz + margins_hz / 2)
            limit = np.maximum(limit, rate_hz + levels.floor_hz[:, None])
            mean_hz = max(settings.runaway_factor * levels.rate_hz[-1], settings.runaway_floor_hz)
            mean_limit = np.full(len(limit), min(mean_hz, settings.runaway_rate_hz))
            mean_limit[[RUNAWAY, RECENT]] = settings.runaway_rate_hz
            limit[:, -1] = np.maximum(mean_limit, 1.5 * normal[:, -1])
        limit[[RUNAWAY, RECENT], :-1] = limit[:, :-1][:, ~self.is_watched] = np.inf
        return normal, np.maximum(limit - normal, 1e-9)

    def is_beyond(self, excess: Rates) -> NDArray[np.bool_]:
        """For each row of `excess[row, channel]`: whether enough channels are at their limits,
        anywhere, or a neighbourhood goes half as far again between them, or the mean does.
        """
        beyond = excess[:, -1] >= 1
        for row in ((excess >= _LEAST_CREDIT).sum(axis=1) >= self._needed).nonzero()[0]:
            credit = excess[row, :-1].clip(0, _MOST_CREDIT)
            worst = np.sort(credit)[-self._needed :]
            beyond[row] |= worst.sum() >= self._needed and worst[0] >= _LEAST_CREDIT
            if self._neighbours is not None and not beyond[row]:
                beyond[row] = credit[self._neighbours].sum(axis=1).max() >= 1.5 * self._needed
        return beyond

    def describe(self, excess: Rates, rate_hz: Rates, levels: Levels | None) -> Excess:
        (indices,) = (excess[:-1] >= 0.5).nonzero()
        indices = indices[np.argsort(-excess[indices], kind="stable")]
        columns = indices if len(indices) else [-1]
        resting_hz = float(levels.rate_hz[columns].mean()) if levels else np.nan
        return Excess(indices.tolist(), float(rate_hz[columns].mean()), resting_hz)


class ExcessWatch:
    """The same judgement, a step at a time."""

    def __init__(self, judge: Judge) -> None:
        self._judge = judge
        self._levels: Levels | None = None
        self._normal, self._reach = judge.limits(None)
        windows = [(k * w, (k + 1) * w) for w, count, _ in judge.lengths for k in range(count)]
        self._edges = np.array(windows).T
        self._first_windows = np.cumsum([0, *(length.windows for length in judge.lengths[:-1])])
        self._window_s = np.array([[each.window_steps * judge.step_s] for each in judge.lengths])
        self._stretch_steps = max(round(_DRIFT_STRETCH_S / judge.step_s), 1)
        depth = max(int(self._edges.max()), self._stretch_steps)
        self._totals = RunningTotals(depth, len(judge.is_watched) + 1)
        self._stretches: deque[Rates] = deque(maxlen=_DRIFT_STRETCHES)
        self._calm_steps = 0

    def set_levels(self, levels: Levels, drifted_hz: Rates | None = None) -> None:
        self._levels = levels
        rate_hz = levels.rate_hz if drifted_hz is None else drifted_hz
        self._stretches.extend([rate_hz] * (_DRIFT_STRETCHES // 2))
        self._set_limits(levels)

    def take(self, counts: Counts, is_calm: bool) -> NDArray[np.bool_]:
        """Whether each length is beyond its limits. Only calm time counts towards drift."""
        self._totals.add(self._judge.with_mean(counts))
        self._calm_steps = self._calm_steps + 1 if is_calm else 0
        if self._levels and self._calm_steps == self._stretch_steps:
            self._follow_drift(self._levels)
        newer, older = self._totals.ago(self._edges)
        held = np.minimum.reduceat(newer - older, self._first_windows) / self._window_s
        return self._judge.is_beyond((held - self._normal) / self._reach)

    def describe(self, row: int) -> Excess:
        """By the newer half of the length, which those that joined in late fill as well."""
        width, windows, _ = self._judge.lengths[row]
        edges = width * np.arange(-(-windows // 2) + 1)
        rates_hz = -np.diff(self._totals.ago(edges), axis=0) / self._window_s[row]
        excess = (rates_hz.min(axis=0) - self._normal[row]) / self._reach[row]
        return self._judge.describe(excess, rates_hz.mean(axis=0), self._levels)

    @property
    def mean_hz(self) -> float:
        return float(self._rate_hz(self._judge.lengths[RECENT].steps)[-1])

    def _rate_hz(self, steps: int) -> Rates:
        now, before = self._totals.ago(np.array([0, steps]))
        return (now - before) / (steps * self._judge.step_s)

    def _follow_drift(self, levels: Levels) -> None:
        self._calm_steps = 0
        self._stretches.append(self._rate_hz(self._stretch_steps))
        self._set_limits(levels)

    def _set_limits(self, levels: Levels) -> None:
        drift_hz = np.median(self._stretches, axis=0) - levels.rate_hz
        drift_hz = drift_hz.clip(0, (_MOST_DRIFT - 1) * levels.rate_hz)
        self._normal, self._reach = self._judge.limits(levels, drift_hz)
