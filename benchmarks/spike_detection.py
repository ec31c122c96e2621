"""The speed and accuracy of the bridges' spike detection, on synthetic Neuropixels data."""

import argparse
import time

import numpy as np

from rig.bridges.acquisition.decimation import Decimator
from rig.bridges.acquisition.detection import LEARNING_S, SpikeDetector

RATE_HZ = 30_000
NOISE_SD = 4.0
WAVEFORM = np.array([-0.2, -0.55, -0.9, -1, -0.9, -0.7, -0.45, -0.2, 0, 0.15, 0.25, 0.25, 0.15])
MATCH_TICKS = 10


def synthesise(channels: int, seconds: float, peak_sd: float, seed: int) -> tuple:
    """16-bit noise with a shared hum, and 10 spikes a second on each channel."""
    rng = np.random.default_rng(seed)
    samples = round(seconds * RATE_HZ)
    voltage = rng.standard_normal((samples, channels), np.float32) * NOISE_SD
    voltage += 40 * np.sin(2 * np.pi * 60 / RATE_HZ * np.arange(samples))[:, None]
    slots = np.arange(round(LEARNING_S * RATE_HZ) + 1000, samples - 3000, 3000)
    ticks = (slots[:, None] + rng.integers(0, 2900, (len(slots), channels))).ravel()
    indices = np.tile(np.arange(channels), len(slots))
    for lag, value in enumerate(WAVEFORM):
        voltage[ticks + lag, indices] += value * peak_sd * NOISE_SD
    # As from SpikeGLX, with the sync word after the channels.
    samples_with_sync = np.column_stack([voltage.round(), np.zeros(samples, np.float32)])
    return samples_with_sync.astype(np.int16), ticks, indices


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=384)
    parser.add_argument("--seconds", type=float, default=4.0)
    parser.add_argument("--block-ms", type=float, default=5.0)
    parser.add_argument("--peak-sd", type=float, default=6.0, help="over the unfiltered noise")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--lfp", action="store_true", help="decimate every channel as well")
    options = parser.parse_args()
    block, channels = round(options.block_ms * RATE_HZ / 1000), options.channels
    for seed in range(options.seeds):
        samples, ticks, indices = synthesise(channels, options.seconds, options.peak_sd, seed)
        detector = SpikeDetector(channels, RATE_HZ, threshold_sd=4.5)
        decimator = Decimator(list(map(str, range(channels))), RATE_HZ) if options.lfp else None
        found, began = [], time.process_time()
        for start in range(0, len(samples), block):
            voltage, sync = samples[start : start + block, :-1], samples[start : start + block, -1]
            if spikes := detector.detect(start, voltage, sync.astype(bool)):
                found.append(spikes[1] * len(samples) + spikes[0])
            if decimator:
                decimator.add(start, voltage * 4.7)
                decimator.take_before(start + block)
        speed = options.seconds / (time.process_time() - began)
        keys, true_keys = np.sort(np.concatenate(found)), indices * len(samples) + ticks
        hits = np.sum(keys.searchsorted(true_keys + MATCH_TICKS) > keys.searchsorted(true_keys))
        false_hz = (len(keys) - hits) / channels / (options.seconds - LEARNING_S)
        print(
            f"seed {seed}: {speed:.1f} times real time on one core; {hits / len(ticks):.1%} "
            f"of {len(ticks):,} spikes found; {false_hz:.2f} false a second on each channel"
        )


if __name__ == "__main__":
    main()
