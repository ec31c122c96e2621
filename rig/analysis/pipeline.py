"""The order in which an experiment's results are worked out."""

from rig.analysis.results import Results
from rig.analysis.scoring import score
from rig.analysis.studies import DESCRIBING, ESTIMATING, with_studies
from rig.analysis.study import Evidence


def complete(results: Results, evidence: Evidence) -> Results:
    """Given the recording and the resting predictions, fill in everything else."""
    scored = score(with_studies(results, evidence, ESTIMATING))
    return with_studies(scored, evidence, DESCRIBING)
