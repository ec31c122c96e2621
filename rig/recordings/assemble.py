"""Every reader ends here: events or binned counts become a checked, ordered `Recording`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from estimators import intervals
from estimators.spikes import Spikes
from rig.errors import RigError
from rig.recordings import clock, restarts
from rig.recordings.names import listing, natural_key
from rig.recordings.recording import Recording, Restarts

MAX_CHANNELS = 65_536
MAX_COUNT = 1_000_000


def from_events(
    source: str,
    names: Sequence[str],
    channel: NDArray,
    ticks: NDArray[np.int64],
    ticks_per_second: float,
    *,
    count: NDArray | None = None,
    electrodes: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    positions_um: NDArray | None = None,
    wells: Sequence[str] | None = None,
    is_sorted: bool = False,
    train: NDArray | None = None,
    segment: tuple[str, NDArray] | None = None,
) -> Recording:
    """Spikes in the file's order, each on `names[channel]`, observed from the first to the last.

    `train` numbers the spike trains, if a channel has several that may follow one another.
    `segment` is a column that may tell clocks apart: its name, and a number for each spike.
    """
    _check_names(source, names)
    if not 0 < ticks_per_second < np.inf:
        raise RigError(f"{source} is damaged: it gives a clock of {ticks_per_second:g} Hz")
    if not len(ticks):
        raise RigError(f"{source} holds no spikes")
    order = sorted(range(len(names)), key=lambda index: natural_key(names[index]))
    channel = np.argsort(order).astype(np.int32)[channel]
    train, notices = channel if train is None else train, []
    if (continued := restarts.unwrapped(ticks, train)) is not None:
        ticks = continued
        notices.append(f"{source}: its counter of 32 bits runs over, and later times continue it")

    def spikes(rows: NDArray | slice) -> Spikes:
        ordered = _in_time_order(ticks[rows], channel[rows], None if count is None else count[rows])
        observed = intervals.merge([ordered[0][0], ordered[0][-1] + 1])
        return Spikes(*ordered, observed, len(names), float(ticks_per_second))

    def in_order(texts: Sequence[str] | None) -> tuple[str, ...] | None:
        return None if texts is None else tuple(texts[index] for index in order)

    found = restarts.find(ticks, train, ticks_per_second, segment)
    doubt = None
    if found and found.is_general:
        doubt = Restarts(found.evidence, tuple(map(spikes, found.rows if count is None else ())))
    elif found:
        notices.append(f"{source}: {found.evidence}")
    return Recording(
        channels=tuple(names[index] for index in order),
        spikes=spikes(slice(None)),
        positions_um=None if positions_um is None else np.asarray(positions_um, float)[order],
        electrodes=in_order(electrodes),
        labels=in_order(labels),
        wells=in_order(wells),
        is_sorted=is_sorted,
        restarts=doubt,
        notices=tuple(notices),
    )


def from_numbered_units(
    source: str,
    electrode_names: Sequence[str] | Mapping[int, str],
    electrode: NDArray,
    unit: NDArray,
    ticks: NDArray[np.int64],
    ticks_per_second: float,
) -> Recording:
    """For formats that number units within each electrode: 0 is unsorted and 255 is noise.

    Channels are named `12u1`, or just `12` where nothing was sorted.
    """
    channel, pairs = pd.factorize(electrode.astype(np.int64) << 16 | unit.astype(np.uint16))
    electrodes = [electrode_names[pair >> 16] for pair in pairs.tolist()]
    units = (pairs & 0xFFFF).tolist()
    return from_events(
        source,
        [f"{name}u{number}" for name, number in zip(electrodes, units, strict=True)]
        if any(units)
        else electrodes,
        channel,
        ticks,
        ticks_per_second,
        electrodes=electrodes,
        labels=[{0: "unsorted", 255: "noise"}.get(number, "sorted") for number in units],
        is_sorted=any(units),
    )


def over(recording: Recording, spans: ArrayLike) -> Recording:
    """The same spikes, where the file says in which `[start, stop)` ticks it was recording."""
    spikes = recording.spikes
    stated = replace(spikes, observed=intervals.merge(spans))
    kept = stated.within(stated.observed)
    if not len(kept.ticks):
        return recording.noting("no spike lies in the time that the file says it covers")
    if lost := len(spikes.ticks) - len(kept.ticks):
        recording = replace(recording, whole=recording.whole or spikes).noting(
            f"{lost:,} spike(s) lie outside the time that the file says it covers, and are masked"
        )
    return replace(recording, spikes=kept)


def flatten(trains: Sequence[NDArray]) -> tuple[NDArray, NDArray[np.int32]]:
    """One array of times for each channel, as the times and the channel index of each."""
    times = np.concatenate([np.ravel(train) for train in trains]) if len(trains) else np.zeros(0)
    return times, np.repeat(np.arange(len(trains), dtype=np.int32), [t.size for t in trains])


def from_counts(
    source: str,
    names: Sequence[str],
    counts: NDArray,
    bin_width_s: float,
    start_s: float = 0.0,
    bin_numbers: NDArray[np.int64] | None = None,
) -> Recording:
    """`counts[row, channel]`, with each row in the bin of its number.

    Bins with no row, or with a NaN, are missing time.
    """
    _check_names(source, names)
    if bin_numbers is None:
        bin_numbers = np.arange(len(counts))
    notices = []
    if counts.dtype.kind == "f" and (missing := np.isnan(counts).any(axis=1)).any():
        counts, bin_numbers = counts[~missing], bin_numbers[~missing]
        notices.append(f"{source}: {missing.sum():,} bins lack a count and are masked as missing")
    row, channel = np.nonzero(counts)
    recording = from_binned_events(
        source, names, channel, bin_numbers[row], counts[row, channel], bin_width_s, start_s
    )
    spikes = recording.spikes
    starts = round(start_s * spikes.ticks_per_second) + bin_numbers * spikes.resolution_ticks
    observed = intervals.merge(np.column_stack([starts, starts + spikes.resolution_ticks]))
    if len(observed) > 1 and not notices:
        notices.append(f"{source}: {len(observed) - 1:,} gaps between bins are masked as missing")
    return replace(recording, spikes=replace(spikes, observed=observed)).noting(*notices)


def from_binned_events(
    source: str,
    names: Sequence[str],
    channel: NDArray,
    bin_numbers: NDArray[np.int64],
    count: NDArray,
    bin_width_s: float,
    start_s: float,
    wells: Sequence[str] | None = None,
) -> Recording:
    """Counts listed by bin and channel; a pair that is not listed had no spike."""
    if (wrong := (count < 0) | (count > MAX_COUNT) | (count != np.rint(count))).any():
        raise RigError(
            f"{source} has the value {count[wrong][0]:g} where a spike count was expected: "
            f"counts are whole numbers from 0 to {MAX_COUNT:,}, not rates or voltages"
        )
    # A width such as 1/30 s gets a clock on which it is a whole number of ticks.
    width_ticks = max(round(bin_width_s * clock.TICKS_PER_SECOND), 2)
    rate = round(width_ticks / bin_width_s, 3)
    ticks = clock.to_ticks(bin_numbers, width_ticks, source)
    ticks += clock.to_ticks(np.array([start_s]), rate, source)
    fired = count > 0
    recording = from_events(
        source, names, channel[fired], ticks[fired], rate, count=count[fired], wells=wells
    )
    observed = intervals.merge([ticks.min(), ticks.max() + width_ticks])
    spikes = replace(recording.spikes, observed=observed, resolution_ticks=width_ticks)
    return (
        replace(recording, spikes=spikes)
        .heeding("bin_width_ms")
        .noting(
            f"{source} holds counts in bins of {bin_width_s * 1000:g} ms: "
            "an analysis that asks for finer bins uses this width instead"
        )
    )


def _check_names(source: str, names: Sequence[str]) -> None:
    if len(names) > MAX_CHANNELS:
        raise RigError(
            f"{source} has {len(names):,} channels, over the limit of {MAX_CHANNELS:,}: "
            "check that times were not taken for channel ids"
        )
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise RigError(f"{source} gives the same id to several channels: {listing(repeated)}")


def _in_time_order(
    ticks: NDArray[np.int64], channel: NDArray[np.int32], count: NDArray | None
) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.int32]]:
    """By time and then channel, so that the order of a file's rows changes nothing."""
    if count is not None:
        order = np.lexsort((channel, ticks))
        return ticks[order], channel[order], count[order].astype(np.int32)
    if (ticks[1:] < ticks[:-1]).any():
        order = np.argsort(ticks, kind="stable")
        ticks, channel = ticks[order], channel[order]
    # Most files are in time order already, and leave only their ties to sort.
    ties = np.flatnonzero(ticks[1:] == ticks[:-1])
    tied = np.zeros(len(ticks), dtype=bool)
    tied[ties] = tied[ties + 1] = True
    rows = np.flatnonzero(tied)
    group = np.cumsum(np.diff(ticks[rows], prepend=0) != 0)
    channel[rows] = np.sort(group * MAX_CHANNELS + channel[rows], kind="stable") % MAX_CHANNELS
    return ticks, channel, np.ones(len(ticks), dtype=np.int32)
