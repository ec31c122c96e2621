"""A Gaussian model of every site's effect on every channel.

    effect[site, :] = Σ weight[k] × prediction[k, site, :] + surprise[site, :]
    response of a trial = effect[site, :] + noise

Noise and surprise both vary across channels as the resting activity does. Surprises correlate
between sites by one of several kernels. The weights, the kernel and the size of the surprises are
those under which the trials so far are most probable.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import linalg, special

from estimators.predictors.rest import Matrix

Vector = NDArray[np.float64]

# Priors, in standard deviations of one trial's noise.
_PREDICTED_SIZE, _WEIGHT_SPREAD = 0.3, 0.15
_SURPRISE_SIZE, _SURPRISE_LOG_SPREAD = 0.25, 0.5
_SURPRISE_STEPS = np.linspace(-3, 4, 15)
#: The resting noise level counts for this many repeated trials.
_NOISE_PRIOR_TRIALS = 3


@dataclass(frozen=True)
class Fit:
    weights: Vector
    #: Covariance of the surprises between sites, in units of the noise's.
    kernel: Matrix


class EffectModel:
    def __init__(
        self, predictions: np.ndarray, shares: Vector, kernels: list[Matrix], noise: Matrix
    ) -> None:
        """`predictions[predictor, site, channel]` are signed, on any scale, and at first trusted
        in the given `shares`. `kernels` are correlations between sites.
        """
        self._resting_variance = max(float(np.diag(noise).mean()), 1e-12)
        self._noise_shape = noise / self._resting_variance + 1e-6 * np.eye(len(noise))
        #: Channels that fluctuate together are worth this many independent ones (Satterthwaite).
        self._freedom = np.trace(self._noise_shape) ** 2 / (self._noise_shape**2).sum()
        size = np.sqrt((predictions**2).mean(axis=(1, 2), keepdims=True) / self._resting_variance)
        self._predictions = predictions / np.maximum(size, 1e-12)
        self._prior_weights = _PREDICTED_SIZE * shares
        self._kernels = kernels
        self.trials = np.zeros(len(kernels[0]), dtype=int)
        self._means = np.zeros((len(self.trials), len(noise)))
        self._scatter = _NOISE_PRIOR_TRIALS * self._resting_variance
        self.fit = Fit(self._prior_weights, _SURPRISE_SIZE**2 * kernels[0])

    def add(self, site: int, response: Vector) -> None:
        self.trials[site] += 1
        step = response - self._means[site]
        self._means[site] += step / self.trials[site]
        self._scatter += float((step * (response - self._means[site])).mean())

    def refit(self) -> None:
        self.fit = min(map(self._fit_with, self._kernels), key=lambda found: found[0])[1]

    def objective(self, worth: Matrix) -> tuple[Vector, Matrix]:
        """Posterior mean and covariance over sites of Σ `worth[site, channel]` × |effect|."""
        mean, between_sites = self.posterior()
        spread = np.sqrt(np.outer(np.diag(between_sites), np.diag(self._noise_shape)))
        z = mean / spread
        # |x| is expanded to second order in Hermite polynomials, which holds 88 % of its variance
        # where its mean is zero, and all of it far from there.
        slope, density = special.erf(z / np.sqrt(2)), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        expected = (worth * (mean * slope + 2 * spread * density)).sum(axis=1)
        first, second = worth * slope, worth * density / spread
        covariance = between_sites * (first @ self._noise_shape @ first.T)
        covariance += 2 * between_sites**2 * (second @ self._noise_shape**2 @ second.T)
        return expected, covariance

    @property
    def _noise_variance(self) -> float:
        repeats = self.trials.sum() - np.count_nonzero(self.trials)
        return self._scatter / (_NOISE_PRIOR_TRIALS + repeats)

    def posterior(self) -> tuple[Matrix, Matrix]:
        """The effects' mean, and their covariance between sites on a channel of average noise."""
        kernel, tested = self.fit.kernel, np.flatnonzero(self.trials)
        mean = np.tensordot(self.fit.weights, self._predictions, axes=1)
        if len(tested):
            observed = kernel[np.ix_(tested, tested)] + np.diag(1 / self.trials[tested])
            gain = linalg.cho_solve(linalg.cho_factor(observed), kernel[tested]).T
            mean += gain @ (self._means - mean)[tested]
            kernel = kernel - gain @ kernel[tested]
        return mean, self._noise_variance * kernel

    def _fit_with(self, kernel: Matrix) -> tuple[float, Fit]:
        """The best fit with this kernel, after its cost: -2 ln of its posterior probability."""
        tested = np.flatnonzero(self.trials)
        root = np.sqrt(self.trials[tested])
        # In this basis the sites' means are independent, whatever the size of the surprises.
        gains, basis = np.linalg.eigh(kernel[np.ix_(tested, tested)] * np.outer(root, root))
        columns = np.concatenate([self._predictions[:, tested], self._means[None, tested]])
        columns = ((basis.T * root) @ columns).transpose(1, 0, 2)
        products = columns @ columns.transpose(0, 2, 1)
        products *= self._freedom / (self._noise_variance * columns.shape[2])
        fits = []
        for step in _SURPRISE_STEPS:
            variance = (_SURPRISE_SIZE * np.exp(step * _SURPRISE_LOG_SPREAD)) ** 2
            inflation = 1 + variance * gains
            weights, misfit = self._weigh(np.tensordot(1 / inflation, products, axes=1))
            cost = misfit + self._freedom * np.log(inflation).sum() + step**2
            fits.append((cost, weights, variance))
        cost, weights, variance = min(fits, key=lambda found: found[0])
        return cost, Fit(weights, variance * kernel)

    def _weigh(self, products: Matrix) -> tuple[Vector, float]:
        """Non-negative least squares from the products of the predictions and, last, the data."""
        if not len(self._prior_weights):
            return self._prior_weights, products[-1, -1]
        normal = products[:-1, :-1] + np.eye(len(products) - 1) / _WEIGHT_SPREAD**2
        right = products[:-1, -1] + self._prior_weights / _WEIGHT_SPREAD**2
        factor = np.linalg.cholesky(normal)
        weights, _ = scipy.optimize.nnls(factor.T, np.linalg.solve(factor, right))
        return weights, products[-1, -1] + weights @ (normal @ weights - 2 * right)
