"""From one instant's deviances to its map of signed links."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from estimators.significance import q_values

Array = NDArray[np.floating]


def p_values(deviance: Array, freedom: int) -> Array:
    return special.chdtrc(freedom, np.maximum(deviance, 0))


def signed_map(
    deviance: Array, effect: Array, noncentrality: Array, freedom: int, false_discovery_rate: float
) -> Array:
    """Youden's J, with the sign of the effect, for the links that Benjamini and Yekutieli (2001)
    accept. It is 0 for the other links, and NaN where there was no test.
    """
    tested = ~np.isnan(deviance)
    links = np.where(tested, 0.0, np.nan)
    tests = int(tested.sum())
    if tests < 2:
        return links
    found = np.zeros_like(tested)
    adjusted = q_values(p_values(deviance[tested], freedom), method="by")
    found[tested] = adjusted <= false_discovery_rate
    mean_level = false_discovery_rate * (tests + 1) / (2 * tests * np.log(tests))
    missed = special.chndtr(special.chdtri(freedom, mean_level), freedom, noncentrality[found])
    # A link that is found stays visible while its non-centrality is still catching up.
    youden = np.maximum(1 - mean_level - missed, 1e-3)
    links[found] = np.where(effect[found] < 0, -youden, youden)
    return links
