"""Pulses on a digital line, which may rest low or high."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings.options import Polarity
from rig.recordings.recording import Events, Line

#: Fewer changes of level say nothing about which level is rest.
_FEWEST_CHANGES = 6
_CLEAR_SHARE = 0.6


def ttl_name(line: int) -> str:
    return f"ttl{line}"


def pulses(times_s: NDArray, high: NDArray[np.bool_]) -> Events:
    """The high pulses of a line, from its level at each time."""
    if high.all():  # only the rising edges were kept
        return Events(times_s)
    changes = np.r_[True, high[1:] != high[:-1]]
    return _active(Line(times_s[changes], high[changes]), "high")


def of_words(times_s: NDArray, words: NDArray, bits: int = 16) -> dict[str, Events]:
    """The lines that change in a parallel port, from the times at which it was read."""
    is_strobed = bool((words == words[:1]).all())
    found = {}
    for bit in range(bits):
        high = (words >> bit & 1).astype(bool)
        if high.any() and (is_strobed or not high.all()):
            found[ttl_name(bit + 1)] = pulses(times_s, high)
    return found


def of_sampled_words(blocks: Iterable[tuple[NDArray, NDArray]]) -> dict[str, Events]:
    """The lines that change in a port that was sampled, from blocks of times and words."""
    times_s, words = [np.zeros(0)], [np.zeros(0, np.int64)]
    for block_s, block in blocks:
        changes = np.flatnonzero(np.r_[True, block[1:] != block[:-1]])
        times_s.append(block_s[changes])
        words.append(block[changes].astype(np.int64))
    every = np.concatenate(words)
    return of_words(np.concatenate(times_s), every) if (every != every[:1]).any() else {}


def settled(
    line: Line, span_s: tuple[float, float], polarity: Polarity | None, name: str
) -> tuple[Events, list[str]]:
    """The line's departures from the level at which it rests."""
    if polarity:
        return _active(line, polarity, span_s[0]), []
    # A first entry at the start states the level, and a later one is a change from the other.
    first = line.high[0] == (line.times_s[0] <= span_s[0])
    edges_s = np.clip(np.r_[span_s[0], line.times_s, span_s[1]], *span_s)
    share = float(np.average(np.r_[first, line.high], weights=np.diff(edges_s) + 1e-12))
    seen = f"{name} is high for {share:.0%} of the recording"
    if len(line.high) < _FEWEST_CHANGES:
        doubt = f"{seen}, and its high pulses were taken (--ttl-polarity low takes the others)"
        return _active(line, "high"), [doubt] * (share > _CLEAR_SHARE)
    rests_high = {bool(first)} if first == line.high[-1] else set()
    if max(share, 1 - share) >= _CLEAR_SHARE:
        rests_high.add(share > 0.5)
    if len(rests_high) != 1:
        raise RigError(
            f"{seen}, begins {'high' if first else 'low'} and ends "
            f"{'high' if line.high[-1] else 'low'}, so it may rest high or low: "
            "give its level during a stimulus with --ttl-polarity high or low"
        )
    if rests_high.pop():
        return _active(line, "low", span_s[0]), [
            f"{seen}: it rests high, and its low pulses are the stimuli (--ttl-polarity overrides)"
        ]
    return _active(line, "high", span_s[0]), []


def _active(line: Line, polarity: Polarity, start_s: float = -np.inf) -> Events:
    """A pulse that never ends has no length. One that is under way at `start_s` has no onset."""
    change = np.diff((line.high == (polarity == "high")).astype(np.int8), prepend=0)
    onsets, offsets = line.times_s[change > 0], line.times_s[change < 0]
    offsets = np.r_[offsets, onsets[len(offsets) :]]
    whole = (onsets > start_s) | (offsets <= start_s)
    return Events(onsets[whole], offsets[whole], line=line)
