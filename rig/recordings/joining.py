"""Several files, or the segments of one, as one recording with missing time between them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from estimators import intervals
from estimators.spikes import Spikes
from rig.errors import RigError
from rig.recordings import clock
from rig.recordings.names import choose, listing, match, natural_key
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Events, Line, Part, Recording, chosen

#: The missing time put between parts whose own clocks do not say.
GAP_S = 10
#: Analyses allocate by duration, so a longer wait between parts is cut to `GAP_S`.
_LONGEST_WAIT_S = 3600
#: A channel that should have had this many spikes in a part, and is not in it, was not recorded.
_MISSED_SPIKES = 20


def at_restarts(recording: Recording, source: str, options: ReadOptions) -> Recording:
    """Settle a reader's doubt about its clock as the options say, or refuse."""
    doubt = recording.restarts
    if doubt is None:
        return recording
    recording = replace(recording, restarts=None)
    if options.restarts == "ignore":
        return recording.heeding("restarts")
    named = {f"segment{number}": each for number, each in enumerate(doubt.segments, start=1)}
    if not named or not (options.restarts or named.keys() & set(options.arrays)):
        remedy = "give --restarts join or --array segment1" if named else "split the file there"
        raise RigError(
            f"the clock of {source} seems to restart: {doubt.evidence}. If it does, {remedy}. "
            "If it is one clock, and the spikes are only out of order, give --restarts ignore"
        )
    if recording.events or recording.stimulations or recording.lfp:
        recording = recording.noting(
            f"{source}: its events and signals are not used, since their segments are not known"
        )
    bare = replace(recording, events={}, stimulations=(), lfp=(), whole=None)
    return of_segments(
        source, {n: replace(bare, spikes=each) for n, each in named.items()}, options
    )


def of_segments(source: str, segments: Mapping[str, Recording], options: ReadOptions) -> Recording:
    """The one segment that `--array` chooses, or all of them in a row."""
    if len(segments) == 1:
        ((name, recording),) = segments.items()
        return recording.heeding(chosen(name))
    if options.restarts == "join":
        return join(segments).heeding("restarts")
    about = {
        name: f"({len(own.ticks):,} events to {own.ticks[-1] / own.ticks_per_second:.6g} s)"
        for name, own in ((name, each.spikes) for name, each in segments.items())
    }
    what = "segments, between which its clock restarts (--restarts join takes them all)"
    name = choose(source, what, about, [each for each in options.arrays if each in segments])
    return segments[name].heeding(chosen(name))


def join(recordings: Mapping[str, Recording]) -> Recording:
    """Channels are matched by id. A part keeps its own clock where that follows the one before."""
    if _share_a_clock([each.span_s for each in recordings.values()]):
        recordings = dict(sorted(recordings.items(), key=lambda pair: pair[1].span_s))
    recordings = _spelled_alike(recordings)
    every = list(recordings.values())
    rate, step = _common_clock(recordings)
    channels = tuple(sorted({name for each in every for name in each.channels}, key=natural_key))
    parts: list[Part] = []
    moved = []
    for name, each in recordings.items():
        shift_s = _shift_s(parts[-1], each, every[0]) if parts else 0.0
        parts.append(Part(name, *each.span_s, shift_s))
        moved.append(_moved(each, shift_s, rate, channels))
    spikes = [each.spikes for each in moved]
    placed = _by_channel(recordings, "positions_um", channels)
    notices = [notice for each in every for notice in each.notices]
    shifted = [f"{part.name} by {part.shift_s:+g} s" for part in parts if part.shift_s]
    notices.append(
        f"joined {len(parts):,} parts by channel id, with the time between them missing"
        + (f", and moved the times of {listing(shifted)}" if shifted else ", on their one clock")
    )
    has_one_lfp = len({(s.channels, s.rate_hz) for each in moved for s in each.lfp}) == 1
    return Recording(
        channels,
        _in_a_row(spikes, step),
        positions_um=None if placed is None else np.array(placed),
        stimulations=tuple(trial for each in moved for trial in each.stimulations),
        notices=tuple(dict.fromkeys(notices)),
        electrodes=_by_channel(recordings, "electrodes", channels),
        labels=_by_channel(recordings, "labels", channels),
        wells=_by_channel(recordings, "wells", channels),
        events=_all_events(moved),
        lfp=tuple(signal for each in moved for signal in each.lfp) if has_one_lfp else (),
        whole=_in_a_row([each.whole or each.spikes for each in moved], step)
        if any(each.whole for each in moved)
        else None,
        is_sorted=any(each.is_sorted for each in every),
        all_electrodes=tuple(dict.fromkeys(name for each in every for name in each.all_electrodes)),
        has_pulses=any(each.has_pulses for each in every),
        parts=tuple(parts),
        heeded=frozenset().union(*(each.heeded for each in every)),
    )


def not_throughout(recordings: Sequence[Recording]) -> set[str]:
    """Channels that some part lacks, although they fire too often to have been silent in it."""
    found = set()
    for each in recordings:
        rates_hz = each.spikes.totals() / max(each.spikes.observed_s, 1e-9)
        for other in recordings:
            present = match(each.channels, other.channels)
            found |= {
                name
                for name, rate_hz in zip(each.channels, rates_hz, strict=True)
                if name not in present and rate_hz * other.spikes.observed_s >= _MISSED_SPIKES
            }
    return found


def shifts_of(
    recording: Recording, onsets_s: NDArray, files: Sequence[str] | None, source: str
) -> tuple[Recording, NDArray]:
    """What to add to each onset of a table, which is on the clock of one of the parts."""
    parts = recording.parts
    shifts_s = np.array([part.shift_s for part in parts])
    if files is not None:
        number = {name: _part_named(name, parts, source) for name in set(files)}
        return recording, shifts_s[[number[name] for name in files]]
    if _share_a_clock([(part.start_s, part.stop_s) for part in parts]):
        within = np.searchsorted([part.start_s for part in parts[1:]], onsets_s, side="right")
        return recording, shifts_s[within]
    last = parts[-1]
    if len(parts) > 2 or np.mean((onsets_s >= last.start_s) & (onsets_s < last.stop_s)) < 0.9:
        raise RigError(
            f"{source} does not say on whose clock its onsets are: give the rest first and the "
            "stimulated file second, or add a column called file that names one of "
            f"{listing(part.name for part in parts)}"
        )
    return recording.noting(
        f"{source}: its onsets were taken to be on the clock of {last.name} "
        "(a column called file says otherwise)"
    ), shifts_s[-1:]


def _part_named(name: str, parts: Sequence[Part], source: str) -> int:
    def spellings(part: Part) -> tuple[str, ...]:
        path = PureWindowsPath(part.name)  # either kind of slash
        return part.name, path.name, path.stem

    for wanted in (name, PureWindowsPath(name).name):
        found = [index for index, part in enumerate(parts) if match([wanted], spellings(part))]
        if len(found) == 1:
            return found[0]
    raise RigError(
        f"{source} names the file {name!r}, which is not one of "
        f"{listing(part.name for part in parts)}"
    )


def _share_a_clock(spans_s: Sequence[tuple[float, float]]) -> bool:
    return all(first[1] <= second[0] + 1e-9 for first, second in pairwise(sorted(spans_s)))


def _spelled_alike(recordings: Mapping[str, Recording]) -> dict[str, Recording]:
    known: set[str] = set()
    spelled = {}
    for name, each in recordings.items():
        found = match(each.channels, known)
        if known and not found:
            raise RigError(
                f"{name} shares no channel with the files before it: it has "
                f"{listing(each.channels)}, and they have {listing(sorted(known, key=natural_key))}"
            )
        spelled[name] = replace(each, channels=tuple(found.get(n, n) for n in each.channels))
        known.update(spelled[name].channels)
    return spelled


def _common_clock(recordings: Mapping[str, Recording]) -> tuple[float, int]:
    """Its ticks in a second, and in one of the parts' own bins."""
    clocks = {(e.spikes.ticks_per_second, e.spikes.resolution_ticks) for e in recordings.values()}
    if len(clocks) == 1:
        return clocks.pop()
    if any(step > 1 for _, step in clocks):
        raise RigError(
            f"{listing(recordings)} cannot be joined: all must hold spike times, "
            "or all counts in bins of one width"
        )
    return clock.TICKS_PER_SECOND, 1


def _shift_s(before: Part, recording: Recording, first: Recording) -> float:
    start_s, end_s = recording.span_s[0], before.stop_s + before.shift_s
    shift_s = before.shift_s
    if not -1e-9 <= start_s - before.stop_s <= _LONGEST_WAIT_S:
        shift_s = GAP_S * math.ceil((end_s - start_s) / GAP_S + 1)
    spikes = recording.spikes
    if spikes.resolution_ticks > 1:  # on to the first part's grid of bins
        rate, off = spikes.ticks_per_second, first.spikes.start_tick - spikes.start_tick
        shift_s += (off - round(shift_s * rate)) % spikes.resolution_ticks / rate
    return shift_s


def _moved(recording: Recording, shift_s: float, rate: float, channels: Sequence[str]) -> Recording:
    scale, shift = rate / recording.spikes.ticks_per_second, round(shift_s * rate)
    place = {name: index for index, name in enumerate(channels)}
    number = np.array([place[name] for name in recording.channels], np.int32)

    def ticks(values: NDArray) -> NDArray[np.int64]:
        return clock.to_ticks(values, scale, "a joined file") + shift

    def spikes(own: Spikes) -> Spikes:
        # The last tick of a span is what holds a spike, so it is that which must be kept.
        observed = ticks(own.observed - np.array([0, 1])) + np.array([0, max(round(scale), 1)])
        index = number[own.channel_index]
        return Spikes(ticks(own.ticks), index, own.count, observed, len(channels), rate)

    def events(own: Events) -> Events:
        return replace(
            own,
            onsets_s=own.onsets_s + shift_s,
            offsets_s=None if own.offsets_s is None else own.offsets_s + shift_s,
            line=own.line and replace(own.line, times_s=own.line.times_s + shift_s),
        )

    trials = recording.stimulations
    spans = ticks(np.array([(each.onset_tick, each.offset_tick) for each in trials])).tolist()
    return replace(
        recording,
        spikes=spikes(recording.spikes),
        whole=recording.whole and spikes(recording.whole),
        stimulations=tuple(
            replace(each, onset_tick=onset, offset_tick=offset)
            for each, (onset, offset) in zip(trials, spans, strict=True)
        ),
        events={name: events(each) for name, each in recording.events.items()},
        lfp=tuple(replace(each, start_s=each.start_s + shift_s) for each in recording.lfp),
    )


def _in_a_row(parts: Sequence[Spikes], resolution_ticks: int) -> Spikes:
    ticks = np.concatenate([each.ticks for each in parts])
    order = np.argsort(ticks, kind="stable")
    return replace(
        parts[0],
        ticks=ticks[order],
        channel_index=np.concatenate([each.channel_index for each in parts])[order],
        count=np.concatenate([each.count for each in parts])[order],
        observed=intervals.merge(np.vstack([each.observed for each in parts])),
        resolution_ticks=resolution_ticks,
    )


def _by_channel(
    recordings: Mapping[str, Recording], field: str, channels: Sequence[str]
) -> tuple | None:
    """A fact about every channel, from the first part that has it."""
    known: dict[str, object] = {}
    for name, each in recordings.items():
        values = getattr(each, field)
        for channel, value in zip(each.channels, () if values is None else values, strict=False):
            known.setdefault(channel, value)
            if field == "electrodes" and known[channel] != value:
                raise RigError(
                    f"unit {channel} lies on electrode {value} in {name}, and on {known[channel]} "
                    "before it: these files were sorted apart, so their units cannot be joined "
                    "by id. Sort them together, or give --pool-units"
                )
    return tuple(known[name] for name in channels) if len(known) == len(channels) else None


def _all_events(parts: Sequence[Recording]) -> dict[str, Events]:
    joined = {}
    for name in dict.fromkeys(name for each in parts for name in each.events):
        found = [each.events[name] for each in parts if name in each.events]
        levels = [each.line for each in found if each.line]
        joined[name] = Events(
            np.concatenate([each.onsets_s for each in found]),
            np.concatenate([e.onsets_s if e.offsets_s is None else e.offsets_s for e in found]),
            [site for each in found for site in each.sites or [""] * len(each.onsets_s)],
            [sham for each in found for sham in each.shams or [False] * len(each.onsets_s)],
            site_ids=found[0].site_ids,
            line=_one_line(levels) if levels else None,
            fault=next((each.fault for each in found if each.fault), None),
        )
    return joined


def _one_line(parts: Sequence[Line]) -> Line:
    high = np.concatenate([each.high for each in parts])
    changes = np.r_[True, high[1:] != high[:-1]]
    return Line(np.concatenate([each.times_s for each in parts])[changes], high[changes])
