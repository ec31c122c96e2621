"""What spoils trials: mishaps in their windows, channels that fail later, and crowding."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from estimators import intervals
from estimators.effects import Windows
from estimators.screening.findings import BY_THE_USER, Rules, Screening, Stretch, spans_of
from estimators.screening.rest import Sieve
from estimators.screening.steps import NOISE_HZ, STEP, is_hiss
from estimators.screening.stimulus import Artefact, measure_artefact
from estimators.screening.timing import ticks_in
from estimators.spikes import Spikes

#: What follows this share of the trains at a site is locked to them: a response, not a mishap.
_LOCKED_SHARE = 0.3
_RESPONSE_MS = 500.0
#: A brief coincidence this soon after any train is its artefact, or a volley that it evoked.
_VOLLEY_MS = 50.0


def screen_trials(
    spikes: Spikes,
    trains_by_site: list[np.ndarray],
    rules: Rules,
    at_rest: Screening,
    resting_hz: np.ndarray | None = None,
) -> Screening:
    """Add to what the rest showed what the time around trains at `[onset, offset]` ticks shows.

    Responses survive it: nothing that follows a site's trains as a rule is masked, and channels
    are judged only on the time clear of responses.
    """
    mishaps, in_time = _find_mishaps(spikes, trains_by_site, rules, at_rest)
    trains = np.concatenate([np.empty((0, 2), np.int64), *trains_by_site])
    clear = in_time.left.without(trains + np.array([0, 2 * ticks_in(spikes, _RESPONSE_MS)]))
    by_channel = Sieve(clear, replace(rules, mask=[]))
    if rules.enabled:
        if resting_hz is not None:
            by_channel.settle(_unlike_the_rest(by_channel.left, resting_hz, at_rest))
        by_channel.check_steps()
        by_channel.check_deaths()
    later = by_channel.found
    # Frequent coincidences here are mostly the stimuli's own, so no spike is erased.
    return replace(
        at_rest,
        masked=sorted(at_rest.masked + mishaps + later.masked, key=lambda each: each.start_tick),
        excluded=dict(sorted((later.excluded | in_time.found.excluded | at_rest.excluded).items())),
        faulty=at_rest.faulty + later.faulty,
    )


def without_mishaps(
    spikes: Spikes, trains: ArrayLike, rules: Rules, artefact: Artefact | None = None
) -> Spikes:
    """The time around trains, less its knocks and drop-outs: the quick part of `screen_trials`."""
    if not rules.enabled:
        return spikes.without(rules.mask)
    spans = np.asarray(trains, np.int64).reshape(-1, 2)
    artefact = artefact or measure_artefact(spikes, spans)
    mishaps, _ = _find_mishaps(artefact.blank(spikes, spans), [spans], rules, Screening())
    return spikes.without(spans_of(mishaps))


def crowded_trials(
    spikes: Spikes, trials: ArrayLike, trains: ArrayLike, windows: Windows, recovery_s: float
) -> tuple[int, int]:
    """How many trials' before-windows overlap an earlier train's after-window, and how many more
    begin within `recovery_s` of one.
    """
    onsets = np.asarray(trials, np.int64).reshape(-1, 2)[:, 0]
    earlier = np.asarray(trains, np.int64).reshape(-1, 2)
    earlier = earlier[np.argsort(earlier[:, 0])]
    previous = np.searchsorted(earlier[:, 0], onsets) - 1
    since = onsets[previous >= 0] - earlier[previous[previous >= 0], 1]
    since_ms = since * 1000 / spikes.ticks_per_second - windows.before_reach_ms
    overlaps = since_ms < windows.after_reach_ms
    return int(overlaps.sum()), int((~overlaps & (since_ms < 1000 * recovery_s)).sum())


def _find_mishaps(
    spikes: Spikes, trains_by_site: list[np.ndarray], rules: Rules, at_rest: Screening
) -> tuple[list[Stretch], Sieve]:
    trains = np.concatenate([np.empty((0, 2), np.int64), *trains_by_site])
    reach, soon = (np.array([0, ticks_in(spikes, ms)]) for ms in (_RESPONSE_MS, _VOLLEY_MS))
    rules = replace(rules, mask=[s for s in rules.mask if not _within(s, at_rest.masked_spans)])
    in_time = Sieve(at_rest.apply(spikes), rules)
    in_time.exclude(at_rest.excluded)
    if rules.enabled:
        in_time.check_drop_outs()
        in_time.check_artefacts()

    brief = spans_of([each for each in in_time.found.masked if each.ticks <= 2 * reach[1]])
    locked = [
        group + reach
        for group in (trains, *trains_by_site)
        if _meets(group + reach, brief).sum() >= max(_LOCKED_SHARE * len(group), 2)
    ]
    responses = intervals.merge(np.concatenate([trains[:0], *locked]))
    volleys = intervals.merge(trains + soon)

    def is_mishap(each: Stretch) -> bool:
        if each.ticks > 2 * reach[1] or each.cause == BY_THE_USER:
            return True
        evoked = volleys if each.ticks <= soon[1] and not len(responses) else responses
        return not _meets(np.array([[each.start_tick, each.stop_tick]]), evoked)[0]

    return list(filter(is_mishap, in_time.found.masked)), in_time


def _unlike_the_rest(spikes: Spikes, resting_hz: np.ndarray, at_rest: Screening) -> list[Stretch]:
    """The channels that were silent, or noisy, from the first trial on."""
    totals, expected = spikes.totals(), resting_hz * spikes.observed_s
    judged = at_rest.usable(spikes.n_channels) & (expected >= 10)
    if not judged.any():
        return []
    # Against what the typical channel did, since the whole tissue may have changed.
    expected = expected * np.clip(np.median(totals[judged] / expected[judged]), 0, 3)
    is_loud = totals >= np.maximum(STEP * expected, expected + NOISE_HZ * spikes.observed_s)
    whole = np.array([[spikes.start_tick, spikes.stop_tick]])
    for channel in np.flatnonzero(is_loud).tolist():
        is_loud[channel] = is_hiss(spikes, channel, whole, resting_hz[channel])
    faults = {"fell silent": judged & (totals == 0) & (expected >= 100), "turned noisy": is_loud}
    return [
        Stretch(spikes.start_tick, spikes.stop_tick, cause, [channel])
        for cause, has_it in faults.items()
        if spikes.observed_s >= 10
        for channel in np.flatnonzero(has_it).tolist()
    ]


def _within(span: tuple[int, int], others: intervals.Intervals) -> bool:
    return bool(intervals.covers(others, *span))


def _meets(spans: np.ndarray, others: intervals.Intervals) -> np.ndarray:
    edges = others.ravel()
    first = np.searchsorted(edges, spans[:, 0], side="right")
    return np.asarray((first % 2 == 1) | (np.searchsorted(edges, spans[:, 1]) > first))
