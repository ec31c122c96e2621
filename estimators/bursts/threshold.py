"""How large a stretch of filtered signal must be to count as a burst."""

import math
from collections.abc import Callable

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

from estimators.bursts.bands import Trace, envelope, unbroken

#: The surrogates are long enough for this many false bursts, which fixes their rate to ±20 %.
_FALSE_BURSTS = 25
_PERCENTILES = np.arange(8, 15.5, 0.5)


def noise_threshold(
    trace: Trace,
    statistic: Callable[[Trace], Trace],
    apart: int,
    false_per_trace: float,
    rng: np.random.Generator,
) -> float:
    """The multiple of its median that a statistic's peaks reach at a stated rate, in Gaussian
    noise with the trace's spectrum. Relative to the median, the bursts' own power hardly counts.
    """
    spectrum = np.abs(scipy.fft.rfft(trace))
    copies = math.ceil(_FALSE_BURSTS / false_per_trace)
    peaks = []
    for _ in range(copies):
        phases = np.exp(2j * np.pi * rng.random(len(spectrum)))
        values = statistic(scipy.fft.irfft(spectrum * phases, len(trace)))
        peaks.append(values[scipy.signal.find_peaks(values, distance=apart)[0]] / np.median(values))
    heights = np.sort(np.concatenate(peaks))
    return float(heights[-min(round(false_per_trace * copies), len(heights))])


def correntropy_threshold(traces: list[Trace], length: int) -> float:
    """The published threshold: the least norm among the snippets least like all the others.

    Those are always 8 to 15 % of the snippets, whether or not there are any bursts.
    """
    snippets = np.concatenate([_snippets(each, length) for each in traces])
    width = 1.06 * snippets.std() * np.mean([len(each) for each in traces]) ** -0.2
    score = mean_correntropy(snippets, width)
    cuts = np.percentile(score, _PERCENTILES)
    cut = min(cuts, key=lambda each: abs(scipy.stats.skew(snippets[score > each], axis=None)))
    return float(np.linalg.norm(snippets[score <= cut], axis=1).min())


def mean_correntropy(snippets: NDArray[np.float64], width: float) -> Trace:
    """Each snippet's Gaussian similarity to all, averaged over time.

    The sum over snippets is a smoothed histogram of each column, so the cost is linear.
    """
    cells_per_width = 16
    cells = np.round((snippets - snippets.min()) / width * cells_per_width).astype(np.intp)
    kernel = np.exp(-0.5 * np.linspace(-6, 6, 12 * cells_per_width + 1) ** 2)
    score = np.zeros(len(snippets))
    for column in cells.T:
        score += ndimage.convolve1d(np.bincount(column) * 1.0, kernel, mode="constant")[column]
    return score / snippets.size


def _snippets(trace: Trace, length: int) -> NDArray[np.float64]:
    """Windows around the envelope's peaks, and over the stretches left between them."""
    centres = scipy.signal.find_peaks(envelope(trace, length // 4), distance=length)[0].tolist()
    is_free = np.ones(len(trace), dtype=bool)
    for centre in centres:
        is_free[max(centre - length // 2, 0) : centre + length // 2] = False
    for gap in unbroken(is_free):
        tiles = int((gap.stop - gap.start) / length + 0.5)
        centres += np.linspace(gap.start, gap.stop, 2 * tiles + 1)[1::2].astype(int).tolist()
    starts = np.clip(np.array(centres, dtype=np.intp) - length // 2, 0, len(trace) - length)
    return sliding_window_view(trace, length)[starts]
