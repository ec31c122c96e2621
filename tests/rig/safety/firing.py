"""Tissue as a function from time to rates, and the mishaps that can be laid over it."""

import numpy as np

ROWS, COLUMNS = 4, 8
N = ROWS * COLUMNS
CHANNELS = [str(number + 1) for number in range(N)]
POSITIONS_UM = [[400.0 * (k % COLUMNS), 400.0 * (k // COLUMNS)] for k in range(N)]
REST_HZ = np.random.default_rng(0).lognormal(np.log(8), 0.5, N)
FOCUS, SCATTERED, EVERYWHERE = [9, 10, 17, 18], [0, 7, 13, 24, 31], list(range(N))


def cortex(seconds):
    return np.tile(REST_HZ, (len(seconds), 1))


def culture(seconds):
    """Nearly silent, but for 300 ms at about 80 Hz every 7 s."""
    return cortex(seconds) * np.where(seconds % 7 < 0.3, 10, 0.025)[:, None]


def swinging(seconds):
    """The whole array rises and falls, and at 60 s it goes twice as high as it ever did."""
    gain = 1 + 0.8 * np.sin(seconds / 2) + 2.2 * np.exp(-(((seconds - 60) / 3) ** 2))
    return 3 * cortex(seconds) * gain[:, None]


def retina(seconds):
    """One wave of 50 Hz for 3 s crosses a quarter of the array in each 100 s."""
    in_wave = (seconds[:, None] - 0.1 * (np.arange(N) % COLUMNS) - 5) % 100 < 3
    return np.where(in_wave & (np.arange(N) < COLUMNS), 50.0, 0.0)


def with_rate(tissue, start_s, stop_s, channels, hz, volleys_hz=None):
    def rates(seconds):
        found, during = tissue(seconds), (seconds >= start_s) & (seconds < stop_s)
        shape = (seconds * volleys_hz % 1 < 0.4) / 0.4 if volleys_hz else np.ones(len(seconds))
        found[np.ix_(during, channels)] = hz * shape[during, None]
        return found

    return rates


def fire(tissue, start_ms, stop_ms, rng):
    """The millisecond and the channel index of each spike."""
    hz = tissue(np.arange(start_ms, stop_ms) / 1000)
    ms, indices = np.nonzero(rng.random(hz.shape) < hz / 1000)
    return start_ms + ms, indices
