"""Rest and stimulation on simulated tissue, with no daemon in between."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.effects import TrialCounts, Windows, trial_counts
from estimators.spikes import Spikes
from sim_hardware.electrodes import UNITS_PER_ELECTRODE
from sim_hardware.tissue import Tissue

# An active cluster fires at 40 Hz or more and a resting one below 2 Hz.
_ACTIVE_HZ = 15.0
_STATE_BIN_MS = 50.0


@dataclass(frozen=True)
class ClusterStates:
    """One value for each cluster."""

    rate_hz: NDArray[np.float64]
    fraction_on: NDArray[np.float64]
    activations: NDArray[np.int64]
    mean_on_s: NDArray[np.float64]
    longest_on_s: NDArray[np.float64]


def record(tissue: Tissue, duration_s: float) -> Spikes:
    start = tissue.now_tick
    steps = round(duration_s * tissue.ticks_per_second / tissue.step_ticks)
    ticks, channel_index = tissue.advance(start + steps * tissue.step_ticks)
    return Spikes(
        ticks,
        channel_index,
        count=np.ones(len(ticks), np.int32),
        observed=np.array([[start, tissue.now_tick]]),
        n_channels=len(tissue.channels),
        ticks_per_second=tissue.ticks_per_second,
    )


def rest_counts(tissue: Tissue, duration_s: float, bin_ms: float = 60.0) -> NDArray[np.int32]:
    spikes = record(tissue, duration_s)
    return spikes.binned(spikes.bin_ticks(bin_ms))[0]


def cluster_states(tissue: Tissue, duration_s: float) -> ClusterStates:
    """Rest the tissue, and time the activations of its clusters as the electrodes see them."""
    bin_s = _STATE_BIN_MS / 1000
    member = np.eye(len(tissue.cluster_links))[tissue.cluster_of_channel]
    counts = rest_counts(tissue, duration_s, _STATE_BIN_MS) @ member
    rate_hz = counts / (member.sum(axis=0) * UNITS_PER_ELECTRODE * bin_s)
    on = rate_hz > _ACTIVE_HZ
    switches = [np.flatnonzero(np.diff(row, prepend=False, append=False)) for row in on.T]
    on_s = [(edges[1::2] - edges[::2]) * bin_s for edges in switches]
    return ClusterStates(
        rate_hz=rate_hz.mean(axis=0),
        fraction_on=on.mean(axis=0),
        activations=np.array([len(each) for each in on_s]),
        mean_on_s=np.array([each.mean() if len(each) else 0.0 for each in on_s]),
        longest_on_s=np.array([each.max(initial=0.0) for each in on_s]),
    )


def first_channels(tissue: Tissue) -> NDArray[np.intp]:
    """One site in each cluster: all electrodes of a cluster stimulate the same neurons."""
    return np.unique(tissue.cluster_of_channel, return_index=True)[1]


def stimulate_sites(
    tissue: Tissue,
    sites: ArrayLike,
    trials: int,
    *,
    amplitude_ua: float = 15.0,
    duration_ms: float = 120.0,
    period_s: float = 3.0,
) -> list[TrialCounts]:
    """Stimulate the sites in random order; return the counts around each site's trials."""
    sites = np.asarray(sites)
    rng = np.random.default_rng(0)
    order = rng.permutation(np.repeat(sites, trials))
    onsets_s = period_s * (np.arange(1, len(order) + 1) + rng.uniform(-0.2, 0.2, len(order)))
    onsets = tissue.now_tick + np.rint(onsets_s * tissue.ticks_per_second).astype(np.int64)
    duration = round(duration_ms / 1000 * tissue.ticks_per_second)
    for site, onset in zip(order.tolist(), onsets.tolist(), strict=True):
        tissue.stimulate(
            site, onset, duration, amplitude_ua=amplitude_ua, phase_width_us=200, frequency_hz=200
        )
    spikes = record(tissue, period_s * (len(order) + 1))
    by_site = (onsets[order == site] for site in sites)
    return [trial_counts(spikes, each, each + duration, Windows()) for each in by_site]
