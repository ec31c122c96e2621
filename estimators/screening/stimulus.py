"""How long a stimulus's artefact lasts on each channel, measured from the trials.

An artefact runs on from the train without a break. It reaches rates that no neuron does, or takes
the whole array to one rate, or silences it, and then it ends. A response that starts as abruptly
and is as brief cannot be told from one, and is lost with it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators import intervals
from estimators.effects import TrialCounts, Windows, trial_counts
from estimators.screening.rises import BRIEF_MS, SMOOTH_MS, RiseReader, as_many_by_chance
from estimators.screening.timing import count_in, grid_ticks, ticks_in
from estimators.spikes import Spikes

#: How far from a train it is followed. An artefact of over half of this withholds the channel.
HORIZON_MS = 200.0
#: A channel's rate above its usual one that is an artefact: for however long; if it is brief;
#: if it also ends abruptly; and if it is brief and on the whole array.
_ENDLESS_HZ, _BRIEF_HZ, _ABRUPT_HZ, _ARRAY_HZ = 400.0, 300.0, 120.0, 70.0
#: A brief rise of the whole array by this much is reported as doubtful, and is scored.
_DOUBTFUL_HZ = 20.0
#: A rise that begins below this rate, and takes longer than this to fade, may be a response.
_FADING_HZ, _FADING_MS = 500.0, 15.0
_PART_MS = 20.0
_FEW_TRIALS, _MOST_TRIALS = 4, 200


@dataclass(frozen=True)
class Artefact:
    """How long a stimulus's artefact lasts on each channel."""

    #: From a train's offset to the end of each channel's artefact, with a margin. 0 if it has none.
    after_ms: np.ndarray
    #: How long before the onset any begins, as when the stimulator runs early.
    before_ms: float = 0.0
    #: "crossings", "saturation" or "missing time": what set the longest. Empty if there is none.
    cause: str = ""
    #: The length of a brief, array-wide rise that may be an artefact, and was left in.
    doubtful_ms: float = 0.0

    @classmethod
    def none(cls, n_channels: int) -> Self:
        return cls(np.zeros(n_channels))

    def __or__(self, other: Self) -> Self:
        """The longer of the two on each channel."""
        longer = self if self.after_ms.max() >= other.after_ms.max() else other
        return replace(
            longer,
            after_ms=np.maximum(self.after_ms, other.after_ms),
            before_ms=max(self.before_ms, other.before_ms),
            doubtful_ms=max(self.doubtful_ms, other.doubtful_ms),
        )

    def withheld(self, windows: Windows) -> NDArray[np.bool_]:
        """The channels on which it covers over half of the time in which an effect is sought."""
        most_ms = windows.after_gap_ms + min(windows.length_ms, HORIZON_MS) / 2
        return np.asarray(self.after_ms > max(most_ms, windows.after_gap_ms + SMOOTH_MS))

    def blank(self, spikes: Spikes, trains: np.ndarray, windows: Windows | None = None) -> Spikes:
        """Mask trains at `[onset, offset]` ticks on all channels, with it and the windows' gaps."""
        windows = windows or Windows()
        clear = replace(
            windows,
            before_gap_ms=max(self.before_ms, windows.before_gap_ms),
            after_gap_ms=max(self.after_ms.max(), windows.after_gap_ms),
        )
        return spikes.without(clear.with_gaps(trains, spikes.ticks_per_second))

    def count(self, spikes: Spikes, trials: ArrayLike, windows: Windows) -> TrialCounts:
        """Count around `[onset, offset]` ticks, clear of it. Withheld channels count nothing."""
        onsets, offsets = np.asarray(trials, np.int64).reshape(-1, 2).T
        withheld = self.withheld(windows)
        latest_ms = self.after_ms[~withheld].max(initial=0)
        clear = replace(windows, before_gap_ms=max(windows.before_gap_ms, self.before_ms))
        gaps_ms = np.minimum(self.after_ms, latest_ms)
        counts = trial_counts(spikes, onsets, offsets, clear, gaps_ms)
        counts.before[:, :, withheld] = counts.after[:, :, withheld] = 0
        return counts


def measure_artefact(
    spikes: Spikes, trials: ArrayLike, usable: NDArray[np.bool_] | None = None
) -> Artefact:
    """From trains at `[onset, offset]` ticks, and the spikes within `HORIZON_MS` of them."""
    spans = np.asarray(trials, np.int64).reshape(-1, 2)
    usable = np.ones(spikes.n_channels, bool) if usable is None else usable
    if not (len(spans) and usable.any()):
        return Artefact.none(spikes.n_channels)
    before, after, usual, step_ms = _profiles(spikes, spans)
    steps, cause, doubtful = _lengths(after, usual, usable, step_ms)
    early, early_cause, _ = _lengths(before, usual, usable, step_ms)
    # A silence before a train may be what triggered it.
    share = 1.0 if len(spans) >= 2 * _FEW_TRIALS else 0.5
    early_steps = 0.0 if early_cause == "saturation" else np.quantile(early[usable], share)
    before_ms = min(early_steps * step_ms, HORIZON_MS / 2)
    return Artefact(steps * step_ms, float(before_ms), cause, doubtful * step_ms)


def fades_like_a_response(
    spikes: Spikes, trials: np.ndarray, found: Artefact, known: Artefact
) -> bool:
    """Whether what was `found` beyond the `known` artefact dies away slowly, from rates that
    neurons reach. On one channel that may look abrupt by chance, so all are taken together.
    """
    channels = found.after_ms > known.after_ms
    if found.cause != "crossings" or not channels.any():
        return False
    _, after, usual, step_ms = _profiles(spikes, trials)
    first = max(after.first_seen, int(np.median(known.after_ms[channels]) / step_ms))
    counts, seen, usual = after.counts[first:, channels], after.seen[first:], usual[channels]
    if not seen.any():
        return False
    reader = RiseReader(np.maximum(seen, 1), step_ms)
    rise, early = reader.rise(counts.sum(axis=1), usual.sum()), slice(2 * reader.width)
    # The fastest of many channels is fast partly by chance.
    surely = counts[early].sum(axis=0) - np.sqrt(counts[early].sum(axis=0))
    early_hz = (surely / reader.seen[early].sum() - usual) * 1000 / step_ms
    is_neural = np.sort(early_hz)[-2:].mean() < _FADING_HZ
    return bool(is_neural and not rise.is_abrupt and rise.ms > _FADING_MS)


def _profiles(spikes: Spikes, trains: np.ndarray) -> "tuple[_Profile, _Profile, np.ndarray, float]":
    """Away from the trains on either side; each channel's usual count; and a step in ms."""
    reach = (ticks_in(spikes, HORIZON_MS) + 3 * spikes.resolution_ticks) * np.array([-1, 1])
    spans = trains[:: len(trains) // _MOST_TRIALS + 1]
    spikes = spikes.within(spans + reach).without(trains)
    grid = grid_ticks(spikes)
    step = max(ticks_in(spikes, 1.0) // grid, 1) * grid
    n_steps = max(ticks_in(spikes, HORIZON_MS) // step, 3)
    after = _Profile.of(spikes, spans[:, 1], step, n_steps)
    before = _Profile.of(spikes, spans[:, 0] - n_steps * step - grid + 1, step, n_steps).reversed()
    far = slice(n_steps // 2, None)
    seen = before.seen[far].sum()
    usual = (before.counts[far].sum(axis=0) + 0.5) / seen if seen else np.zeros(spikes.n_channels)
    return before, after, usual, 1000 * step / spikes.ticks_per_second


@dataclass(frozen=True)
class _Profile:
    """`counts[step, channel]` summed over the `seen[step]` trials that observed that step."""

    counts: np.ndarray
    seen: np.ndarray
    #: `[trial, part, channel]` in parts of `_PART_MS`, NaN where one was not observed whole.
    by_trial: np.ndarray

    @classmethod
    def of(cls, spikes: Spikes, starts: np.ndarray, step: int, n_steps: int) -> Self:
        counts, seen = np.zeros((n_steps, spikes.n_channels)), np.zeros(n_steps)
        firsts, by_trial = np.arange(0, n_steps, max(ticks_in(spikes, _PART_MS) // step, 1)), []
        for start in starts.tolist():
            edges = spikes.align(start) + step * np.arange(n_steps)
            is_whole = intervals.covers(spikes.observed, edges, edges + step)
            own = np.where(is_whole[:, None], count_in(spikes, edges, step), np.nan)
            counts += np.nan_to_num(own)
            seen += is_whole
            by_trial.append(np.add.reduceat(own, firsts).astype(np.float32))
        return cls(counts, seen, np.array(by_trial))

    @property
    def first_seen(self) -> int:
        """Time that the rig blanked, or that a late stimulator cost, is missing in most trials."""
        return int((self.seen >= 0.7 * self.seen.max()).argmax())

    def reversed(self) -> Self:
        return type(self)(self.counts[::-1], self.seen[::-1], self.by_trial[:, ::-1])

    def is_steady(self, channels: np.ndarray, steps: float) -> bool:
        """Whether single trials hold one level, to a tenth. A network burst swells and fades."""
        n_parts = int(min(steps / len(self.seen), 1) * self.by_trial.shape[1]) - 1
        counts = np.ma.masked_invalid(self.by_trial[:, : max(n_parts, 2), channels].sum(axis=2))
        mean = counts.mean(axis=1)
        unsteadiness = counts.var(axis=1) / np.maximum(1.5 * mean + (0.1 * mean) ** 2, 1)
        return not np.ma.median(unsteadiness) > 1


def _lengths(
    profile: _Profile, usual: np.ndarray, usable: NDArray[np.bool_], step_ms: float
) -> tuple[np.ndarray, str, float]:
    """Each channel's artefact in steps, the cause of the longest, and the doubtful steps."""
    first = profile.first_seen
    counts, seen = profile.counts[first:], profile.seen[first:]
    steps = np.zeros(counts.shape[1])
    if not seen.any():
        return steps, "", 0.0
    reader = RiseReader(np.maximum(seen, 1), step_ms)
    for channel in reader.starting_above(0.5 * _ABRUPT_HZ * reader.dilution, counts, usual):
        rise = reader.rise(counts[:, channel], usual[channel])
        # In a few trials, a burst that happens to be under way looks much the same.
        is_repeated, is_sharp = seen.max() >= _FEW_TRIALS, rise.is_abrupt and rise.gain >= 12
        if rise.ms > BRIEF_MS:
            is_artefact = is_repeated and rise.is_level and rise.hz >= _ENDLESS_HZ
        else:
            least_hz = _ABRUPT_HZ if is_sharp and is_repeated else _BRIEF_HZ
            is_artefact = (is_repeated or is_sharp) and rise.hz >= least_hz * reader.dilution
        steps[channel] = rise.clear_step * is_artefact

    live = usable & (counts.any(axis=0) | (usual * seen.sum() > 3))
    shared, doubtful = _shared_rise(reader, counts[:, live], usual[live])
    # All share the array's end, which a channel's own few counts may place too early.
    steps = np.maximum(_with_their_like(reader, counts, usual, steps, shared), shared)
    if (is_long := steps * step_ms > 1.5 * BRIEF_MS + SMOOTH_MS).any():
        length = int(np.median(steps[is_long]))
        rise_hz = (counts[:length].sum(axis=0) / seen[:length].sum() - usual) * 1000 / step_ms
        if not profile.is_steady(is_long | (rise_hz >= _ARRAY_HZ), first + length):
            steps[is_long] = shared * (shared * step_ms <= BRIEF_MS)
    total, start = counts[:, usable].sum(axis=1), int(np.median(steps[usable]))
    deaf = reader.deaf_until(total, usual[usable].sum(), start)
    cause = "saturation" if deaf > steps.max() else "crossings" if steps.any() else ""
    return first + np.maximum(steps, deaf), cause or ("missing time" if first else ""), doubtful


def _shared_rise(reader: RiseReader, counts: np.ndarray, usual: np.ndarray) -> tuple[float, float]:
    """The steps for which the whole array has an artefact, or else may have one."""
    if counts.shape[1] < 4:
        return 0.0, 0.0
    # The two thirds that rose least, so that responders and the channels by the site do not count.
    early = slice(0, 2 * reader.width if reader.width > 1 else 1)
    rises = counts[early].sum(axis=0) - usual * reader.seen[early].sum()
    least = np.argsort(rises, kind="stable")[: counts.shape[1] * 2 // 3]
    rise = reader.rise(counts[:, least].sum(axis=1), usual[least].sum())
    hz = rise.hz / len(least)
    if not rise.is_real:
        return 0.0, 0.0
    if rise.ms > BRIEF_MS:
        least_hz = 2 * _ARRAY_HZ if reader.width > 1 else _BRIEF_HZ
        return rise.clear_step * (rise.is_level and hz >= least_hz), 0.0
    if hz >= _ARRAY_HZ * reader.dilution:
        return rise.clear_step, 0.0
    return 0.0, rise.ms / reader.step_ms * (hz >= _DOUBTFUL_HZ * reader.dilution)


def _with_their_like(
    reader: RiseReader, counts: np.ndarray, usual: np.ndarray, steps: np.ndarray, shared: float
) -> np.ndarray:
    """An artefact fades with distance, so channels with a weaker rise of its length have it too."""
    longer = steps > shared + 2 * reader.width if shared else steps > 0
    if longer.sum() < 2:
        return steps
    start, length = int(shared), int(np.median(steps[longer]))
    during = counts[start:length].sum(axis=0)
    later = counts[length : 2 * length - start].sum(axis=0)
    expected = np.maximum(usual * reader.seen[start:length].sum(), later)
    has_it = (during >= 2 * expected) & (as_many_by_chance(during, expected) < 0.02)
    if length * reader.step_ms > BRIEF_MS:
        # A response may last this long too, so a weak rise proves nothing.
        hz = (during - expected) / reader.seen[start:length].sum() * 1000 / reader.step_ms
        return np.where(has_it & ~longer & (hz >= _ARRAY_HZ), length, steps)
    others = ~(longer | has_it)
    # What is too weak to show on any one of the others may still show in their sum.
    pooled = max((usual * reader.seen[start:length].sum())[others].sum(), later[others].sum())
    has_it |= not shared and as_many_by_chance(during[others].sum(), pooled) < 0.05
    return np.where(has_it & ~longer, length, steps)
