"""The true links of the changing hub, and how many of them a map has found."""

import numpy as np

from sim_hardware.networks.changing_hub import ChangingHub


def true_signs(time_s: float) -> np.ndarray:
    signs = np.sign(ChangingHub(0).weights(time_s))
    np.fill_diagonal(signs, np.nan)
    return signs


def tally(links: np.ndarray, signs: np.ndarray) -> tuple[float, float]:
    """The share of true links found with the right sign, and of absent ones reported."""
    found = np.sign(np.nan_to_num(links))
    return (found == signs)[np.abs(signs) > 0].mean(), (found != 0)[signs == 0].mean()
