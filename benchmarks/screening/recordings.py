"""Simulated recordings, with and without faults."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from estimators.spikes import Spikes
from rig.device import Faults
from sim_hardware.dirt import Dirt
from sim_hardware.models import build_model

REST_S = 600
MODELS = ("utah", "shared-drive", "wide-pause", "culture", "hubs")


@lru_cache(maxsize=1)
def rest(model: str, seed: int, seconds: int = REST_S) -> Spikes:
    tissue = build_model(model, seed)
    stop = seconds * tissue.ticks_per_second
    ticks, indices = tissue.advance(stop)
    return spikes_of(ticks, indices, stop, len(tissue.channels), tissue.ticks_per_second)


def spikes_of(ticks: np.ndarray, indices: np.ndarray, stop: int, n: int, rate: float) -> Spikes:
    return Spikes(ticks, indices, np.ones(len(ticks), np.int32), np.array([[0, stop]]), n, rate)


def spoiled(
    spikes: Spikes, faults: Faults, seed: int, trains: np.ndarray | None = None
) -> tuple[Spikes, Dirt]:
    n, rate, stop = spikes.n_channels, spikes.ticks_per_second, spikes.stop_tick
    dirt = Dirt(faults, spikes.totals() / spikes.observed_s, round(rate), seed)
    for onset, offset in [] if trains is None else trains.tolist():
        dirt.add_train(onset, offset)
    return spikes_of(*dirt.spoil(spikes.ticks, spikes.channel_index, stop), stop, n, rate), dirt


def as_counts(spikes: Spikes, bin_ms: float) -> Spikes:
    width = spikes.bin_ticks(bin_ms)
    counts, _ = spikes.binned(width)
    bins, channels = np.nonzero(counts)
    return replace(
        spikes,
        ticks=spikes.start_tick + bins * width,
        channel_index=channels.astype(np.int32),
        count=counts[bins, channels],
        resolution_ticks=width,
    )


def both_forms(spikes: Spikes) -> dict[str, Spikes]:
    return {"spike times": spikes, "50 ms counts": as_counts(spikes, 50)}
