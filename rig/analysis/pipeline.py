"""The order in which an experiment's results are worked out."""

from dataclasses import replace
from functools import cache

from rig.analysis.results import Results
from rig.analysis.scoring import score
from rig.analysis.screening import screened, with_screening
from rig.analysis.studies import DESCRIBING, ESTIMATING, with_studies
from rig.analysis.study import Evidence


def complete(results: Results, evidence: Evidence) -> Results:
    """Given the recording and the resting predictions, fill in everything else."""
    results = with_screening(results, evidence.recording)
    raw, found = evidence.recording, results.screening
    evidence = replace(evidence, recording=cache(lambda: screened(raw(), found)))
    scored = score(with_studies(results, evidence, ESTIMATING))
    return with_studies(scored, evidence, DESCRIBING)
