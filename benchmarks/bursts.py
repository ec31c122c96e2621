"""Burst detection on the simulation of Akella et al., beside a spectrogram threshold.

The paper does not define its signal-to-noise ratio. Here it is a burst's mean power over that of
its trial's broadband noise. Further rows weaken the bursts, and the last two have none.
"""

import argparse

import numpy as np
from scipy import signal

from estimators.bursts.bands import band_pass, unbroken
from testkit.bursts import (
    BAND,
    RATE_HZ,
    TRIAL_SAMPLES,
    TRIALS,
    by_model,
    power_law,
    rates,
    simulate,
)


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
