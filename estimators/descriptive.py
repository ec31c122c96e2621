"""Plain summaries of values, among which NaN marks the missing ones."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def mean_and_error(values: Array) -> tuple[float, float]:
    """The mean of the finite values and its standard error, each NaN where there are too few."""
    values = values[np.isfinite(values)]
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(values.mean()) if len(values) else np.nan, float(error)


def fitted_line(x: Array, y: Array) -> Array:
    """The least-squares line of y in x, fitted where both are known, at every x."""
    known = np.isfinite(x + y)
    design = np.column_stack([np.ones(len(x)), x - x[known].mean()])
    return design @ np.linalg.lstsq(design[known], y[known])[0]
