"""What the spare worker computes from the session's file. The answers are kept small."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from estimators.effects import peri_stimulus_histogram
from estimators.scores import PredictorScore
from estimators.screening import Screening
from protocols.stimuli import Stimulus
from rig.analysis.pipeline import so_far
from rig.store import SessionReader

_BEFORE_MS, _AFTER_MS = 300.0, 500.0
_HISTOGRAM_BINS = 45


@dataclass(frozen=True)
class ScoredSite:
    name: str | None
    channel_index: int | None
    role: str
    #: Its strongest, which is the one that is scored.
    stimulus: Stimulus | None
    trials: int
    ks: np.ndarray
    mean_ks: float
    r: float


@dataclass(frozen=True)
class Scores:
    #: The largest effect first.
    sites: list[ScoredSite]
    shams: ScoredSite | None
    predictors: dict[str, PredictorScore]
    #: Of the rest and the trials together, and what must be said of it.
    screening: Screening
    warnings: list[str]


@dataclass(frozen=True)
class Histogram:
    edges_ms: np.ndarray
    #: `[bin, channel]`, NaN where no trial was observed.
    rate_hz: np.ndarray
    trials: int
    train_ms: float


def scoring(path: Path) -> Scores:
    """The report's own scores, without their tests of significance."""
    results = so_far(path)
    tested = [
        ScoredSite(
            name=each.site,
            channel_index=each.channel_index,
            role=each.role,
            stimulus=each.stimulus,
            trials=each.effect.trials,
            ks=np.where(results.usable, each.effect.ks, np.nan).astype(np.float32),
            mean_ks=each.overall.mean_ks,
            r=each.score.r,
        )
        for each in [*results.sites, *filter(None, [results.shams])]
    ]
    shams = tested.pop() if results.shams else None
    return Scores(tested, shams, results.predictors, results.screening, results.warnings)


def histogram(path: Path, site: str | None, stimulus: Stimulus | None) -> Histogram | None:
    """Of every channel, so that a click on any of them is answered at once."""
    with SessionReader(path) as session:
        spans = [
            span
            for trial in session.trials()
            if (trial.status, trial.site, trial.stimulus) == ("delivered", site, stimulus)
            and (span := trial.outcome().span)
        ]
        if not spans:
            return None
        device = session.header.device
        ticks_per_ms = device.ticks_per_second / 1000
        train_ms = max(offset - onset for onset, offset in spans) / ticks_per_ms
        stop_ms = train_ms + _AFTER_MS
        bin_ms = 10.0 * round((_BEFORE_MS + stop_ms) / _HISTOGRAM_BINS / 10)
        reach = round((stop_ms + 2 * bin_ms) * ticks_per_ms) + 2 * device.bin_ticks
        onsets = [onset for onset, _ in spans]
        spikes = session.spikes([(onset - reach, onset + reach) for onset in onsets])
    found = peri_stimulus_histogram(spikes, onsets, (-_BEFORE_MS, stop_ms), bin_ms)
    rate_hz = found.rate_hz.astype(np.float32)
    return Histogram(found.edges_ms, rate_hz, int(found.trials.max()), train_ms)
