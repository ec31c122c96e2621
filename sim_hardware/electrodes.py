"""Virtual electrodes: where they sit, and which neurons each one hears."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sim_hardware.networks.spiking import Circuit

UNITS_PER_ELECTRODE = 3
UTAH_PITCH_UM = 400.0

# Channel numbers of a Blackrock 96-electrode array, top row first; 0 is an unwired corner.
_UTAH_GRID = (
    (0, 2, 1, 3, 4, 6, 8, 10, 14, 0),
    (65, 66, 33, 34, 7, 9, 11, 12, 16, 18),
    (67, 68, 35, 36, 5, 17, 13, 23, 20, 22),
    (69, 70, 37, 38, 48, 15, 19, 25, 27, 24),
    (71, 72, 39, 40, 42, 50, 54, 21, 29, 26),
    (73, 74, 41, 43, 44, 46, 52, 62, 31, 28),
    (75, 76, 45, 47, 51, 56, 58, 60, 64, 30),
    (77, 78, 82, 49, 53, 55, 57, 59, 61, 32),
    (79, 80, 84, 86, 87, 89, 91, 94, 63, 95),
    (0, 81, 83, 85, 88, 90, 92, 93, 96, 0),
)


@dataclass(frozen=True)
class Electrodes:
    neurons: NDArray[np.int64]  # [channel, unit]
    positions_um: NDArray[np.float64] | None


def utah_positions_um() -> NDArray[np.float64]:
    """(x, y) of channels 1 to 96, from the bottom left corner."""
    grid = np.array(_UTAH_GRID)[::-1]
    rows, columns = np.nonzero(grid)
    by_channel = np.argsort(grid[rows, columns])
    return (np.column_stack([columns, rows])[by_channel] * UTAH_PITCH_UM).astype(np.float64)


def tile(positions_um: NDArray[np.float64], rows: int, columns: int) -> NDArray[np.int64]:
    """Number the electrodes by compact patches of equal size."""
    x_um, y_um = positions_um.T
    patch = np.empty(len(positions_um), np.int64)
    for row, band in enumerate(np.split(np.lexsort((x_um, y_um)), rows)):
        left_to_right = band[np.lexsort((y_um[band], x_um[band]))]
        for column, members in enumerate(np.split(left_to_right, columns)):
            patch[members] = row * columns + column
    return patch


def implant(
    circuit: Circuit,
    cluster_of_channel: NDArray[np.int64],
    positions_um: NDArray[np.float64] | None,
    rng: np.random.Generator,
) -> Electrodes:
    """Give each electrode a few excitatory neurons of its cluster, which no other one hears."""
    neurons = np.empty((len(cluster_of_channel), UNITS_PER_ELECTRODE), np.int64)
    for cluster in np.unique(cluster_of_channel):
        here = cluster_of_channel == cluster
        neurons[here] = rng.choice(
            circuit.excitatory_neurons(cluster), neurons[here].shape, replace=False
        )
    return Electrodes(neurons, positions_um)
