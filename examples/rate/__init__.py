"""A whole method in one folder: a predictor that knows only firing rates, and its section.

To use it, copy this folder into `rig/methods/`, and add "rate" to `METHODS` there.
"""

import numpy as np

from estimators.registry import Estimator, Options, Prediction, Rest


def rate_product(rest: Rest, options: Options) -> Prediction:
    """A baseline: two channels are linked by as much as both fire."""
    rate_hz = rest.spikes.totals() / rest.spikes.observed_s
    return Prediction(np.sqrt(np.outer(rate_hz, rate_hz)))


ESTIMATORS = [Estimator("rate", "firing rate", run=rate_product, by_default=True)]
