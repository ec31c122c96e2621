"""The activity, checked and laid out for the kernels."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.flow.lanes import WIDTH, zeros

_INT16_MAX = np.iinfo(np.int16).max
_INT32_MAX = np.iinfo(np.int32).max


class Channels:
    """Activity in tiles `[time, WIDTH]` of adjacent channels, as 16-bit integers where they fit.

    Each channel is shifted, and perhaps scaled by a power of two. Neither changes which vectors
    are neighbours, nor any correlation. Masked bins hold a filler that no delay vector reaches.
    """

    def __init__(self, activity: ArrayLike, valid: ArrayLike | None) -> None:
        values = _as_matrix(activity)
        self.count = values.shape[1]
        self.valid = as_mask(valid, len(values))
        if values.dtype.kind == "f":
            self.valid = self.valid & ~_missing_bins(values, self.valid)
        self.are_counts = (
            values.dtype.kind != "f" or not np.nan_to_num(values[self.valid] % 1).any()
        )
        self.tiles = [
            _tile(values[:, first : first + WIDTH], self.valid)
            for first in range(0, self.count, WIDTH)
        ]

    def series(self, channel: int, dimension: int) -> NDArray:
        """One channel, in the narrowest type that holds its squared distances."""
        series = np.ascontiguousarray(self.tiles[channel // WIDTH][:, channel % WIDTH])
        if series.dtype == np.int16 and dimension * int(series.max()) ** 2 < _INT16_MAX:
            return series
        return series.astype(np.float64, copy=False)


def _as_matrix(activity: ArrayLike) -> NDArray:
    values = np.asarray(activity)
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise ValueError(
            f"activity holds {values.dtype} in shape {values.shape}: "
            "give real numbers in shape [time, channel]"
        )
    if isinstance(activity, np.ma.MaskedArray) and activity.mask.any():
        return np.where(activity.mask, np.nan, values)
    return values


def as_mask(valid: ArrayLike | None, n_bins: int) -> NDArray[np.bool_]:
    mask = np.ones(n_bins, dtype=bool) if valid is None else np.asarray(valid)
    if mask.dtype != bool or mask.shape != (n_bins,):
        raise ValueError(
            f"valid holds {mask.dtype} in shape {mask.shape}: "
            f"give one boolean for each of the {n_bins} bins"
        )
    return mask


def _missing_bins(values: NDArray, valid: NDArray[np.bool_]) -> NDArray[np.bool_]:
    infinite = np.isinf(values).any(axis=1) & valid
    if infinite.any():
        raise ValueError(
            f"activity is infinite in bin {infinite.argmax()}: set it to NaN or mask it with valid"
        )
    missing = np.isnan(values)
    # A channel that was never recorded loses its own row and column, not everyone's bins.
    recorded = ~missing.all(axis=0, where=valid[:, None])
    return missing.any(axis=1, where=recorded) if recorded.any() else valid


def _tile(block: NDArray, valid: NDArray[np.bool_]) -> NDArray:
    if not valid.any():
        return zeros((len(block),), np.int16)
    block = np.array(block, np.result_type(block, np.int32), order="C")
    block[~valid] = block[valid.argmax()]
    if block.dtype.kind == "f":
        block[:, np.isnan(block[0])] = 0
    if _are_small_counts(block):
        tile = zeros((len(block),), np.int16)
        tile[:, : block.shape[1]] = block - block.min(axis=0)
        return tile
    # Scaling keeps squares from overflowing; centring keeps an offset from eating the digits.
    block = np.ldexp(block, -np.frexp(np.abs(block, dtype=np.float64).max(axis=0))[1])
    tile = zeros((len(block),), np.float64)
    tile[:, : block.shape[1]] = block - np.quantile(block[valid], 0.5, axis=0, method="lower")
    return tile


def _are_small_counts(block: NDArray) -> bool:
    """Whether the range fits 16 bits, and its sum over all time 32."""
    extent = block.max().item() - block.min().item()
    if extent > min(_INT16_MAX, _INT32_MAX / len(block)):
        return False
    return block.dtype.kind != "f" or bool((block == np.rint(block)).all())
