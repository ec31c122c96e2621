"""Every study by name. Each looks at an experiment, and gives None if it has nothing to say."""

from collections.abc import Callable
from dataclasses import replace

from rig.analysis.results import Results
from rig.analysis.studies.bursts import examine_bursts, score_bursts
from rig.analysis.studies.information import examine_information
from rig.analysis.studies.links import examine_links
from rig.analysis.studies.modules import examine_modules
from rig.analysis.studies.pulses import examine_pulses
from rig.analysis.studies.search import examine_search
from rig.analysis.study import Evidence, Study

Examine = Callable[[Results, Evidence], Study | None]

#: Run before the trials are scored: these may supply the chosen estimator's matrix.
ESTIMATING: dict[str, Examine] = {
    "pulses": examine_pulses,
    "bursts": examine_bursts,
    "information": examine_information,
}
#: Run afterwards. One of the same name replaces its own first result.
DESCRIBING: dict[str, Examine] = {
    "links": examine_links,
    "bursts": score_bursts,
    "modules": examine_modules,
    "search": examine_search,
}


def with_studies(results: Results, evidence: Evidence, studies: dict[str, Examine]) -> Results:
    for name, examine in studies.items():
        if study := examine(results, evidence):
            results = replace(
                results,
                studies=results.studies | {name: study},
                predictions=study.predictions() or results.predictions,
            )
    return results
