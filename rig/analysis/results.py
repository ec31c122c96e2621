"""Everything that the output files, the terminal and the report say of one experiment."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from estimators import intervals
from estimators.effects import Effect, OverallEffect
from estimators.intervals import Intervals
from estimators.scores import PredictorScore, SiteScore
from estimators.screening import Artefact, Screening
from protocols.jobs import Predictions
from protocols.requests import Conclude, Span
from protocols.settings import ProtocolSettings
from protocols.stimuli import Stimulus
from rig.analysis.study import Study
from rig.recordings import Recording
from rig.store import Header, LogEntry, TrialRecord


@dataclass(frozen=True)
class Condition:
    """The trials of one stimulus at one site, or the shams, and what they did."""

    #: None for shams, and where a recording does not say.
    site: str | None
    #: None also where the site is no recorded channel, so that nothing was predicted of it.
    channel_index: int | None
    role: str
    stimulus: Stimulus | None
    #: Every trial; `effect.trials` of them could be scored.
    spans: list[Span]
    #: If so, `effect` and `overall` compare it with the shams, not with the time before it.
    judged_against_shams: bool
    effect: Effect
    overall: OverallEffect
    score: SiteScore
    #: The shams as an empirical null, where there are any.
    versus_shams: OverallEffect | None
    #: The usable channels other than the site with an uncorrected p ≤ 0.05.
    responders: list[str]
    #: What its windows were moved clear of. `effect` is NaN where that left too little.
    artefact: Artefact | None = None
    #: The stimulated electrode, where the channels are sorted units.
    electrode: str | None = None
    #: On a plate. `effect` is then NaN in every other well.
    well: str | None = None

    @property
    def is_withheld(self) -> bool:
        """Whether trials were scored, but the artefact left no effect to give."""
        return bool(self.effect.trials and np.isnan(self.effect.ks).all())


@dataclass(frozen=True)
class SessionFacts:
    header: Header
    trials: list[TrialRecord]
    log: list[LogEntry]
    #: As `Ledger.dose` gives it.
    dose: list[dict[str, Any]]
    #: "complete", "stopped", "failed", or "interrupted" if it never recorded an ending.
    status: str
    reason: str
    #: Frame and message counts from its last run, if that closed properly.
    stream: dict[str, Any] | None
    conclusion: Conclude | None
    #: Whose record its dose went into, if one was kept.
    array: str | None = None
    #: What the watch on the tissue stored: `rest`, `incidents` and `held`.
    tissue: dict[str, Any] | None = None


@dataclass(frozen=True)
class Overview:
    """The whole recording, unscreened: `rate_hz[step, channel]`, NaN where none was observed."""

    edge_ticks: np.ndarray
    rate_hz: np.ndarray


@dataclass(frozen=True)
class Plate:
    #: Each well's own results, in the order of their names.
    wells: dict[str, "Results"]
    #: Well -> why it has none.
    skipped: dict[str, str]
    #: The share of the tested pairs with p ≤ 0.05 in each well, and across wells. NaN if none.
    significant_within: dict[str, float]
    significant_across: float


@dataclass(frozen=True)
class Results:
    source: str
    settings: ProtocolSettings
    #: Its spikes may be only those near the trials; `observed` covers the whole.
    recording: Recording
    observed: Intervals
    #: None if there was too little rest.
    predictions: Predictions | None
    #: Whether they were stored before the first trial, and not computed afterwards.
    predicted_first: bool
    #: One for each site, the largest effect beyond chance first. Of several stimuli, the strongest.
    sites: list[Condition] = field(default_factory=list)
    #: Every stimulus, weakest first, of the sites that had several.
    levels: list[Condition] = field(default_factory=list)
    shams: Condition | None = None
    predictors: dict[str, PredictorScore] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    session: SessionFacts | None = None
    #: By method: what it found before the trials were scored, and what it has to report.
    estimates: dict[str, Study] = field(default_factory=dict)
    studies: dict[str, Study] = field(default_factory=dict)
    #: Of the rest and of the trials together.
    screening: Screening = field(default_factory=Screening)
    overview: Overview | None = None
    #: Those of `notices` that change how the answer must be read.
    warnings: list[str] = field(default_factory=list)
    #: If so, the scores and effects above are those of its wells, side by side.
    plate: Plate | None = None

    @property
    def channels(self) -> tuple[str, ...]:
        return self.recording.channels

    @property
    def forecast(self) -> Predictions | None:
        """The predictions, if they are from rest. Others come from the trials themselves."""
        return self.predictions if self.settings.basis == "rest" else None

    @property
    def usable(self) -> np.ndarray:
        usable = self.screening.usable(len(self.channels))
        return usable & self.predictions.usable if self.predictions else usable

    @property
    def masked_s(self) -> float:
        """The observed time that screening left out."""
        masked = intervals.intersect(self.observed, self.screening.masked_spans)
        return intervals.total_ticks(masked) / self.recording.spikes.ticks_per_second

    def warned(self, warnings: Iterable[str]) -> "Results":
        told = list(warnings)
        return replace(self, notices=[*self.notices, *told], warnings=[*self.warnings, *told])

    @property
    def excluded(self) -> dict[int, str]:
        return (self.predictions.excluded if self.predictions else {}) | self.screening.excluded
