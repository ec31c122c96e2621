"""Links from the responses to brief pulses: the refractory instrument and its rivals."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from estimators.instrument import Findings, Verdict
from estimators.instrument.responses import fired, require_fit
from estimators.predictors.rest import only_channels
from estimators.registry import Connectivity
from estimators.spikes import Spikes
from protocols.instrument.jobs import PulseCounts, count_pulses, followed, verdict_words
from protocols.instrument.settings import PulseSettings
from protocols.jobs import Predictions
from rig.analysis.results import Results
from rig.analysis.study import Analysis, Evidence, Study
from rig.errors import RigError
from rig.recordings import Recording

#: Every pair is in `pulses.npz`; lists hold this many.
MOST_LISTED = 1000
_MOST_PRINTED = 6
_MOST_FOLLOWED = 4
_STAGES = 30
_HISTOGRAM_BINS = 36
_HISTOGRAM_PULSES = 5000
_MOST_ONSET_DOUBT_MS = 0.5


class Course(NamedTuple):
    """How a few links' estimates settled. Their units are numbered as in `units`."""

    units: list[int]
    stages: list[Findings]
    correlograms: np.ndarray


@dataclass(frozen=True)
class Pulses(Study):
    #: Those that were followed: the axes of `findings`.
    channels: list[str]
    findings: Findings
    #: (efferent, afferent) of the links that `course` follows.
    featured: np.ndarray
    course: Course | None
    #: Each unit's chance of firing around a pulse, `[bin, unit]`.
    edges_ms: np.ndarray
    histogram: np.ndarray
    chosen: Predictions

    def predictions(self) -> Predictions:
        return self.chosen

    def unit_rows(self) -> list[dict[str, Any]]:
        """The most driven first."""
        found = self.findings
        return [
            {"channel": self.channels[unit]}
            | {name: values[unit].item() for name, values in self._of_units().items()}
            for unit in np.argsort(found.unlit_rate - found.hit_rate, kind="stable")
        ]

    def link_rows(self, most: int = MOST_LISTED) -> list[dict[str, Any]]:
        """The links that the instrument finds or the correlogram claims."""
        found, rows = self.findings, []
        for at in map(tuple, found.notable_pairs(most)):
            row: dict[str, Any] = {
                "afferent": self.channels[at[1]],
                "efferent": self.channels[at[0]],
                "verdict": Verdict(found.verdict[at]).name.lower(),
                "refractory_trials": int(found.refractory_trials[at[1]]),
                "weak": bool(found.weak[at[1]]),
            }
            for name, estimate in found.estimates.items():
                row[name] = float(estimate.value[at])
                row[f"{name}_interval"] = float(estimate.low[at]), float(estimate.high[at])
            tests = {
                "p_value": found.iv.p_value,
                "p_fast": found.cch.p_fast,
                "p_diff": found.cch.p_diff,
            }
            rows.append(row | {name: float(p[at]) for name, p in tests.items()})
        return rows

    def summary(self) -> dict[str, Any]:
        found = self.findings
        verdicts = {each.name.lower(): (found.verdict == each).sum() for each in Verdict if each}
        fields = {"counted": found.pulses, "withheld": found.withheld, "verdicts": verdicts}
        return {"pulses": fields | {"units": self.unit_rows(), "links": self.link_rows()}}

    def arrays(self) -> dict[str, dict[str, np.ndarray]]:
        arrays = {"channels": np.array(self.channels), "verdict": self.findings.verdict}
        for name, estimate in self.findings.estimates.items():
            for part, matrix in vars(estimate).items():
                arrays[name if part == "value" else f"{name}_{part}"] = matrix
        return {"pulses": arrays | self._of_units()}

    def lines(self) -> list[str]:
        found = self.findings
        lines = [
            f"Over {found.pulses:,} pulses the light drives {found.driven.sum():,} of "
            f"{len(self.channels):,} units; {(found.driven & found.weak).sum():,} of those have a "
            "weak instrument. Every pair is in pulses.npz."
        ]
        for row in self.link_rows(_MOST_PRINTED):
            line = f"  {row['afferent']} → {row['efferent']}: {row['verdict']}."
            if not row["weak"]:
                low, high = row["iv_interval"]
                line += f" Instrument {row['iv']:z.3f} ({low:z.3f} to {high:z.3f}),"
                line += f" published Wald {row['wald']:z.3f},"
            lines.append(f"{line} correlogram {row['cch']:z.3f}")
        return lines if found.pulses else [verdict_words(found, self.channels)]

    def _of_units(self) -> dict[str, np.ndarray]:
        names = "hit_rate", "unlit_rate", "driven", "refractory_trials", "first_stage"
        return {name: getattr(self.findings, name) for name in (*names, "first_stage_f", "weak")}


def examine_pulses(results: Results, evidence: Evidence) -> Pulses | None:
    if results.settings.basis != "pulses":
        return None
    try:
        return _examine(results, evidence)
    except RigError as error:
        if results.session is None:
            raise
        evidence.notices.append(str(error))  # a session gets its report, however it went
        return None


def _examine(results: Results, evidence: Evidence) -> Pulses:
    recording, settings = evidence.recording(), results.settings.pulses
    if unknown := [name for name in settings.channels if name not in recording.channels]:
        raise RigError(f"pulses.channels names {unknown[0]!r}, which is not in the recording")
    kept = followed(recording.channels, settings)
    spikes = only_channels(recording.spikes, kept)
    try:
        require_fit(spikes.n_channels, spikes.resolution_ticks * 1000 / spikes.ticks_per_second)
    except ValueError as error:
        raise RigError(f"pulses cannot be analysed: {error}") from error
    lit, withheld = _onsets(recording, settings)
    counts = count_pulses(spikes, (spikes.start_tick, spikes.stop_tick), lit, withheld, settings)
    findings = counts.findings(settings)
    _take_notice(results, evidence, findings)
    featured = findings.notable_pairs(_MOST_FOLLOWED)
    start_ms, stop_ms = settings.windows().reach_ms
    edges_ms = np.linspace(start_ms, stop_ms + 0.5 * (stop_ms - start_ms), _HISTOGRAM_BINS + 1)
    some = lit[:: len(lit) // _HISTOGRAM_PULSES + 1]
    hits = np.array([fired(spikes, some, edges).sum(axis=0) for edges in pairwise(edges_ms)])
    return Pulses(
        channels=np.array(recording.channels)[kept].tolist(),
        findings=findings,
        featured=featured,
        course=_course(spikes, featured, lit, withheld, settings) if len(featured) else None,
        edges_ms=edges_ms,
        histogram=hits / max(len(some), 1),
        chosen=_predictions(results.settings.estimator.name, findings, kept, recording.spikes),
    )


def _onsets(recording: Recording, settings: PulseSettings) -> tuple[np.ndarray, np.ndarray]:
    """The pulses and the withheld pulses that have no other pulse near their windows."""
    trials = sorted(recording.stimulations, key=lambda each: each.onset_tick)
    lit, withheld = (
        np.array([each.onset_tick for each in trials if each.sham == sham], np.int64)
        for sham in (False, True)
    )
    apart = int(settings.least_interval_ms * recording.spikes.ticks_per_second / 1000)

    def near(onsets: np.ndarray) -> np.ndarray:
        return np.searchsorted(lit, onsets + apart) - np.searchsorted(lit, onsets - apart, "right")

    return lit[near(lit) == 1], withheld[near(withheld) == 0]


def _take_notice(results: Results, evidence: Evidence, findings: Findings) -> None:
    """Say what makes the estimates doubtful, and refuse if the chosen one has nothing to go on."""
    settings, notices = results.settings.pulses, evidence.notices
    trials = [each for each in evidence.recording().stimulations if not each.sham]
    lost = (
        f"{len(trials) - findings.pulses:,} of the {len(trials):,} pulses are not counted: they "
        f"meet missing or blanked time, or lie within {settings.least_interval_ms:g} ms of another"
    )
    if not findings.pulses and results.settings.estimator.name == "iv":
        raise RigError(
            lost if trials else "iv needs the times of the light: give --stim or --stim-events"
        )
    if findings.pulses < len(trials):
        notices.append(lost)
    if len(kinds := {(each.site, repr(each.stimulus)) for each in trials}) > 1:
        notices.append(f"pulses of {len(kinds):,} different sites or strengths are pooled")
    if findings.pulses and not findings.driven.any():
        notices.append(
            f"no unit responds {settings.source_start_ms:g} to {settings.source_stop_ms:g} ms "
            "after the onsets: check the light's times, and pulses.source_stop_ms"
        )
    records = results.session.trials if results.session else []
    doubt_ms = 1000 * max((each.onset_uncertainty_s or 0 for each in records), default=0)
    if doubt_ms > _MOST_ONSET_DOUBT_MS:
        notices.append(
            f"onsets are known only to {doubt_ms:.2g} ms, so responses may pass for refractoriness "
            "and bias the instrument: record a sync line"
        )


def _course(
    spikes: Spikes,
    pairs: np.ndarray,
    lit: np.ndarray,
    withheld: np.ndarray,
    settings: PulseSettings,
) -> Course:
    units = np.unique(pairs)
    spikes = only_channels(spikes, np.isin(np.arange(spikes.n_channels), units))
    cuts = lit[:: len(lit) // _STAGES + 1][1:].clip(spikes.start_tick, spikes.stop_tick)
    total, stages = PulseCounts(), []
    for start, stop in pairwise([spikes.start_tick, *cuts.tolist(), spikes.stop_tick]):
        within = [each[(each >= start) & (each < stop)] for each in (lit, withheld)]
        total = total.plus(count_pulses(spikes, (start, stop), within[0], within[1], settings))
        stages.append(total.findings(settings))
    assert total.correlograms
    return Course(units.tolist(), stages, total.correlograms.counts)


def _predictions(name: str, findings: Findings, kept: np.ndarray, spikes: Spikes) -> Predictions:
    estimate = findings.estimates[name]
    value, p_value, ranked = estimate.value, estimate.p_value, estimate.value
    if name == "iv":
        # Without light there is no experiment, and a weak instrument neither tests nor ranks.
        value = np.where(findings.driven, value, np.nan)
        p_value, ranked = (np.where(findings.weak, np.nan, each) for each in (p_value, value))
    matrices, site_score = np.full((2, len(kept), len(kept)), np.nan), np.full(len(kept), np.nan)
    for whole, part in zip(matrices, (value, p_value), strict=True):
        whole[np.ix_(kept, kept)] = part
    site_score[kept] = np.ma.masked_invalid(ranked).mean(axis=0).filled(np.nan)
    return Predictions(
        estimator=name,
        predictors={name: Connectivity(matrices[0], matrices[1], site_score)},
        skipped={},
        excluded={},
        rate_hz=spikes.totals() / max(spikes.observed_s, 1e-9),
        rest_span=(spikes.start_tick, spikes.start_tick),
        observed_s=0.0,
    )


ANALYSIS = Analysis(estimate=examine_pulses)
