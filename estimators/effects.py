"""What a stimulus did: spike counts around trials, their KS effect and its significance."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from estimators import intervals
from estimators.ks import WindowComparison
from estimators.significance import permutation_p
from estimators.spikes import MAX_BINNED_CELLS, Spikes

#: How many draws of chance an effect is tested against, by default.
SWAPS = 999


@dataclass(frozen=True)
class Windows:
    """One window ends `before_gap_ms` before the onset, one starts `after_gap_ms` after the
    offset. Each is the whole number of bins that fits in `length_ms`, and at least one.
    """

    bin_ms: float = 7.0
    length_ms: float = 200.0
    before_gap_ms: float = 10.0
    after_gap_ms: float = 4.0

    def __post_init__(self) -> None:
        sizes, gaps = (self.bin_ms, self.length_ms), (self.before_gap_ms, self.after_gap_ms)
        if not (all(0 < ms < np.inf for ms in sizes) and all(0 <= ms < np.inf for ms in gaps)):
            raise ValueError(f"bins and windows must be positive, and gaps not negative: {self}")

    @property
    def before_reach_ms(self) -> float:
        """How long before the onset the first window starts."""
        return self.before_gap_ms + self.length_ms

    @property
    def after_reach_ms(self) -> float:
        """How long after the offset the second window ends."""
        return self.after_gap_ms + self.length_ms

    @property
    def reach_ms(self) -> float:
        return max(self.before_reach_ms, self.after_reach_ms)

    def gap_ticks(self, ticks_per_second: float) -> tuple[int, int]:
        """The gap before the onset, and the one after the offset."""
        before, after = (ms / 1000 for ms in (self.before_gap_ms, self.after_gap_ms))
        return round(before * ticks_per_second), round(after * ticks_per_second)

    def with_gaps(self, trials: ArrayLike, ticks_per_second: float) -> NDArray[np.int64]:
        """Each `[onset, offset]` in ticks, widened by the gaps: the time that is never scored."""
        before, after = self.gap_ticks(ticks_per_second)
        return np.asarray(trials, np.int64).reshape(-1, 2) + np.array([-before, after])


@dataclass(frozen=True)
class TrialCounts:
    """Counts `[trial, bin, channel]`. A trial is not `usable` if a window touches missing time."""

    before: NDArray[np.int32]
    after: NDArray[np.int32]
    usable: NDArray[np.bool_]
    bin_s: float

    def comparison(self, shams: "TrialCounts | None" = None) -> WindowComparison:
        """The usable after-windows against their own before-windows, or the shams' after-windows.

        The time of the train itself is never compared: a sham records it and a train does not.
        """
        after = self.after[self.usable]
        if shams is None:
            return WindowComparison(after, self.before[self.usable], paired=True)
        if shams.after.shape[1:] != after.shape[1:] or shams.bin_s != self.bin_s:
            raise ValueError("trials and shams must be counted with the same windows and channels")
        return WindowComparison(after, shams.after[shams.usable], paired=False)


@dataclass(frozen=True)
class Effect:
    """One value for each channel; all NaN if there is no usable trial.

    KS has no sign and is above zero by chance: read it beside `rate_change_hz` and `null_ks`.
    """

    ks: NDArray[np.float64]
    p_value: NDArray[np.float64]
    null_ks: NDArray[np.float64]
    rate_change_hz: NDArray[np.float64]
    trials: int
    #: `[swap, channel]`: the draws behind `p_value` and `null_ks`.
    swapped_ks: NDArray[np.float64] = field(repr=False)

    def without(self, channels: NDArray[np.bool_]) -> "Effect":
        """The same, with NaN on some channels."""
        names = ("ks", "p_value", "null_ks", "rate_change_hz")
        blanked: dict[str, Any] = {n: np.where(channels, np.nan, getattr(self, n)) for n in names}
        return replace(self, **blanked)


@dataclass(frozen=True)
class OverallEffect:
    """Mean KS over some channels, with one test for all of them.

    The 95 % `interval` is for the mean KS that this many trials give on average, chance included.
    """

    mean_ks: float
    interval: tuple[float, float]
    null_ks: float
    p_value: float
    trials: int


@dataclass(frozen=True)
class PeriStimulusHistogram:
    """`rate_hz[bin, channel]` over the `trials[bin]` that observed all of the bin; else NaN."""

    edges_ms: NDArray[np.float64]
    rate_hz: NDArray[np.float64]
    trials: NDArray[np.int64]


def trial_counts(
    spikes: Spikes,
    onset_ticks: ArrayLike,
    offset_ticks: ArrayLike,
    windows: Windows,
    after_gaps_ms: ArrayLike | None = None,
) -> TrialCounts:
    """Count the spikes before and after each trial. Give a sham the length of a train.

    `after_gaps_ms` gives each channel a gap of its own, where that is longer than the windows'.
    """
    onsets = np.asarray(onset_ticks, dtype=np.int64)
    offsets = np.asarray(offset_ticks, dtype=np.int64)
    if onsets.ndim != 1 or onsets.shape != offsets.shape or (offsets < onsets).any():
        raise ValueError("each trial needs one onset, and one offset that is not before it")
    bin_ticks = spikes.bin_ticks(windows.bin_ms)
    n_bins = max(_ticks(spikes, windows.length_ms) // bin_ticks, 1)
    _check_size(len(onsets) * n_bins * spikes.n_channels)
    length = n_bins * bin_ticks
    # Counts are stamped with the start of their source bin, and all of it must precede the gap.
    before_gap, _ = windows.gap_ticks(spikes.ticks_per_second)
    before_stops = onsets - before_gap - (spikes.resolution_ticks - 1)
    gaps_ms = np.maximum(0.0 if after_gaps_ms is None else after_gaps_ms, windows.after_gap_ms)
    gap_ticks = np.round(gaps_ms / 1000 * spikes.ticks_per_second).astype(np.int64)
    gaps, gap_index = np.unique(np.broadcast_to(gap_ticks, spikes.n_channels), return_inverse=True)

    counts = np.zeros((2, len(onsets), n_bins, spikes.n_channels), dtype=np.int32)
    usable = np.ones(len(onsets), dtype=bool)
    for trial, (onset, offset) in enumerate(zip(onsets.tolist(), offsets.tolist(), strict=True)):
        before = np.array([before_stops[trial] - length])
        after = np.maximum(offset + gaps, onset + 1)
        counts[0, trial], _ = spikes.binned(bin_ticks, int(before[0]), n_bins)
        counts[1, trial] = _counts_from(spikes, after[gap_index], bin_ticks, n_bins)
        edges = np.array([spikes.align(start) for start in np.r_[before, after].tolist()])
        usable[trial] = intervals.covers(spikes.observed, edges, edges + length).all()
    return TrialCounts(counts[0], counts[1], usable, bin_ticks / spikes.ticks_per_second)


def stimulation_effect(trials: TrialCounts, *, swaps: int = SWAPS, seed: int = 0) -> Effect:
    """KS between the pooled counts before and after, tested by swapping them within trials.

    The textbook KS p-value does not hold here: counts tie, and neighbouring bins correlate.
    """
    return _effect(trials.comparison(), trials.bin_s, swaps, seed)


def effect_against_shams(
    trials: TrialCounts, shams: TrialCounts, *, swaps: int = SWAPS, seed: int = 0
) -> Effect:
    """KS between the counts after trains and after shams, tested by permuting those labels.

    Unlike before against after, it stays valid when trials are triggered by the network's state.
    """
    return _effect(trials.comparison(shams), trials.bin_s, swaps, seed)


def continuous_effect(
    before: ArrayLike, after: ArrayLike, *, swaps: int = SWAPS, seed: int = 0
) -> Effect:
    """`stimulation_effect` for any values `[trial, sample, channel]`.

    `rate_change_hz` is then the change of the mean, in the values' own unit.
    """
    before, after = np.asarray(before, dtype=float), np.asarray(after, dtype=float)
    if before.ndim != 3 or before.shape != after.shape or 0 in before.shape[1:]:
        raise ValueError(
            f"before and after need one shape [trial, sample, channel], "
            f"not {before.shape} and {after.shape}"
        )
    if not (np.isfinite(before).all() and np.isfinite(after).all()):
        raise ValueError("before and after hold NaN or infinity: leave those trials out")
    return _effect(WindowComparison(after, before, paired=True), 1.0, swaps, seed)


def overall_effect(
    trials: TrialCounts,
    channels: ArrayLike,
    *,
    shams: TrialCounts | None = None,
    swaps: int = SWAPS,
    seed: int = 0,
) -> OverallEffect:
    """Did the site do anything to `channels` (indices or a mask)? Against `shams`, if given."""
    whole, chosen = trials.comparison(shams), np.asarray(channels)
    if whole.is_empty or not (chosen.any() if chosen.dtype == bool else chosen.size):
        return OverallEffect(np.nan, (np.nan, np.nan), np.nan, np.nan, len(whole.treated))
    part = WindowComparison(whole.treated[:, :, chosen], whole.control[:, :, chosen], whole.paired)
    effect = _effect(part, trials.bin_s, swaps, seed)
    mean_ks, margin = float(effect.ks.mean()), _jackknife_margin(part)
    return OverallEffect(
        mean_ks=mean_ks,
        interval=(float(np.maximum(mean_ks - margin, 0)), float(np.minimum(mean_ks + margin, 1))),
        null_ks=float(effect.null_ks.mean()),
        p_value=float(permutation_p(mean_ks, effect.swapped_ks.mean(axis=1))),
        trials=effect.trials,
    )


def peri_stimulus_histogram(
    spikes: Spikes,
    onset_ticks: ArrayLike,
    span_ms: tuple[float, float] = (-300.0, 600.0),
    bin_ms: float = 10.0,
) -> PeriStimulusHistogram:
    """Mean rates from `span_ms[0]` to `span_ms[1]` around the onsets, which lie on a bin edge.

    Binned sources are placed to within one of their own bins; none that holds part of the
    train is shown before the onset.
    """
    if not span_ms[0] < span_ms[1]:
        raise ValueError(f"span_ms must be (start, stop) around the onset, not {span_ms}")
    bin_ticks = spikes.bin_ticks(bin_ms)
    first = _ticks(spikes, span_ms[0]) // bin_ticks
    n_bins = -(-_ticks(spikes, span_ms[1]) // bin_ticks) - first
    _check_size(n_bins * spikes.n_channels)
    totals = np.zeros((n_bins, spikes.n_channels))
    trials = np.zeros(n_bins, dtype=np.int64)
    for onset in np.asarray(onset_ticks, dtype=np.int64).tolist():
        zero = spikes.align(onset - spikes.resolution_ticks + 1)
        counts, valid = spikes.binned(bin_ticks, zero + first * bin_ticks, n_bins)
        totals += counts * valid[:, None]
        trials += valid
    bin_s = bin_ticks / spikes.ticks_per_second
    exposure_s = np.where(trials > 0, trials * bin_s, np.nan)
    edges_ms = (first + np.arange(n_bins + 1)) * bin_s * 1000
    return PeriStimulusHistogram(edges_ms, totals / exposure_s[:, None], trials)


def _counts_from(spikes: Spikes, starts: np.ndarray, bin_ticks: int, n_bins: int) -> np.ndarray:
    """`counts[bin, channel]`, from each channel's own start."""
    events = slice(
        *np.searchsorted(spikes.ticks, [starts.min(), starts.max() + n_bins * bin_ticks])
    )
    channels = spikes.channel_index[events]
    bins = (spikes.ticks[events] - starts[channels]) // bin_ticks
    inside = (bins >= 0) & (bins < n_bins)
    cells = bins[inside] * spikes.n_channels + channels[inside]
    counts = np.bincount(cells, spikes.count[events][inside], n_bins * spikes.n_channels)
    return counts.reshape(n_bins, spikes.n_channels)


def _effect(comparison: WindowComparison, bin_s: float, swaps: int, seed: int) -> Effect:
    if swaps < 0:
        raise ValueError(f"swaps is {swaps}: give 0 to skip the test, or a positive number")
    n_trials, _, n_channels = comparison.treated.shape
    undefined, no_draws = np.full(n_channels, np.nan), np.empty((0, n_channels))
    if comparison.is_empty:
        return Effect(undefined, undefined, undefined, undefined, n_trials, no_draws)
    ks = comparison.ks()
    swapped = comparison.ks_by_chance(swaps, np.random.default_rng(seed)) if swaps else no_draws
    change = comparison.treated.mean(axis=(0, 1)) - comparison.control.mean(axis=(0, 1))
    return Effect(
        ks=ks,
        p_value=permutation_p(ks, swapped),
        null_ks=swapped.mean(axis=0) if swaps else undefined,
        rate_change_hz=change / bin_s,
        trials=n_trials,
        swapped_ks=swapped,
    )


def _jackknife_margin(comparison: WindowComparison, max_blocks: int = 200) -> float:
    """Half the 95 % interval of mean KS. A bootstrap would add KS's upward bias a second time."""
    blocks = [np.array_split(group, min(len(group), max_blocks)) for group in comparison.groups]
    fewest = min(map(len, blocks))
    if fewest < 3:
        return np.nan
    variance, trial = 0.0, np.arange(comparison.n_trials)
    for left_out in blocks:
        kept = np.array([~np.isin(trial, block) for block in left_out])
        variance += (len(left_out) - 1) * comparison.ks_of_subsets(kept).mean(axis=1).var()
    return float(special.stdtrit(fewest - 1, 0.975) * np.sqrt(variance))


def _ticks(spikes: Spikes, ms: float) -> int:
    return round(ms / 1000 * spikes.ticks_per_second)


def _check_size(cells: int) -> None:
    if cells > MAX_BINNED_CELLS // 4:
        raise ValueError(
            f"{cells:,} counts around the trials exceed the limit of {MAX_BINNED_CELLS // 4:,}: "
            "use wider bins, shorter windows or fewer trials"
        )
