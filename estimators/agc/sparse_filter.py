"""The literal form: the paper's l1-regularised point-process filter and de-biased deviance.

A full model and every reduced one are filtered for each efferent, all in one batch. A reduced
model is a full one whose afferent's coefficients are held at zero.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.linalg.blas import dgemm

from estimators.agc.design import RegressionDesign
from estimators.agc.least_squares import MIN_SPIKES

Array = NDArray[np.float64]

WINDOW_S = 0.02
PENALTIES = np.linspace(0.25, 0.65, 9)
#: The authors start the de-biasing at this precision, which damps the first seconds.
_PRIOR_PRECISION = 1000.0
#: Fixed, since a calibration period may hold no stimulus: about 1 / SD at a duty of 10 %.
_STIMULUS_SCALE = 3.0


@dataclass(frozen=True)
class Scaling:
    """Standardises the history counts, and knows each channel's chance of a spike in a bin."""

    design: RegressionDesign
    mean: Array
    deviation: Array
    spike_probability: Array

    @classmethod
    def of(cls, design: RegressionDesign, rows: NDArray[np.float32]) -> Self:
        history = rows[:, design.history]
        deviation = history.std(axis=0, dtype=np.float64)
        probability = (rows[:, design.counts] > 0).mean(axis=0)
        return cls(
            design,
            history.mean(axis=0, dtype=np.float64),
            np.where(deviation > 0, deviation, 1.0),
            probability.clip(0.5 / len(rows), 1 - 0.5 / len(rows)),
        )

    def split(self, rows: NDArray[np.float32]) -> tuple[Array, Array]:
        """Covariates `[bin, coefficient]`, and whether each channel fired `[channel, bin]`."""
        design = self.design
        history = (rows[:, design.history] - self.mean) / self.deviation
        stimuli = rows[:, design.counts.stop :] * _STIMULUS_SCALE
        fired = rows[:, design.counts].T > 0
        return np.column_stack([rows[:, 0], history, stimuli]), fired.astype(np.float64)


class SparseFilters:
    """Each holds its log-likelihood as the quadratic `constant + linear·w − w·hessian·w / 2`."""

    def __init__(
        self,
        free: NDArray[np.bool_],
        spike_probability: Array,
        penalty: Array,
        stimulus_columns: int,
        window_bins: int,
        forgetting: float,
    ) -> None:
        """`free[filter, coefficient]` marks the coefficients of each filter's model."""
        count, size = free.shape
        self._free, self._forgetting = free, forgetting
        self._memory_bins = window_bins / (1 - forgetting)
        variance = spike_probability * (1 - spike_probability)
        # Stimuli are left out of the model's size, which would otherwise tell of sites to come.
        sizes = free.sum(axis=1) - stimulus_columns
        self._threshold = penalty * np.sqrt(self._memory_bins * np.log(sizes) * variance)
        self.weights = np.zeros((count, size))
        self.weights[:, 0] = special.logit(spike_probability)
        self._constant, self._linear = np.zeros(count), np.zeros((count, size))
        self._hessian = np.tile(np.eye(size), (count, 1, 1))
        self._gradient = np.zeros((count, size))
        self._prior = _PRIOR_PRECISION - 1

    def update(self, covariates: Array, fired: Array) -> None:
        """Take in one window, `fired[filter, bin]`, and make one proximal step."""
        forgetting = self._forgetting
        drive = self.weights @ covariates.T
        rate = special.expit(drive)
        slope = rate * (1 - rate)
        constant = rate * drive - np.logaddexp(0, drive) - slope * drive**2 / 2
        self._constant = forgetting * self._constant + constant.sum(axis=1)
        self._linear = forgetting * self._linear + (fired - rate + slope * drive) @ covariates
        products = (covariates[:, :, None] * covariates[:, None]).reshape(len(covariates), -1)
        hessians = self._hessian.reshape(len(slope), -1)
        dgemm(1.0, products.T, slope.T, forgetting, hessians.T, overwrite_c=True)
        self._prior *= forgetting

        gradient = self._gradient = (self._linear - self._times_hessian(self.weights)) * self._free
        # The paper's step is 1 / memory, which diverges if channels burst together.
        curvature = (gradient * self._times_hessian(gradient)).sum(axis=1)
        curvature /= np.maximum((gradient**2).sum(axis=1), 1e-300)
        step = 1 / np.maximum(self._memory_bins, curvature)[:, None]
        moved = self.weights + step * gradient
        shrunk = np.maximum(np.abs(moved) - step * self._threshold[:, None], 0)
        self.weights = np.sign(moved) * shrunk

    def debiased(self) -> tuple[Array, Array]:
        """Each filter's deviance and weights, with the bias of the shrinkage taken out."""
        weights, free = self.weights, self._free
        precision = self._hessian * (free[:, :, None] & free[:, None])
        precision += (self._prior + 1e-6) * np.eye(free.shape[1])
        correction = np.linalg.solve(precision, self._gradient[:, :, None])[:, :, 0]
        quadratic = (weights * (self._linear - self._times_hessian(weights) / 2)).sum(axis=1)
        deviance = 2 * (self._constant + quadratic) + (self._gradient * correction).sum(axis=1)
        return (1 + self._forgetting) * deviance, weights + correction

    def _times_hessian(self, vectors: Array) -> Array:
        return (self._hessian @ vectors[:, :, None])[:, :, 0]


class LiteralFilter:
    """All the links of a network. Masked time is passed over: nothing is learned or forgotten."""

    def __init__(self, scaling: Scaling, n_sites: int, memory_s: float, penalty: Array) -> None:
        design, n = scaling.design, scaling.design.n_channels
        self._scaling = scaling
        self._window_bins, self._forgetting = _pace(design, memory_s)
        self._waiting = np.empty((0, design.width(n_sites)), np.float32)
        self._spikes = np.zeros(n)
        # Filter [efferent, afferent] lacks that afferent; the diagonal holds the full models.
        free = np.ones((n, n, design.width(n_sites) - n), dtype=bool)
        free[:, :, design.history] = np.tile(~np.eye(n, dtype=bool), design.windows)
        free[np.diag_indices(n)] = True
        self._filters = SparseFilters(
            free.reshape(n * n, -1),
            scaling.spike_probability.repeat(n),
            penalty.repeat(n),
            design.width(n_sites) - design.counts.stop,
            self._window_bins,
            self._forgetting,
        )

    def take(self, rows: NDArray[np.float32]) -> None:
        rows = np.concatenate([self._waiting, rows])
        windows = _windows(rows, self._window_bins)
        self._waiting = rows[len(windows) * self._window_bins :]
        for window in windows:
            covariates, fired = self._scaling.split(window)
            self._filters.update(covariates, fired.repeat(len(fired), axis=0))
            self._spikes = self._forgetting * self._spikes + fired.sum(axis=1)

    def links(self) -> tuple[Array, Array]:
        """The deviance difference and the net effect of each link, `[efferent, afferent]`."""
        design, n = self._scaling.design, self._scaling.design.n_channels
        deviance, weights = self._filters.debiased()
        difference = deviance[:: n + 1, None] - deviance.reshape(n, n)
        active = (1 + self._forgetting) * self._spikes >= MIN_SPIKES
        tested = np.outer(active, active) & ~np.eye(n, dtype=bool)
        per_spike = weights[:: n + 1, design.history] / self._scaling.deviation
        effect = design.net_effect(per_spike.reshape(n, design.windows, n).mT)
        return np.where(tested, difference, np.nan), effect


def cross_validated_penalty(scaling: Scaling, rows: NDArray[np.float32], memory_s: float) -> Array:
    """For each efferent, the penalty with which odd windows best predict even ones, and back."""
    n, choices = scaling.design.n_channels, len(PENALTIES)
    window_bins, forgetting = _pace(scaling.design, memory_s)
    free = np.ones((n * choices, rows.shape[1] - n), dtype=bool)
    probability, penalty = scaling.spike_probability.repeat(choices), np.tile(PENALTIES, n)
    stimulus_columns = rows.shape[1] - scaling.design.counts.stop
    folds = [
        SparseFilters(free, probability, penalty, stimulus_columns, window_bins, forgetting**2)
        for _ in range(2)
    ]
    likelihood = np.zeros(n * choices)
    for number, window in enumerate(_windows(rows, window_bins)):
        covariates, fired = scaling.split(window)
        fired = fired.repeat(choices, axis=0)
        drive = folds[1 - number % 2].weights @ covariates.T
        likelihood += (fired * drive - np.logaddexp(0, drive)).sum(axis=1)
        folds[number % 2].update(covariates, fired)
    return PENALTIES[likelihood.reshape(n, choices).argmax(axis=1)]


def _pace(design: RegressionDesign, memory_s: float) -> tuple[int, float]:
    """The paper's W and β."""
    window_bins = design.bins_in(WINDOW_S)
    return window_bins, 1 - window_bins * design.bin_s / memory_s


def _windows(rows: NDArray[np.float32], window_bins: int) -> NDArray[np.float32]:
    count = len(rows) // window_bins
    return rows[: count * window_bins].reshape(count, window_bins, rows.shape[1])
