"""Threshold crossings, for a recording that holds voltage but no spikes."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import assemble
from rig.recordings.options import ReadOptions
from rig.recordings.recording import Progress, Recording, Signal

MIN_RATE_HZ = 10_000.0
BAND_HZ = (300.0, 4500.0)
THRESHOLD_SD = 4.5

_DEAD_TIME_S = 0.001
_MARGIN_S = 0.02
_BLOCK_VALUES = 4_000_000
_NOISE_BLOCKS = 5
_MAX_RUNS = 100_000
_MEDIAN_PER_SD = 0.6745  # of |x| for Gaussian noise; spikes barely move it (Quiroga et al. 2004)


def is_wideband(signal: Signal) -> bool:
    return signal.rate_hz >= MIN_RATE_HZ


def restarts_between(stretches: Sequence[Signal]) -> list[int]:
    """The stretches that begin before the one before them has ended."""
    return [
        index
        for index, (first, second) in enumerate(pairwise(stretches), start=1)
        if second.start_s < first.start_s + (first.n_samples - 2) / first.rate_hz
    ]


def no_voltage(source: str, options: ReadOptions) -> RigError:
    if options.threshold_sd:
        return RigError(f"--threshold-sd cannot apply: {source} holds no wideband voltage")
    return RigError(f"{source} holds no spikes, and no voltage in which to detect them")


def runs(numbers: NDArray) -> NDArray[np.int64]:
    """The first row, first sample number and length of each unbroken run of sample numbers."""
    edges = [0]
    for first in range(0, len(numbers), _BLOCK_VALUES):
        steps = np.diff(numbers[first : first + _BLOCK_VALUES + 1].astype(np.int64))
        edges += (np.flatnonzero(steps != 1) + first + 1).tolist()
        if len(edges) > _MAX_RUNS:
            raise ValueError(f"its sample numbers jump more than {_MAX_RUNS:,} times")
    found = [(row, numbers[row], stop - row) for row, stop in pairwise([*edges, len(numbers)])]
    return np.array(found, np.int64)


def detect(
    source: str, stretches: Sequence[Signal], options: ReadOptions, progress: Progress | None
) -> Recording:
    """Troughs below the threshold. `stretches` are the unbroken parts of one signal."""
    from scipy.signal import find_peaks  # slow to import, and seldom needed

    stretches = [each for each in stretches if each.n_samples > 2 * _MARGIN_S * each.rate_hz]
    if not stretches:
        raise no_voltage(source, options)
    if restarts_between(stretches):
        raise RigError(f"the clock of {source} restarts part-way: split the file there")
    channels, rate = stretches[0].channels, stretches[0].rate_hz
    if not is_wideband(stretches[0]):
        if options.threshold_sd:
            raise no_voltage(source, options)
        raise RigError(
            f"{source} holds no spikes, only field potentials at {rate:g} Hz: "
            f"detecting spikes needs at least {MIN_RATE_HZ:g} Hz"
        )
    step = max(_BLOCK_VALUES // len(channels), round(10 * _MARGIN_S * rate))
    blocks = [
        (each, first, min(first + step, each.n_samples))
        for each in stretches
        for first in range(0, each.n_samples, step)
    ]
    threshold_sd = options.threshold_sd or THRESHOLD_SD
    heights = threshold_sd * _noise_sd(blocks)
    ticks, channel = [], []
    for done, (signal, first, stop) in enumerate(blocks, start=1):
        filtered, origin = _filtered(signal, first, stop)
        for index, height in enumerate(heights):
            troughs = find_peaks(-filtered[index], height, distance=_DEAD_TIME_S * rate)[0] + origin
            troughs = troughs[(troughs >= first) & (troughs < stop)]
            ticks.append(troughs + round(signal.start_s * rate))
            channel.append(np.full(len(troughs), index, dtype=np.int32))
        if progress:
            progress(*(2 * step * len(channels) * count for count in (done, len(blocks))))
    if not any(map(len, ticks)):
        raise RigError(
            f"{source} holds no spikes, and none crosses --threshold-sd {threshold_sd:g}"
        )
    recording = assemble.from_events(
        source, channels, np.concatenate(channel), np.concatenate(ticks), rate
    )
    observed = [np.array([0, each.n_samples]) + round(each.start_s * rate) for each in stretches]
    return (
        assemble.over(recording, observed)
        .heeding("threshold_sd")
        .noting(
            f"{source}: spikes were detected as troughs below −{threshold_sd:g} SD of the noise at "
            f"{BAND_HZ[0]:g}–{BAND_HZ[1]:g} Hz, and are not sorted (--threshold-sd sets the level)"
        )
    )


def _noise_sd(blocks: Sequence[tuple[Signal, int, int]]) -> NDArray:
    spread = np.unique(np.linspace(0, len(blocks) - 1, _NOISE_BLOCKS).astype(int))
    medians = [np.median(np.abs(_filtered(*blocks[index])[0]), axis=1) for index in spread]
    noise_sd = np.median(medians, axis=0) / _MEDIAN_PER_SD
    # All that is left of a flat channel is rounding error, which must not become spikes.
    return np.where(noise_sd > 1e-6, noise_sd, np.inf)


def _filtered(signal: Signal, first: int, stop: int) -> tuple[NDArray, int]:
    """`voltage[channel, sample]` with a margin for the filter to settle, and its first sample."""
    from scipy.signal import butter, sosfiltfilt

    margin = round(_MARGIN_S * signal.rate_hz)
    origin = max(first - margin, 0)
    voltage = signal.read(origin, min(stop + margin, signal.n_samples)).T
    band = butter(3, BAND_HZ, "bandpass", fs=signal.rate_hz, output="sos")
    return sosfiltfilt(band, np.nan_to_num(voltage), padtype="even"), origin
