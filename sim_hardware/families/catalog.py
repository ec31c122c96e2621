"""The families by name. Each is a range for every trait, from which a seed draws evenly."""

import zlib
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sim_hardware.electrodes import utah_positions_um
from sim_hardware.families.anatomy import Traits, grow
from sim_hardware.families.sheet import Sheet
from sim_hardware.networks.schedule import check_sizes

Ranges = dict[str, tuple[float, float]]

_CORTEX: Ranges = {
    "rate_hz": (0.8, 3),
    "rate_spread": (0.5, 1),
    "excitation": (0.7, 0.92),
    "inhibition": (0.3, 1),
    "excitation_s": (0.04, 0.1),
    "inhibition_s": (0.01, 0.03),
    "excitation_reach": (0.7, 2),
    "inhibition_reach": (0.5, 1),
    "output_spread": (0.2, 0.5),
    "output_patch": (0.2, 1),
    "drive": (0.05, 0.25),
    "drive_s": (0.05, 0.5),
    "coupling_spread": (0.4, 0.9),
    "current_reach": (0.5, 1.1),
    "evoked_hz": (100, 250),
}

FAMILIES: dict[str, Ranges] = {
    "shared-drive": _CORTEX | {"drive": (0.3, 0.6)},
    "wide-pause": _CORTEX
    | {
        "rate_hz": (8, 16),
        "excitation": (0.2, 0.5),
        "excitation_s": (0.005, 0.015),
        "inhibition": (3, 6),
        "inhibition_s": (0.1, 0.25),
        "inhibition_reach": (1.5, 4),
        "drive": (0.02, 0.1),
        "current_reach": (0.7, 1.3),
    },
    "culture": _CORTEX
    | {
        "rate_hz": (0.3, 0.5),
        "excitation": (6, 9),
        "excitation_s": (0.04, 0.08),
        "threshold": (3.3, 4),
        "excitation_reach": (2, 5),
        "depletion": (0.1, 0.2),
        "recovery_s": (1, 2.5),
        "current_reach": (0.3, 0.6),
        "evoked_hz": (60, 130),
    },
    "axons": _CORTEX | {"axon_share": (0.02, 0.08), "coupling_spread": (0.2, 0.5)},
    "tiring": _CORTEX
    | {"fatigue": (0.05, 0.2), "fatigue_s": (10, 40), "drift": (0.1, 0.3), "drift_s": (600, 2400)},
    "misleading": _CORTEX
    | {"deceit": (0.7, 1), "output_spread": (0.5, 0.8), "current_reach": (0.4, 0.7)},
    "hubs": _CORTEX
    | {
        "output_spread": (0.6, 0.9),
        "output_patch": (0.7, 1.5),
        "coupling_spread": (0.05, 0.2),
        "excitation": (0.85, 0.95),
    },
    "scarred": _CORTEX
    | {
        "scarred_share": (0.6, 0.85),
        "rate_hz": (2, 6),
        "drive": (0.4, 0.7),
        "drive_s": (1, 4),
        "inhibition": (1, 2),
        "inhibition_s": (0.03, 0.08),
        "current_reach": (0.8, 1.4),
    },
    "unreliable": _CORTEX
    | {
        "failure": (0.3, 0.7),
        "excitation_reach": (2, 4),
        "output_spread": (0.4, 0.7),
        "evoked_hz": (200, 400),
    },
}

#: How far each electrode's coupling strays from one day to another, as a natural logarithm.
_DAILY_SPREAD = 0.15


def build_family(
    family: str, seed: int, *, responsive: bool = True, run_seed: int = 0, day: int = 0
) -> Sheet:
    """`seed` draws the preparation, and each `run_seed` gives it other chance events.

    On another `day` the same electrodes couple a little differently.
    """
    if family not in FAMILIES:
        raise ValueError(f"no family is called {family!r}: choose from {', '.join(FAMILIES)}")
    check_sizes(seed=seed, run_seed=run_seed, day=day)
    key = [zlib.crc32(family.encode()), seed]
    rng = np.random.default_rng(key)
    traits = Traits(**{name: rng.uniform(*ends) for name, ends in FAMILIES[family].items()})
    anatomy = grow(traits, _array(family, rng), rng)
    if day:
        change = np.random.default_rng([*key, 1, day]).normal(size=(len(anatomy.positions_um), 1))
        recruitment_hz = anatomy.recruitment_hz * np.exp(_DAILY_SPREAD * change)
        anatomy = replace(anatomy, recruitment_hz=recruitment_hz)
    return Sheet(anatomy, np.random.default_rng([*key, 2, run_seed, day]), responsive)


def _array(family: str, rng: np.random.Generator) -> NDArray[np.float64]:
    """Half are Utah arrays; the others are grids of 48 to 128 electrodes."""
    rows, columns = rng.integers(6, 9), rng.integers(8, 17)
    if family != "culture" and rng.random() < 0.5:
        return utah_positions_um()
    pitch_um = 200.0 if family == "culture" else 400.0
    return pitch_um * np.column_stack(np.divmod(np.arange(rows * columns), rows))
