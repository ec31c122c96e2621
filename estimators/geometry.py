"""Distances on an array, in units of its own spacing."""

import numpy as np
import scipy
from numpy.typing import NDArray


def in_pitches(positions_um: NDArray[np.float64] | None) -> NDArray[np.float64] | None:
    """Between all pairs, over the usual distance to a neighbour. None without a usable layout."""
    if positions_um is None or not np.isfinite(positions_um).all():
        return None
    distance = scipy.spatial.distance.cdist(positions_um, positions_um)
    if not distance.any():
        return None
    return distance / np.median(np.where(distance > 0, distance, np.inf).min(axis=1))
