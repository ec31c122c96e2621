"""How values fall with the distance from a site, and what is left once that is taken out."""

import numpy as np
import scipy
from numpy.typing import NDArray

from estimators.descriptive import fitted_line

Array = NDArray[np.float64]


def rings(positions_um: Array, count: int = 12) -> list[tuple[float, NDArray[np.bool_]]]:
    """The pairs of channels in rings of equal width, nearest first and empty ones left out.

    Each is its mean distance and a mask `[channel, channel]`.
    """
    distance_um = scipy.spatial.distance.cdist(positions_um, positions_um)
    pairs = np.isfinite(distance_um) & ~np.eye(len(distance_um), dtype=bool)
    if not pairs.any():
        return []
    edges_um = np.linspace(0, distance_um[pairs].max(), count + 1)
    ring = np.where(pairs, np.searchsorted(edges_um[1:-1], distance_um), -1)
    masks = (ring == index for index in np.unique(ring[pairs]))
    return [(float(distance_um[members].mean()), members) for members in masks]


def without_distance(values: Array, distance_um: Array) -> Array:
    """The values less a straight line in distance. NaN where either is unknown."""
    residual = values - fitted_line(distance_um, values)
    known = np.isfinite(residual)
    is_more_than_rounding = np.ptp(residual[known]) > 1e-9 * np.abs(values[known]).max()
    return residual * is_more_than_rounding


def without_ring_medians(values: Array, distance_um: Array) -> Array:
    """Subtract the median of each of up to ten rings that hold about equally many channels."""
    n_rings = np.clip(len(values) // 5, 1, 10)
    rounded_um = distance_um.round(3)
    ring = np.searchsorted(np.sort(rounded_um), rounded_um) * n_rings // len(values)
    medians = {index: np.median(values[ring == index]) for index in np.unique(ring)}
    return values - np.array([medians[index] for index in ring])
