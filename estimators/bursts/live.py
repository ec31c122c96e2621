"""The live form of a burst model: it sees only the past, and decides with one matrix product."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import signal

from estimators.bursts.bands import Trace, causal_taps
from estimators.bursts.learning import BurstModel, Stretches
from estimators.bursts.threshold import noise_threshold
from estimators.predictors.rest import NotEnoughData


@dataclass(frozen=True)
class LiveDetector:
    """`templates[atom, sample]` are the atoms' first halves with a causal filter folded in, so
    they apply to raw LFP, and match a burst while it is still under way.
    """

    templates: NDArray[np.float32]
    threshold_uv: float
    #: Samples between the places where a longer window is tested.
    stride: int

    def sees_burst(self, microvolts: NDArray[np.float32]) -> bool:
        """Whether any template matches at the end of these samples, or at a stride before it."""
        windows = sliding_window_view(microvolts, self.templates.shape[1])[:: -self.stride]
        return bool(np.abs(windows @ self.templates.T).max() >= self.threshold_uv)


def freeze(
    model: BurstModel, stretches: Stretches, false_rate_hz: float = 0.05, seed: int = 0
) -> LiveDetector:
    """Fix the threshold on one channel's rest, for a rate of false alarms in Gaussian noise."""
    band, rate_hz = model.band, model.rate_hz
    step, taps = band.step(rate_hz), causal_taps(rate_hz, band)
    halves = signal.resample_poly(model.atoms, step, 1, axis=1)[
        :, : model.atoms.shape[1] * step // 2
    ]
    halves /= np.linalg.norm(halves, axis=1, keepdims=True)
    stride = max(int(rate_hz / (4 * band.high_hz)), 1)

    def best_fit(trace: Trace) -> Trace:
        return np.abs(sliding_window_view(trace, halves.shape[1])[::stride] @ halves.T).max(axis=1)

    traces = [np.convolve(each, taps, "valid") for each in stretches if len(each) > len(taps)]
    trace = np.concatenate([np.empty(0), *traces])
    if len(trace) < 20 * halves.shape[1]:
        raise NotEnoughData("the LFP is too short or too broken to set a live threshold")
    apart = 2 * halves.shape[1] // stride
    relative = noise_threshold(
        trace, best_fit, apart, false_rate_hz * len(trace) / rate_hz, np.random.default_rng(seed)
    )
    templates = np.array([np.convolve(half, taps[::-1]) for half in halves], dtype=np.float32)
    return LiveDetector(templates, relative * float(np.median(best_fit(trace))), stride)
