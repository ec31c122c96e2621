"""One claim of the paper, as measured on one network."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

ALPHA = 0.05


@dataclass(frozen=True)
class Finding:
    figure: str
    claim: str
    values: tuple[float, ...]
    holds: bool


def larger(figure: str, claim: str, first: ArrayLike, second: ArrayLike) -> Finding:
    """The claim that `first` is larger than `second` on average."""
    means = _mean(first), _mean(second)
    return Finding(figure, claim, means, means[0] > means[1])


def above(figure: str, claim: str, values: ArrayLike, bound: float) -> Finding:
    mean = _mean(values)
    return Finding(figure, f"{claim} > {bound:g}", (mean,), mean > bound)


def below(figure: str, claim: str, values: ArrayLike, bound: float) -> Finding:
    mean = _mean(values)
    return Finding(figure, f"{claim} < {bound:g}", (mean,), mean < bound)


def pearson(x: np.ndarray, y: np.ndarray) -> float:
    both = np.isfinite(x) & np.isfinite(y)
    return float(np.corrcoef(x[both], y[both])[0, 1])


def _mean(values: ArrayLike) -> float:
    values = np.asarray(values, dtype=float)
    defined = values[np.isfinite(values)]
    return float(defined.mean()) if defined.size else np.nan
