"""The `[screening]` section of a protocol file, and what screening found, in words."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from estimators import intervals
from estimators.effects import Windows
from estimators.repeatability import Repeatability
from estimators.screening import Artefact, Rules, Screening, Stretch
from estimators.screening.findings import BY_THE_USER, Synchrony, spans_of
from protocols.requests import Preparation
from protocols.strict import ChannelId, ProtocolError, Strict

#: As plates name their electrodes: A1_23, or well002_17.
_WELL = re.compile(r"([A-H]\d{1,2}|well\d+)[_-].+")
_FEWEST_WELLS = 3
_MASKED_AS = {
    "artefact": "as artefact",
    "drop-out": "where the array dropped out, with a silence that its rates rule out",
    "wild bins": "for single channels' wild bins",
    "turned noisy": "while some channels were noisy",
    "fell silent": "while a bank of channels was silent",
    BY_THE_USER: "as screening.mask_s asks",
}
_EXCLUDED_AS = {
    "fell silent": "for falling silent",
    "turned noisy": "for turning noisy",
    "changed abruptly": "for changing abruptly",
    "wild bins": "for wild bins",
    "mains pick-up": "for mains pick-up",
    BY_THE_USER: "as screening.drop_channels asks",
}
#: Below this, a ranking is mostly chance; above the other, it is mostly firing rate.
POOR_REPEATABILITY, MOSTLY_RATE = 0.5, 0.7


def _in_order(span: list[float]) -> list[float]:
    if len(span) != 2 or span[0] >= span[1]:
        raise ValueError(f"{span} is not [start, stop] in seconds, with the start first")
    return span


SpanInSeconds = Annotated[
    list[Annotated[float, Field(ge=-1e12, le=1e12)]], AfterValidator(_in_order)
]


class ScreeningSettings(Strict):
    #: False leaves out only dead, nearly silent and runaway channels, and what is named below.
    enabled: bool = Rules.enabled
    #: What to make of a surge on the whole array that may be a burst or an artefact. `auto` keeps
    #: it and says so, `artefact` masks it, and `neural` accepts it.
    synchrony: Synchrony = Rules.synchrony
    #: False: windows start at `effects.after_gap_ms`, whatever the trials show there.
    stimulus_artefacts: bool = True
    #: Time to leave out, on the source's clock, as in `[[120.0, 135.5]]`.
    mask_s: list[SpanInSeconds] = Field(default_factory=list, max_length=10_000)
    #: Time to use, whatever is found in it.
    keep_s: list[SpanInSeconds] = Field(default_factory=list, max_length=10_000)
    #: Channels to leave out.
    drop_channels: list[ChannelId] = Field(default_factory=list)
    #: Channels to use, whatever is found in them.
    keep_channels: list[ChannelId] = Field(default_factory=list)

    @property
    def measures_artefacts(self) -> bool:
        return self.enabled and self.stimulus_artefacts

    def rules(self, preparation: Preparation) -> Rules:
        index_of = {channel: index for index, channel in enumerate(preparation.channels)}
        for channel in (*self.drop_channels, *self.keep_channels):
            if channel not in index_of:
                raise ProtocolError(
                    f"[screening] names channel {channel!r}, but the channels are "
                    f"{preparation.channels[0]!r} to {preparation.channels[-1]!r}"
                )
            if channel in self.drop_channels and channel in self.keep_channels:
                raise ProtocolError(f"[screening] both drops and keeps channel {channel!r}")
        ticks = preparation.ticks
        return Rules(
            enabled=self.enabled,
            synchrony=self.synchrony,
            mask=[(ticks(start), ticks(stop)) for start, stop in self.mask_s],
            keep=[(ticks(start), ticks(stop)) for start, stop in self.keep_s],
            drop_channels=[index_of[channel] for channel in self.drop_channels],
            keep_channels=[index_of[channel] for channel in self.keep_channels],
            wells=_wells(preparation.channels),
        )


def by_fault(excluded: dict[int, str], channels: Sequence[str]) -> dict[str, list[str]]:
    names = defaultdict(list)
    for index, fault in sorted(excluded.items()):
        names[fault].append(channels[index])
    return names


def left_out(fault: str) -> str:
    return f"left out {_EXCLUDED_AS.get(fault, f'as {fault}')}"


def screening_notices(
    found: Screening, channels: Sequence[str], ticks_per_second: float
) -> dict[str, str]:
    """A sentence for each kind of finding, by that kind. Channels that are too slow are left to
    whoever lists the excluded ones.
    """
    words = _Words(channels, ticks_per_second)
    notices = dict(words.masks(found.masked)) | dict(words.faults(found.faulty))
    if len(found.erased):
        notices["erased"] = (
            f"many channels crossed the threshold together {len(found.erased):,} times, too often "
            "to mask: those artefacts' spikes were removed. Check the grounding"
        )
    if found.mains:
        kept = [channel for channel in found.mains if channel not in found.excluded]
        fate = f"{len(kept)} of them are still used" if kept else "they are left out"
        notices["mains"] = (
            f"mains pick-up at {found.mains_hz:g} Hz on {words.names(found.mains)}: {fate}"
        )
    if len(found.twins):
        notices["twins"] = (
            f"{words.names(np.unique(found.twins).tolist())} carry the same spikes as another "
            f"(twins: a short, cross-talk or one neuron on several electrodes; a median "
            f"{np.median(found.twin_shares.max(axis=1)):.0%} is shared). Links between twins are "
            "left out, and each is still a site"
        )
    if found.state_change_ticks:
        notices["state"] = (
            f"much of the array changed its rate at {words.times(found.state_change_ticks)}, so "
            "the ranking may mix two states: screening.mask_s can leave one out"
        )
    if found.doubtful:
        notices["doubtful"] = (
            f"the counts alone cannot tell whether {words.stretches(found.doubtful)} of array-wide "
            "surges are network bursts or artefacts. They were kept: screening.synchrony = "
            '"artefact" masks them, and "neural" accepts them'
        )
    return notices


def artefact_notice(
    artefact: Artefact, windows: Windows, usable: np.ndarray, channels: Sequence[str]
) -> str | None:
    """What was done about a stimulus artefact, if it reaches the windows."""
    withheld, after_ms = artefact.withheld(windows) & usable, artefact.after_ms * usable
    late = after_ms > windows.after_gap_ms
    parts = []
    if late.any():
        shortest, longest = after_ms[late].min(), after_ms[late].max()
        length = f"{longest:.0f}" if longest - shortest < 2 else f"{shortest:.0f} to {longest:.0f}"
        is_wide = late.sum() > usable.sum() / 2
        rival = "the stimulator runs late" if is_wide else "a response as abrupt as one"
        what = {
            "saturation": "the amplifiers are saturated (a stimulus artefact)",
            "missing time": "the recording is blanked or lost (a stimulus artefact)",
        }.get(artefact.cause, f"there is a stimulus artefact, or {rival},")
        parts.append(
            f"{what} for {length} ms after each train on {late.sum()} of {usable.sum()} channels"
        )
        if (late & ~withheld).any():
            parts[-1] += ": their windows start after it"
    if withheld.any():
        names = _Words(channels, 1).names(np.flatnonzero(withheld).tolist())
        parts.append(f"it leaves too little of the window on {names}, so no effect is given there")
    if artefact.before_ms > windows.before_gap_ms:
        parts.append(
            f"an artefact begins {artefact.before_ms:.0f} ms before each onset, as when the "
            "stimulator runs early: the first window ends before it"
        )
    if artefact.doubtful_ms > max(windows.after_gap_ms, np.median(after_ms[usable])):
        parts.append(
            f"most channels fire faster for {artefact.doubtful_ms:.0f} ms after each train, which "
            "may be a response or an artefact. It is scored: raise effects.after_gap_ms to skip it"
        )
    return "; ".join(parts) or None


def trust_notice(trust: Repeatability, channels: Sequence[str]) -> str:
    """How far a ranking holds, in one line."""
    if math.isnan(trust.rho):
        return "the rest is too short to tell how far the ranking holds"
    first = _Words(channels, 1).names(trust.leaders, "site")
    first += " stands out" if len(trust.leaders) == 1 else " cannot be told apart for first place"
    return (
        f"the ranking's repeatability is {trust.rho:.2f}, and its correlation with firing rate "
        f"{trust.rate_rho:+.2f}; {first}"
    )


class _Words:
    def __init__(self, channels: Sequence[str], ticks_per_second: float) -> None:
        self._channels, self._rate = channels, ticks_per_second

    def masks(self, masked: list[Stretch]) -> Iterator[tuple[str, str]]:
        for cause, alike in _by_cause(masked).items():
            text = f"{self.stretches(alike)} left out {_MASKED_AS[cause]}"
            local = sorted({channel for each in alike for channel in each.channels})
            if local and all(each.channels for each in alike):
                text += f", on {self.names(local)}"
            elif cause == "artefact":
                text += " across the array"
            yield f"masked: {cause}", text

    def faults(self, faulty: list[Stretch]) -> Iterator[tuple[str, str]]:
        for cause, alike in _by_cause(faulty).items():
            starts: dict[int, int] = {}
            for each in sorted(alike, key=lambda each: each.start_tick):
                starts.setdefault(each.channels[0], each.start_tick)
            first, median, last = np.quantile(list(starts.values()), [0.2, 0.5, 0.8]) / self._rate
            when = (
                f"at {median:.0f} s" if last - first < 15 else f"from {first:.0f} to {last:.0f} s"
            )
            verb = "had wild bins, the first" if cause == "wild bins" else cause
            they = "it is" if len(starts) == 1 else "they are"
            yield cause, f"{self.names(sorted(starts))} {verb} {when}, so {they} left out"

    def stretches(self, stretches: list[Stretch]) -> str:
        spans = spans_of(stretches)
        seconds = intervals.total_ticks(spans) / self._rate
        length = f"{seconds:.2g}" if seconds < 10 else f"{seconds:,.0f}"
        count = "" if len(spans) == 1 else f" in {len(spans):,} stretches"
        return f"{length} s{count} (at {self.times(spans[:, 0].tolist())})"

    def times(self, ticks: list[int]) -> str:
        shown = ", ".join(f"{tick / self._rate:.1f}" for tick in ticks[:4])
        return f"{shown} s{' and later' if len(ticks) > 4 else ''}"

    def names(self, indices: Iterable[int], noun: str = "channel") -> str:
        names = [self._channels[index] for index in indices]
        if len(names) > 8:
            return f"{len(names):,} {noun}s ({', '.join(names[:6])} and others)"
        return f"{noun}{'' if len(names) == 1 else 's'} {', '.join(names)}"


def _by_cause(stretches: list[Stretch]) -> dict[str, list[Stretch]]:
    by_cause = defaultdict(list)
    for each in stretches:
        by_cause[each.cause].append(each)
    return by_cause


def _wells(channels: Sequence[str]) -> list[int] | None:
    names = [found[1] for channel in channels if (found := _WELL.fullmatch(channel))]
    wells, labels = np.unique(names, return_inverse=True)
    is_plate = len(names) == len(channels) and len(wells) >= _FEWEST_WELLS
    return labels.tolist() if is_plate else None
