"""False-discovery control."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import false_discovery_control


def q_values(p_value: ArrayLike) -> NDArray[np.float64]:
    """Adjusted p-values of Benjamini and Hochberg (1995), in the shape given.

    Calling every entry with q ≤ 0.05 a discovery holds the expected share of false discoveries
    at 5 %. NaN marks a test that was not made: it stays NaN and is not counted.
    """
    p_value = np.asarray(p_value, dtype=np.float64)
    tested = ~np.isnan(p_value)
    q_value = np.full(p_value.shape, np.nan)
    if tested.any():
        q_value[tested] = false_discovery_control(p_value[tested])
    return q_value
