"""Burst detection on the simulation of Akella et al., beside a spectrogram threshold.

The paper does not define its signal-to-noise ratio. Here it is a burst's mean power over that of
its trial's broadband noise. Further rows weaken the bursts, and the last two have none.
"""

import argparse
from typing import NamedTuple

import numpy as np
from scipy import signal

from estimators.bursts import Band, learn_bursts
from estimators.bursts.bands import band_pass, unbroken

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


def by_spectrogram(lfp: np.ndarray, deviations: float) -> np.ndarray:
    """Multitaper power in the band above its trial's mean by so many SD, for three cycles."""
    length = BAND.length(RATE_HZ)
    padded = np.pad(lfp, ((0, 0), (length // 2, length // 2 - 1)), "reflect")
    windows = signal.detrend(np.lib.stride_tricks.sliding_window_view(padded, length, axis=1))
    frequency = np.fft.rfftfreq(length, 1 / RATE_HZ)
    in_band = (frequency >= BAND.low_hz) & (frequency <= BAND.high_hz)
    power = sum(
        (np.abs(np.fft.rfft(windows * taper)[..., in_band]) ** 2).sum(axis=2)
        for taper in signal.windows.dpss(length, 2, 3)
    )
    called = power > power.mean(axis=1, keepdims=True) + deviations * power.std(axis=1)[:, None]
    for row in called:
        for run in unbroken(row):
            row[run] = run.stop - run.start >= 3 * RATE_HZ / 60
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="", metavar="WORD", help="cases with this in their title")
    arguments = parser.parse_args()
    simulations = [simulate(seed) for seed in range(arguments.seeds)]
    methods = {
        "model, noise threshold": lambda lfp: by_model(lfp, "noise"),
        "model, correntropy threshold": lambda lfp: by_model(lfp, "correntropy"),
        "spectrogram, 2 SD": lambda lfp: by_spectrogram(lfp, 2.0),
        "spectrogram, 0.5 SD": lambda lfp: by_spectrogram(lfp, 0.5),
    }
    in_band = np.mean([band_pass(each, RATE_HZ, BAND).var() for each in simulations[0].noise])
    cases = {}
    for ratio in (0.45, 0.04):
        title = f"Power ratio {ratio}, or {10 * np.log10(ratio / in_band):.0f} dB in the band"
        scale = np.sqrt(ratio / 0.45)
        cases[title] = [(each.noise + scale * each.waves, each.truth) for each in simulations]
    none = np.zeros((TRIALS, TRIAL_SAMPLES), dtype=bool)
    steady = [power_law(np.random.default_rng(seed), TRIALS) for seed in range(len(simulations))]
    cases["Steady noise alone"] = [(noise, none) for noise in steady]
    cases["Noise alone, scaled trial by trial"] = [(each.noise, none) for each in simulations]
    for title, runs in cases.items():
        if arguments.only not in title:
            continue
        print(title)
        for name, call in methods.items():
            true, false, stray_hz = np.transpose([rates(call(lfp), truth) for lfp, truth in runs])
            found = f"true {true.mean():6.1%} (least {true.min():6.1%})  "
            print(
                f"  {name:30}{found if np.isfinite(true).all() else ''}"
                f"false {false.mean():5.1%} (most {false.max():5.1%})  "
                f"{stray_hz.mean():.3f} false bursts/s",
                flush=True,
            )


if __name__ == "__main__":
    main()
