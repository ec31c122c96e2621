"""Wald's ratio for all pairs at once, from sums that can be added trial by trial."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

Floats = NDArray[np.float64]
#: Every interval is a 95 % one.
INTERVAL_ERRORS = 1.959964


@dataclass(frozen=True)
class Counts:
    """Counts of separate trials add up to the counts of them all."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class Estimate:
    """All `[efferent, afferent]`, and NaN where undefined. P-values are uncorrected."""

    value: Floats
    low: Floats
    high: Floats
    p_value: Floats

    @classmethod
    def between_units(cls, *matrices: Floats) -> Self:
        undefined = np.eye(len(matrices[0]), dtype=bool) | ~np.isfinite(matrices[0])
        return cls(*(np.where(undefined, np.nan, matrix) for matrix in matrices))


@dataclass(frozen=True)
class Moments(Counts):
    """Sums of a source's response x and a target's y, apart for the trials in which the source's
    instrument was off and on: `[instrument, efferent or 1, afferent]`.
    """

    trials: np.ndarray
    x: np.ndarray
    xx: np.ndarray
    y: np.ndarray
    yy: np.ndarray
    xy: np.ndarray

    @classmethod
    def of(cls, instrument: np.ndarray, x: np.ndarray, y: np.ndarray) -> Self:
        """Each is `[trial, unit]`, of -1, 0 or 1, so that float32 products are exact."""
        on, x, y = (each.astype(np.float32) for each in (instrument, x, y))
        groups = np.stack([1 - on, on])
        grouped_x = groups * x
        of_source = [each.sum(axis=1, keepdims=True) for each in (groups, grouped_x, grouped_x * x)]
        of_pair = [y.T @ groups, (y * y).T @ groups, y.T @ grouped_x]
        return cls(*(each.astype(np.int32) for each in (*of_source, *of_pair)))

    @np.errstate(divide="ignore", invalid="ignore")
    def first_stage(self) -> tuple[Floats, Floats]:
        """For each source: how far the instrument lowers x, and the F statistic of that."""
        mean_x = self.x / self.trials
        drop = mean_x[0] - mean_x[1]
        return drop[0], (drop**2 / self._pooled_variance(self.xx - self.x * mean_x))[0]

    @np.errstate(divide="ignore", invalid="ignore")
    def ratio(self) -> Estimate:
        """How far the instrument moves y, over how far it moves x."""
        mean_x, mean_y = self.x / self.trials, self.y / self.trials
        drop = mean_x[0] - mean_x[1]
        value = (mean_y[0] - mean_y[1]) / drop
        residual = self.yy - self.y * mean_y - 2 * value * (self.xy - self.x * mean_y)
        residual += value**2 * (self.xx - self.x * mean_x)
        # The small group often holds no target spike, so its own variance cannot be the only say.
        separate = (residual / (self.trials * (self.trials - 1.0))).sum(axis=0)
        variance = np.maximum(separate, self._pooled_variance(residual))
        error = np.where(self.trials.min(axis=0) > 1, np.sqrt(variance) / np.abs(drop), np.nan)
        reach = INTERVAL_ERRORS * error
        p_value = 2 * ndtr(-np.abs(value) / error)
        return Estimate.between_units(value, value - reach, value + reach, p_value)

    @np.errstate(divide="ignore", invalid="ignore")
    def share_when_off(self) -> Estimate:
        """The mean of a binary y with the instrument off, with Wilson's interval and no test."""
        trials, square = self.trials[0], INTERVAL_ERRORS**2
        value = self.y[0] / trials
        centre = (self.y[0] + square / 2) / (trials + square)
        reach = np.sqrt(square * (trials * value * (1 - value) + square / 4)) / (trials + square)
        return Estimate.between_units(value, centre - reach, centre + reach, value * np.nan)

    def _pooled_variance(self, squares: Floats) -> Floats:
        """Of a difference of the groups' means. One event is added: silence is not certainty."""
        spread = (squares.sum(axis=0) + 1) / np.maximum(self.trials.sum(axis=0) - 2, 0)
        return np.asarray(spread * (1 / self.trials).sum(axis=0))
