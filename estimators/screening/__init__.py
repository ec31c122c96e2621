"""Finds what is not neural in a recording, so that it can be left out and named."""

from estimators.screening.findings import Rules, Screening, Stretch
from estimators.screening.rest import screen
from estimators.screening.stimulus import Artefact, measure_artefact
from estimators.screening.trials import without_mishaps

__all__ = [
    "Artefact",
    "Rules",
    "Screening",
    "Stretch",
    "measure_artefact",
    "screen",
    "without_mishaps",
]
