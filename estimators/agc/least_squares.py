"""The fast form: every link's de-biased deviance from one matrix inverse.

De-biasing undoes the shrinkage, so the paper's statistic is the Wald statistic of the unpenalised
fit, and needs no reduced models. If the variance of a channel's count is taken as constant over
the memory, all channels share one Hessian, and the fit is weighted least squares.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from estimators.agc.design import RegressionDesign, Sites, Stimuli
from estimators.spikes import Spikes

Array = NDArray[np.float64]

#: A channel with fewer spikes in memory is not tested, as efferent or as afferent.
MIN_SPIKES = 10
_MIN_BINS_PER_COEFFICIENT = 3
_RIDGE = 1e-6


@dataclass(frozen=True)
class Block:
    """Sums over a stretch's rows. They are whole numbers, so every machine gets the same."""

    products: NDArray[np.float32]
    cubes: NDArray[np.float32]
    sites: Sites
    #: Its length, observed or not.
    bins: int

    @property
    def rows(self) -> int:
        return int(self.products[0, 0])

    @classmethod
    def of(
        cls,
        design: RegressionDesign,
        spikes: Spikes,
        stimuli: Stimuli,
        start_tick: int,
        n_bins: int,
    ) -> Self:
        values, sites = design.rows(spikes, stimuli, start_tick, n_bins)
        spiking = values[:, : design.counts.stop]
        cubes = np.einsum("ti,ti,ti->i", spiking, spiking, spiking)
        return cls(values.T @ values, cubes, sites, n_bins)


@dataclass(frozen=True)
class Fit:
    """A link's coefficients have the covariance `noise[efferent, afferent] * spread[afferent]`."""

    #: `[efferent, afferent, window]`: the relative change of rate for each spike.
    coefficients: Array
    noise: Array
    spread: Array
    #: Whether each channel fired enough to be tested.
    active: NDArray[np.bool_]
    #: The skewness of a coefficient is `efferent_skew[efferent] * afferent_skew[afferent, window]`.
    efferent_skew: Array
    afferent_skew: Array

    @property
    def tested(self) -> NDArray[np.bool_]:
        return np.outer(self.active, self.active) & ~np.eye(len(self.active), dtype=bool)

    def deviance(self) -> Array:
        """`[efferent, afferent]`, NaN where untested."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.spread))
        scores = (self.coefficients.transpose(1, 0, 2) @ whiten.mT).transpose(1, 0, 2)
        scores /= np.sqrt(self.noise)[:, :, None]
        skew = self.efferent_skew[:, None, None] * self.afferent_skew
        return np.where(self.tested, _poisson_deviance(scores, skew).sum(axis=2), np.nan)


class Moments:
    """Weighted sums of blocks: all that the fast form remembers."""

    def __init__(self, design: RegressionDesign, sites: Sites) -> None:
        self.design, self._sites = design, sites
        self._products = np.zeros((design.width(len(sites)),) * 2)
        self._cubes = np.zeros(design.counts.stop)
        #: The sums over bins of the weight, its square and its cube.
        self._weights = np.zeros(3)

    def forget(self, factor: float) -> None:
        self._products *= factor
        self._cubes *= factor
        self._weights *= factor ** np.arange(1, 4)

    def add(self, block: Block, weight: float = 1.0) -> None:
        shared, products = self.design.counts.stop, block.products * np.float64(weight)
        self._products[:shared, :shared] += products[:shared, :shared]
        if len(block.sites):
            own = self.design.site_columns(block.sites, self._sites)
            self._products[own, :shared] += products[shared:, :shared]
            self._products[:shared, own] += products[:shared, shared:]
            self._products[np.ix_(own, own)] += products[shared:, shared:]
        self._cubes += block.cubes * np.float64(weight)
        self._weights += block.rows * weight ** np.arange(1, 4)

    def include(self, other: Self) -> None:
        self._products += other._products
        self._cubes += other._cubes
        self._weights += other._weights

    def fit(self) -> Fit | None:
        """None while too little was observed to tell the coefficients apart."""
        design, (total, squares, cubes) = self.design, self._weights
        n, windows, counts = design.n_channels, design.windows, design.counts
        columns = np.flatnonzero(np.diag(self._products) > _RIDGE)
        columns = np.r_[design.history, columns[columns >= counts.stop]]
        if total < _MIN_BINS_PER_COEFFICIENT * len(columns):
            return None

        sums = self._products[0]
        mean = sums / total
        gram = self._products[np.ix_(columns, columns)] - np.outer(sums[columns], mean[columns])
        cross = self._products[columns, counts] - np.outer(sums[columns], mean[counts])
        # The ridge only keeps silent and duplicated channels from making the matrix singular.
        gram[np.diag_indices_from(gram)] += _RIDGE * (1 + np.diag(gram))
        inverse = _inverse(gram)
        slopes = inverse @ cross

        second = np.diag(self._products)[: counts.stop] / total
        mean = mean[: counts.stop]
        variance = np.maximum(second - mean**2, 1e-12)
        skew = (self._cubes / total - 3 * mean * second + 2 * mean**3) / variance**1.5
        residual = total * variance[counts] - (slopes * cross).sum(axis=0)
        # Weights make the bins count as `total² / squares`; in a steady state this gives the
        # paper's factor 1 + β, and it stays right at the start and after a gap.
        overlap = squares / total
        residual = np.maximum(residual / (total - overlap * (len(columns) + 1)), 1e-12)
        rate = np.maximum(mean[counts], 1e-12)
        links = windows * n
        return Fit(
            coefficients=(slopes[:links] / rate).reshape(windows, n, n).T,
            noise=(residual * overlap / rate**2)[:, None] * self._shared_activity(),
            spread=np.einsum("isjs->sij", inverse[:links, :links].reshape(windows, n, windows, n)),
            active=(sums[counts] / overlap >= MIN_SPIKES) & (variance[counts] > 1e-12),
            efferent_skew=skew[counts] * cubes / squares**1.5,
            afferent_skew=skew[design.history].reshape(windows, n).T,
        )

    def _shared_activity(self) -> Array:
        """How much more each efferent fires while an afferent is active, beyond chance.

        Its variance is greater by as much, at just the times that tell of the link.
        """
        design, (total, squares, _) = self.design, self._weights
        shape = design.windows, design.n_channels, -1
        together = self._products[design.history, design.counts].reshape(shape).sum(axis=0).T
        afferent = self._products[0, design.history].reshape(shape).sum(axis=0).T
        expected = np.maximum(self._products[design.counts, :1] * afferent / total, 1e-12)
        return np.maximum(together / expected - 2 * np.sqrt(squares / total / expected), 1)


def _inverse(positive_definite: Array) -> Array:
    factor = linalg.cholesky(positive_definite, lower=True, check_finite=False)
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T


def _poisson_deviance(score: Array, skew: Array) -> Array:
    """The square of a standard score, as the deviance of a Poisson count of the same skewness.

    At cortical rates a window holds few coincidences, and the plain square has too long a tail.
    """
    skew = np.maximum(skew, 1e-3)
    excess = np.maximum(score * skew, -1)
    deviance = 2 * (special.xlog1py(1 + excess, excess) - excess) / skew**2
    return deviance / (1 + skew**2 / 6)  # Bartlett's correction
