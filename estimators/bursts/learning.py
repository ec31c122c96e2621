"""A band's burst model: learned once, then frozen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from estimators.bursts.bands import Band, Trace, band_pass, window_norms
from estimators.bursts.detection import Bursts, detect
from estimators.bursts.dictionary import Atoms, learn_dictionary
from estimators.bursts.threshold import correntropy_threshold, noise_threshold
from estimators.predictors.rest import NotEnoughData

#: Trials, or the unbroken parts of a recording, each in microvolts.
Stretches = Sequence[NDArray[np.floating]]
ThresholdKind = Literal["noise", "correntropy"]
#: The defaults of `learn_bursts`.
ATOMS, FALSE_RATE_HZ = 30, 0.05
THRESHOLD: ThresholdKind = "noise"
#: The least signal to learn from, in atoms' lengths.
_FEWEST_LENGTHS = 20
#: Rounding leaves about this much of a constant signal.
_FLAT_UV = 1e-6


@dataclass(frozen=True)
class BurstModel:
    """A band's learned waveforms, and the threshold above which a match is a burst."""

    band: Band
    rate_hz: float
    #: `[atom, sample]`, at `rate_hz / band.step(rate_hz)`.
    atoms: Atoms
    #: A burst's least norm, as a multiple of the median norm of its channel's windows.
    threshold: float

    def detect(self, stretches: Stretches, starts_s: Sequence[float] | None = None) -> Bursts:
        """The bursts of one channel. Its stretches share one threshold, so give all that are to
        be compared in one call. Without `starts_s` they follow each other from 0.
        """
        if starts_s is None:
            starts_s = (np.cumsum([0, *map(len, stretches)])[:-1] / self.rate_hz).tolist()
        traces = _filtered(stretches, self.rate_hz, self.band)
        least = self.threshold * _background(traces, self.atoms.shape[1])
        rate_hz = self.rate_hz / self.band.step(self.rate_hz)
        return Bursts.joined(
            [
                detect(trace, rate_hz, start_s, self.atoms, least)
                for trace, start_s in zip(traces, starts_s, strict=True)
            ]
        )


def learn_bursts(
    channels: Sequence[Stretches],
    rate_hz: float,
    band: Band,
    *,
    atoms: int = ATOMS,
    threshold: ThresholdKind = THRESHOLD,
    false_rate_hz: float = FALSE_RATE_HZ,
    seed: int = 0,
) -> BurstModel:
    """Learn from the stretches of one or more channels, each scaled to its own background.

    The `noise` threshold admits `false_rate_hz` bursts a second in Gaussian noise of the same
    spectrum. The published `correntropy` threshold has no stated false rate.
    """
    if atoms < 1 or not 0.001 <= false_rate_hz <= 1 or threshold not in ("noise", "correntropy"):
        raise ValueError(
            "give 1 atom or more, a false_rate_hz from 0.001 to 1, and the threshold 'noise' or "
            f"'correntropy', not {atoms}, {false_rate_hz} and {threshold!r}"
        )
    length, rng = band.length(rate_hz), np.random.default_rng(seed)
    traces: list[Trace] = []
    for stretches in channels:
        own = _filtered(stretches, rate_hz, band)
        background = _background(own, length)
        traces += [each / background for each in own if len(each)]
    whole = np.concatenate([np.empty(0), *traces])
    length_s = len(whole) * band.step(rate_hz) / rate_hz
    if len(whole) < _FEWEST_LENGTHS * length:
        raise NotEnoughData(
            f"there is {length_s:.1f} s of LFP to learn bursts from, and "
            f"{_FEWEST_LENGTHS * band.longest_ms / 1000:g} s is needed"
        )
    if threshold == "correntropy":
        least = correntropy_threshold(traces, length)
    else:
        least = noise_threshold(
            whole, lambda noise: window_norms(noise, length), length, false_rate_hz * length_s, rng
        )
    return BurstModel(band, rate_hz, learn_dictionary(whole, length, least, atoms, rng), least)


def _filtered(stretches: Stretches, rate_hz: float, band: Band) -> list[Trace]:
    if not all(np.ndim(each) == 1 and np.isfinite(each).all() for each in stretches):
        raise ValueError("each stretch must be one channel's samples, with no NaN: cut at the gaps")
    return [band_pass(each, rate_hz, band) for each in stretches]


def _background(traces: list[Trace], length: int) -> float:
    norms = np.concatenate([np.empty(0), *(window_norms(each, length) for each in traces)])
    if not len(norms):
        raise NotEnoughData("no unbroken stretch of the LFP is as long as a burst")
    if (median := float(np.median(norms))) < _FLAT_UV:
        raise NotEnoughData("the LFP is flat")
    return median
