"""Refusals of bad arguments."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_DIMENSION = 1_000
MAX_BLOCKS = 1_000
MAX_SURROGATES = 100_000
MAX_PAIRS = 4_096**2


def whole(name: str, value: object, least: int, most: float = 2**31) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}: give a whole number of at least {least}")
    if int(value) > most:
        raise ValueError(f"{name} is {value}: give at most {most:,}")


def choice(name: str, value: object, options: Sequence[str]) -> None:
    if value not in options:
        raise ValueError(f"{name} is {value!r}: use {' or '.join(map(repr, options))}")


def embedding(dimension: int, delay: int, neighbors: int) -> None:
    whole("dimension", dimension, 1, MAX_DIMENSION)
    whole("delay", delay, 1)
    whole("neighbors", neighbors, 1)


def test_fraction(value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"test_fraction is {value!r}: give a number between 0 and 1, such as 0.1")


def efferent_indices(efferents: ArrayLike | None, n_channels: int) -> NDArray[np.int64]:
    rows = np.arange(n_channels) if efferents is None else np.asarray(efferents)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(
            f"efferents holds {rows.dtype} in shape {rows.shape}: give a list of channel indices"
        )
    if len(rows) * n_channels > MAX_PAIRS:
        raise ValueError(
            f"{len(rows):,} × {n_channels:,} channels exceed the limit of {MAX_PAIRS:,} pairs: "
            "check that activity is [time, channel], or choose fewer efferents"
        )
    outside = rows[(rows < 0) | (rows >= n_channels)]
    if outside.size:
        raise ValueError(f"efferents holds {outside[0]}: give indices from 0 to {n_channels - 1}")
    return rows.astype(np.int64)
