"""The order in which results are worked out: load, screen, predict, score, describe.

Each step gives new `Results` that add to the last. The methods' `analyses` are passed in.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from protocols.jobs import Predictions
from protocols.settings import ProtocolSettings
from rig.analysis.offline import coarseness_notices, predict, within_memory
from rig.analysis.results import Results
from rig.analysis.scoring import score
from rig.analysis.screening import overview, screened, with_screening
from rig.analysis.sessions import load_session, read_source
from rig.analysis.study import Analysis, Evidence, Examine, Study
from rig.recordings import ReadOptions, Recording

Analyses = Mapping[str, Analysis]
Progress = Callable[[float, float], None]


def of_recording(
    recording: Recording,
    settings: ProtocolSettings,
    source: str,
    analyses: Analyses,
    progress: Progress = lambda done, total: None,
    predictions: Predictions | None = None,
) -> Results:
    """`predictions` are computed here unless they are given."""
    if predictions is None and settings.estimator.ranks_at_rest:
        recording, settings = within_memory(recording, settings)
        predictions = predict(recording, settings)
    spikes = recording.spikes
    results = Results(
        source,
        settings,
        recording,
        spikes.observed,
        predictions,
        predicted_first=False,
        notices=[*recording.notices, *coarseness_notices(recording, settings)],
        overview=overview(spikes.within, spikes.observed, spikes.resolution_ticks),
    )
    return _complete(results, Evidence(lambda: recording, progress=progress), analyses)


def of_session(path: Path, analyses: Analyses, progress: Progress) -> Results:
    """If it ended before its predictions, they are made now from the rest that it has."""
    whole = cache(partial(read_source, path, ReadOptions()))
    return _complete(load_session(path, in_full=True), Evidence(whole, path, progress), analyses)


def so_far(path: Path, swaps: int = 0) -> Results:
    """A quick look at a session as it stands: no method, and by default no significance."""
    return score(with_screening(load_session(path, in_full=False)), swaps)


def estimated(results: Results, evidence: Evidence, analyses: Analyses) -> Results:
    for name, analysis in analyses.items():
        results, study = _examined(results, evidence, analysis.estimate)
        if study:
            results = replace(
                results,
                estimates=results.estimates | {name: study},
                predictions=results.predictions or study.predictions(),
            )
    return results


def described(results: Results, evidence: Evidence, analyses: Analyses) -> Results:
    for name, analysis in analyses.items():
        results, study = _examined(results, evidence, analysis.describe)
        if study := study or results.estimates.get(name):
            results = replace(results, studies=results.studies | {name: study})
    return results


def _complete(results: Results, evidence: Evidence, analyses: Analyses) -> Results:
    results = with_screening(results, evidence.recording)
    raw, found = evidence.recording, results.screening
    evidence = replace(evidence, recording=cache(lambda: screened(raw(), found)))
    return described(score(estimated(results, evidence, analyses)), evidence, analyses)


def _examined(
    results: Results, evidence: Evidence, examine: Examine | None
) -> tuple[Results, Study | None]:
    evidence = replace(evidence, notices=[])
    study = examine(results, evidence) if examine else None
    return replace(results, notices=[*results.notices, *evidence.notices]), study
