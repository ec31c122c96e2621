"""From a file's times, in whatever unit, to ticks."""

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings.options import ReadOptions, TimeUnit

TICKS_PER_SECOND = 1e6
"""The clock given to files that hold times and not sample numbers."""
MAX_TICK = 2**61
UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "samples": "samples"}

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6}
_REFRACTORY_MS = 0.2
_SAMPLED_SPIKES = 200_000
_CACHED_VALUES = 2**15
_GRID_TOLERANCE = 0.05
_FINEST_BIN_S = 1e-6


def units_per_second(unit: TimeUnit, options: ReadOptions, source: str) -> float:
    if unit != "samples":
        return _PER_SECOND[unit]
    if options.sample_rate_hz is None:
        raise RigError(
            f"{source} has times in samples but no sampling rate: give it with --sample-rate HZ"
        )
    return options.sample_rate_hz


def to_ticks(times: NDArray, ticks_per_unit: float, source: str) -> NDArray[np.int64]:
    """Round to the nearest tick, refusing what no clock could hold."""
    if not len(times):
        return np.zeros(0, dtype=np.int64)
    for extreme in (float(times.min()), float(times.max())):
        if not abs(extreme * ticks_per_unit) < MAX_TICK:
            raise RigError(f"{source} has the impossible time {extreme:g}: correct or remove it")
    if ticks_per_unit == 1 and times.dtype.kind in "iu":
        return times.astype(np.int64, copy=False)
    ticks, flat = np.empty(times.size, dtype=np.int64), times.reshape(-1)
    for first in range(0, len(flat), _CACHED_VALUES):
        block = slice(first, first + _CACHED_VALUES)
        ticks[block] = np.rint(np.multiply(flat[block], ticks_per_unit, dtype=np.float64))
    return ticks.reshape(times.shape)


def spike_ticks(
    times: NDArray, unit: TimeUnit, options: ReadOptions, source: str
) -> tuple[NDArray[np.int64], float]:
    """Ticks and their rate. Sample numbers keep their own clock."""
    per_second = units_per_second(unit, options, source)
    rate = per_second if unit == "samples" else TICKS_PER_SECOND
    return to_ticks(times, rate / per_second, source), rate


def options_used(unit: TimeUnit | None) -> tuple[str, ...]:
    """Those that go into reading times of this unit."""
    return ("time_unit", "sample_rate_hz") if unit == "samples" else ("time_unit",) * bool(unit)


def settle_unit(stated: TimeUnit | None, options: ReadOptions, source: str) -> TimeUnit | None:
    """The unit that the file or the user states, where they do not disagree."""
    if stated and options.time_unit and stated != options.time_unit:
        raise RigError(
            f"{source} states its times in {UNIT_NAMES[stated]}, but --time-unit is "
            f"{options.time_unit}: leave the flag out (--stim-time-unit is for stimulation times)"
        )
    return stated or options.time_unit


def spike_unit(
    times: NDArray, channel: NDArray, stated: TimeUnit | None, options: ReadOptions, source: str
) -> tuple[TimeUnit, list[str]]:
    """The unit of spike times, with a notice where it had to be inferred.

    Only seconds are ever inferred, and only where no other unit is physically possible.
    """
    if unit := settle_unit(stated, options, source):
        return unit, []
    if not len(times):
        return "s", []
    if is_whole(times):
        if options.sample_rate_hz:
            return "samples", [
                f"{source} states no time unit: its whole numbers were read as samples at "
                f"{options.sample_rate_hz:g} Hz (--time-unit overrides)"
            ]
    elif reason := _why_not_milliseconds(times, channel):
        return "s", [
            f"{source} states no time unit: read as seconds, because as milliseconds {reason} "
            "(--time-unit overrides)"
        ]
    raise RigError(
        f"{source} states no time unit, and its times ({times.min():g} to {times.max():g}) could "
        "be in more than one: give --time-unit s, ms or us, or --time-unit samples "
        "with --sample-rate HZ"
    )


def bin_grid(
    starts_s: NDArray, width_s: float | None, source: str
) -> tuple[float, float, NDArray[np.int64]]:
    """The bins' width and first start in seconds, and the number of each given bin."""
    steps = np.diff(np.unique(starts_s))
    if width_s is None:
        if not len(steps):
            raise RigError(f"{source} has one bin only: give its width with --bin-width-ms")
        # Times are rounded in the file, so the width comes from the whole span.
        usual = steps[steps < 1.5 * steps.min()].mean()
        width_s = float(f"{steps.sum() / np.rint(steps / usual).sum():.9g}")
    place = (starts_s - starts_s.min()) / width_s
    bins = to_ticks(place, 1, source)
    if width_s < _FINEST_BIN_S or (np.abs(place - bins) > _GRID_TOLERANCE).any():
        raise RigError(
            f"{source} looks like the times of bins, but does not step evenly by "
            f"{width_s * 1000:g} ms: give --bin-width-ms, or --channel-column if it lists spikes"
        )
    return width_s, float(starts_s.min()), bins


def is_whole(values: NDArray) -> bool:
    return values.dtype.kind in "iub" or bool((values == np.rint(values)).all())


def _why_not_milliseconds(times: NDArray, channel: NDArray) -> str | None:
    if float(times.max()) - float(times.min()) < 1000:
        return "the whole recording would last under a second"
    # A block of rows keeps neighbouring spikes together whether sorted by time or by channel.
    times, channel = times[:_SAMPLED_SPIKES], channel[:_SAMPLED_SPIKES]
    order = np.lexsort((times, channel))
    gaps = np.diff(times[order])[np.diff(channel[order]) == 0]
    gaps = gaps[gaps > 0]
    if len(gaps) >= 20 and (share := np.mean(gaps < _REFRACTORY_MS)) > 0.1:
        return f"{share:.0%} of spikes would follow another within {_REFRACTORY_MS} ms"
    return None
