"""Spike counts of a simulated array and of real cultures, in 60 ms bins."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sim_hardware.tissue import build_tissue

BIN_S = 0.06


def simulate_counts(n_bins: int, seed: int) -> NDArray[np.int32]:
    """The simulated 96-channel Utah array at rest."""
    tissue = build_tissue("utah", seed)
    bin_ticks = round(BIN_S * tissue.ticks_per_second)
    ticks, channel = tissue.advance(n_bins * bin_ticks)
    counts = np.zeros((n_bins, len(tissue.channels)), np.int32)
    np.add.at(counts, (ticks // bin_ticks, channel), 1)
    return counts


def read_plate(data: Path) -> tuple[NDArray[np.int32], NDArray[np.str_]]:
    """Cortical cultures (Cotterill et al. 2016): counts, and the well of each electrode."""
    spikes = pd.read_csv(data / "cortex-plate" / "spikes.csv")
    channel, names = pd.factorize(spikes["channel"], sort=True)
    bins = ((spikes["time_s"] - spikes["time_s"].min()) / BIN_S).to_numpy().astype(int)
    counts = np.zeros((bins.max() + 1, len(names)), np.int32)
    np.add.at(counts, (bins, channel), 1)
    return counts, np.array([name.split("_")[0] for name in names])
