"""The screening step: every check in its order, and what is done about each finding."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from estimators import intervals
from estimators.quality import screen_channels
from estimators.screening.coincidences import find_coincidences
from estimators.screening.findings import (
    BY_THE_USER,
    Rules,
    Screening,
    Stretch,
    only_events,
    spans_of,
)
from estimators.screening.mains import find_mains
from estimators.screening.silences import find_deaths, find_drop_outs, observed_part
from estimators.screening.steps import find_steps
from estimators.screening.surges import find_surges
from estimators.screening.timing import Bins, is_fine, pieces
from estimators.screening.twins import find_twins
from estimators.screening.wild import find_wild_bins
from estimators.spikes import Spikes

#: Time is masked on all channels for a passing fault of some. One channel may cost this share of
#: the time, all single channels together twice that, and a bank this share.
_CHANNEL_SHARE, _BANK_SHARE = 0.01, 0.15
_BANK = 6
_PAUSE_SHARE = 0.2
#: A fault of this share of the channels is the array's, and its time is masked however long.
_ARRAY_SHARE = {"fell silent": 0.85, "turned noisy": 0.6}
#: A channel with this share of its spikes from the mains is left out, unless most are like it.
_MAINS_SHARE = 0.2
_PIECES_KEPT = 2


def screen(spikes: Spikes, rules: Rules | None = None, *, twins: bool = True) -> Screening:
    """Find what is not neural in a stretch without stimulation. The spikes are not changed."""
    sieve = Sieve(spikes, rules or Rules())
    if sieve.rules.enabled:
        sieve.exclude({i: why for i, why in screen_channels(spikes).items() if why == "runaway"})
        # Lasting faults first, or they would be taken for what is usual.
        sieve.check_mains()
        sieve.check_drop_outs()
        sieve.check_steps()
        sieve.check_artefacts()
        sieve.check_deaths()
        sieve.check_wild_bins()
    return sieve.finish(twins)


class Sieve:
    """`left` is what the findings so far leave: no masked time, no excluded channel's spikes."""

    def __init__(self, spikes: Spikes, rules: Rules) -> None:
        self.rules, self.left, self._whole = rules, spikes, spikes
        self.found = Screening(has_fine_timing=is_fine(spikes))
        self._bins: list[Bins] | None = None
        asked = [Stretch(start, stop, BY_THE_USER) for start, stop in rules.mask]
        self._leave_out([each for each in asked if observed_part(spikes, each)])
        self.exclude(dict.fromkeys(rules.drop_channels, BY_THE_USER))

    def check_mains(self) -> None:
        if not self.found.has_fine_timing:
            return
        mains_hz, shares = find_mains(self.left)
        self.found = replace(self.found, mains_hz=mains_hz, mains=shares)
        bad = [channel for channel, share in shares.items() if share >= _MAINS_SHARE]
        if len(bad) <= self._n_live() / 2:
            self.exclude(dict.fromkeys(bad, "mains pick-up"))

    def check_drop_outs(self) -> None:
        self.mask([each for bins in self._pieces() for each in find_drop_outs(bins)])

    def check_steps(self) -> None:
        steps, state_change_ticks = find_steps(self.left)
        before = self.left
        self.settle(steps)
        if state_change_ticks and self.left is not before:  # the faults may have been the change
            _, state_change_ticks = find_steps(self.left)
        self.found = replace(self.found, state_change_ticks=state_change_ticks)

    def check_artefacts(self) -> None:
        if self.found.has_fine_timing:
            stretches, erased = find_coincidences(self.left)
            self.mask(stretches)
            if len(erased := intervals.subtract(erased, self.rules.keep)):
                self.found = replace(self.found, erased=erased)
                self.left, self._bins = Screening(erased=erased).apply(self.left), None
        for bins in self._pieces():
            artefacts, doubts = find_surges(bins, self.rules, self.found.has_fine_timing)
            self.mask(artefacts)
            self.found.doubtful.extend(self._not_kept(doubts))

    def check_deaths(self) -> None:
        self.settle(find_deaths(self.left))

    def check_wild_bins(self) -> None:
        self.settle([each for bins in self._pieces() for each in find_wild_bins(bins)])

    def settle(self, faults: list[Stretch]) -> None:
        """For each channel's faults, mask their time or leave the channel out."""
        by_channel = defaultdict(list)
        for fault in self._not_kept(faults):
            if fault.channels[0] not in self.rules.keep_channels:
                by_channel[fault.channels[0]].append(fault)
        if not by_channel:
            return
        faults = [fault for own in by_channel.values() for fault in own]
        for cause, share in _ARRAY_SHARE.items():
            alike = [fault for fault in faults if fault.cause == cause]
            if _most_at_once(alike) >= max(share * self._n_live(), 4):
                return self._mask_for_all(alike, faults)

        observed = intervals.total_ticks(self.left.observed)
        shares = {
            channel: sum(observed_part(self.left, each) for each in own) / observed
            for channel, own in by_channel.items()
        }
        last_tick = self.left.stop_tick - 2 * self.left.ticks_per_second
        ends = np.array([(each.start_tick, each.stop_tick) for each in faults])
        passing: list[Stretch] = []
        lasting: list[Stretch] = []
        for channel in sorted(shares, key=shares.__getitem__):
            own = by_channel[channel]
            is_over = all(each.stop_tick < last_tick or each.cause == "wild bins" for each in own)
            # A well falls silent, or bursts, as one.
            is_bank = not self.rules.wells and all(_is_shared(each, ends) for each in own)
            most = _BANK_SHARE if is_bank else _CHANNEL_SHARE
            masked = intervals.intersect(self.left.observed, spans_of(passing + own))
            cost = intervals.total_ticks(masked) / observed
            is_pause = not is_bank and all(each.cause == "fell silent" for each in own)
            if is_over and is_pause and shares[channel] <= _PAUSE_SHARE:
                continue  # one channel's pause makes no link, and neurons do pause
            is_cheap = shares[channel] <= most and cost <= most + _CHANNEL_SHARE
            (passing if is_over and is_cheap else lasting).extend(own)
        self.found.faulty.extend(lasting)
        self.exclude({each.channels[0]: each.cause for each in lasting})
        self.mask(_together(passing))
        return None

    def mask(self, stretches: list[Stretch]) -> None:
        self._leave_out(self._not_kept(stretches))

    def exclude(self, faults: dict[int, str]) -> None:
        faults = {i: why for i, why in faults.items() if i not in self.rules.keep_channels}
        if faults:
            self.found.excluded.update(faults)
            usable = self.found.usable(self.left.n_channels)
            self.left, self._bins = only_events(self.left, usable[self.left.channel_index]), None

    def finish(self, look_for_twins: bool = True) -> Screening:
        by_rate = screen_channels(self.found.apply(self._whole))
        self.exclude({i: why for i, why in by_rate.items() if i not in self.found.excluded})
        found = replace(
            self.found,
            masked=sorted(self.found.masked, key=lambda each: each.start_tick),
            excluded=dict(sorted(self.found.excluded.items())),
        )
        if not (self.rules.enabled and look_for_twins):
            return found
        twins, shares = find_twins(self.left)
        return replace(found, twins=twins, twin_shares=shares)

    def _mask_for_all(self, alike: list[Stretch], faults: list[Stretch]) -> None:
        """The time in which most channels are faulty is masked, and the rest is settled anew."""
        spans = _crowded(alike, _most_at_once(alike) // 2)
        cause = "drop-out" if alike[0].cause == "fell silent" else "artefact"
        self.mask([Stretch(start, stop, cause) for start, stop in spans.tolist()])
        overlap = [
            intervals.total_ticks(intervals.intersect(spans, [each.start_tick, each.stop_tick]))
            / (each.stop_tick - each.start_tick)
            for each in faults
        ]
        others = [each for each, share in zip(faults, overlap, strict=True) if share < 0.5]
        if len(others) < len(faults):
            self.settle(others)

    def _leave_out(self, stretches: list[Stretch]) -> None:
        if stretches:
            self.found.masked.extend(stretches)
            self.left, self._bins = self.left.without(spans_of(stretches)), None

    def _not_kept(self, stretches: list[Stretch]) -> list[Stretch]:
        if not self.rules.keep:
            return stretches
        return [
            replace(each, start_tick=start, stop_tick=stop)
            for each in stretches
            for start, stop in intervals.subtract(spans_of([each]), self.rules.keep).tolist()
        ]

    def _pieces(self) -> Iterator[Bins]:
        """Kept for the next check, unless there are too many to hold."""
        if self._bins is None:
            made = pieces(self.left)
            first = list(itertools.islice(made, _PIECES_KEPT + 1))
            if len(first) > _PIECES_KEPT:
                return itertools.chain(first, made)
            self._bins = first
        return iter(self._bins)

    def _n_live(self) -> int:
        return int((self.left.totals() >= 30).sum())


def _is_shared(fault: Stretch, ends: np.ndarray) -> bool:
    """Whether a bank's worth of `ends[fault, 2]` begin and end with it."""
    tolerance = 0.15 * (fault.stop_tick - fault.start_tick)
    apart = np.abs(ends - (fault.start_tick, fault.stop_tick)).max(axis=1)
    return bool((apart <= tolerance).sum() >= _BANK)


def _levels(stretches: list[Stretch]) -> tuple[np.ndarray, np.ndarray]:
    """The ticks at which stretches begin or end, and how many are under way after each."""
    ticks = np.array([(each.stop_tick, each.start_tick) for each in stretches], np.int64).T.ravel()
    order = np.argsort(ticks, kind="stable")
    return ticks[order], np.cumsum(np.repeat([-1, 1], len(stretches))[order])


def _most_at_once(stretches: list[Stretch]) -> int:
    return int(_levels(stretches)[1].max(initial=0))


def _crowded(stretches: list[Stretch], fewest: int) -> intervals.Intervals:
    ticks, under_way = _levels(stretches)
    return intervals.merge(np.column_stack([ticks[:-1], ticks[1:]])[under_way[:-1] >= fewest])


def _together(stretches: list[Stretch]) -> list[Stretch]:
    """Those that overlap as one, with all their channels."""
    spans = spans_of(stretches)
    members = defaultdict(list)
    for each in stretches:
        members[int(np.searchsorted(spans[:, 0], each.start_tick, side="right")) - 1].append(each)
    return [
        Stretch(start, stop, members[i][0].cause, sorted({e.channels[0] for e in members[i]}))
        for i, (start, stop) in enumerate(spans.tolist())
    ]
