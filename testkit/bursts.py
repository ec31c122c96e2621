"""The bursts in noise that Akella et al. simulate, and how many of them a detector finds."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from estimators.bursts import Band, learn_bursts
from estimators.bursts.bands import unbroken

RATE_HZ, TRIAL_SAMPLES, TRIALS, FOLDS = 500.0, 1000, 100, 5
BAND = Band(40.0, 80.0, 120.0)


class Simulation(NamedTuple):
    noise: np.ndarray
    waves: np.ndarray
    #: `[trial, sample]`: whether a burst is under way.
    truth: np.ndarray


def power_law(rng: np.random.Generator, trials: int) -> np.ndarray:
    frequency = np.fft.rfftfreq(TRIAL_SAMPLES, 1 / RATE_HZ)
    spectrum = np.fft.rfft(rng.normal(size=(trials, TRIAL_SAMPLES)))
    return np.fft.irfft(spectrum / np.r_[np.inf, frequency[1:]])


def simulate(seed: int, trials: int = TRIALS) -> Simulation:
    """1/f² noise with 0 to 5 Hann-shaped bursts of 50 to 70 Hz, at least 100 ms apart."""
    rng = np.random.default_rng(seed)
    noise = power_law(rng, trials)
    noise /= noise.std(axis=1, keepdims=True)
    waves, truth = np.zeros_like(noise), np.zeros(noise.shape, dtype=bool)
    for trial in range(trials):
        lengths = rng.integers(50, 61, rng.integers(6))
        slack = np.sort(rng.integers(TRIAL_SAMPLES - (lengths + 50).sum(), size=len(lengths)))
        for start, length in zip(
            slack + np.cumsum(lengths + 50) - lengths - 50, lengths, strict=True
        ):
            cycles = rng.uniform(50, 70) * np.arange(length) / RATE_HZ + rng.random()
            wave = signal.windows.hann(length) * np.sin(2 * np.pi * cycles)
            part = trial, slice(start, start + length)
            waves[part], truth[part] = (
                wave * np.sqrt(rng.uniform(0.4, 0.5) / np.mean(wave**2)),
                True,
            )
    return Simulation(noise, waves, truth)


def by_model(lfp: np.ndarray, threshold: str, folds: int = FOLDS) -> np.ndarray:
    """Which samples are called burst. Each trial is judged by a model that never saw it."""
    called = np.zeros(lfp.shape, dtype=bool)
    for held_out in np.array_split(np.arange(len(lfp)), folds):
        training = list(np.delete(lfp, held_out, axis=0))
        model = learn_bursts([training], RATE_HZ, BAND, atoms=50, threshold=threshold)
        bursts = model.detect(list(lfp[held_out]), (held_out * TRIAL_SAMPLES / RATE_HZ).tolist())
        for start_s, stop_s in zip(bursts.start_s, bursts.stop_s, strict=True):
            called.flat[round(start_s * RATE_HZ) : round(stop_s * RATE_HZ)] = True
    return called


def rates(called: np.ndarray, truth: np.ndarray) -> tuple[float, float, float]:
    """The share of bursts at least half covered, the share of other samples called burst, and
    the calls a second that touch no burst.
    """
    found, stray = [], 0
    for calls, bursts in zip(called, truth, strict=True):
        found += [calls[run].mean() >= 0.5 for run in unbroken(bursts)]
        stray += sum(not bursts[run].any() for run in unbroken(calls))
    return np.mean(found or np.nan), called[~truth].mean(), stray / called.size * RATE_HZ
