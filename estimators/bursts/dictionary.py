"""Learns the typical waveforms of a band's bursts, as k-means would learn its centres."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from estimators.bursts.bands import Trace, window_norms
from estimators.bursts.detection import match

Atoms = NDArray[np.float64]
_RESTARTS, _ROUNDS = 3, 50


def learn_dictionary(
    trace: Trace, length: int, threshold: float, most_atoms: int, rng: np.random.Generator
) -> Atoms:
    """Unit-norm `[atom, sample]`. Of several starts, the one whose atoms are least alike wins."""
    norms, windows = window_norms(trace, length), sliding_window_view(trace, length)
    peaks = scipy.signal.find_peaks(norms, distance=length)[0]
    largest = peaks[np.argsort(-norms[peaks], kind="stable")][: max(len(peaks) // 10, most_atoms)]
    learned = [
        _refined(_unit(windows[rng.permutation(largest)[:most_atoms]]), trace, threshold)
        for _ in range(_RESTARTS)
    ]
    return min(learned, key=lambda atoms: np.abs(np.triu(atoms @ atoms.T, 1)).max())


def robust_direction(members: NDArray[np.float64]) -> Trace:
    """The first singular vector of `[member, sample]`, with outliers weighted down by
    correntropy where there are enough members to tell them.
    """
    direction = np.linalg.svd(members, full_matrices=False)[2][0]
    for _ in range(_ROUNDS if len(members) > 5 else 0):
        misfit = (members**2).sum(axis=1) - (members @ direction) ** 2
        lower, upper = np.percentile(misfit, (25, 75))
        width = 1.06 * min(misfit.std(), (upper - lower) / 1.34) * len(members) ** -0.2
        if width < 1e-12:
            break
        weighted = members * np.exp((misfit.min() - misfit) / (4 * width))[:, None]
        previous, direction = direction, np.linalg.svd(weighted, full_matrices=False)[2][0]
        if np.linalg.norm(np.abs(direction) - np.abs(previous)) < 1e-4:
            break
    # Libraries differ in the sign that they give, and a session must verify on any of them.
    return direction * np.sign(direction[np.abs(direction).argmax()])


def _refined(atoms: Atoms, trace: Trace, threshold: float) -> Atoms:
    windows = sliding_window_view(trace, atoms.shape[1])
    for _ in range(_ROUNDS):
        starts, matched = match(trace, atoms, threshold)
        updated = atoms.copy()
        for index in np.unique(matched):
            updated[index] = robust_direction(_unit(windows[starts[matched == index]]))
        previous, atoms = atoms, _unit(updated - updated.mean(axis=1, keepdims=True))
        if np.linalg.norm(np.abs(atoms) - np.abs(previous), axis=1).mean() <= 0.01:
            break
    return atoms


def _unit(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
