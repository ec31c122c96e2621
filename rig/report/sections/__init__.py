"""The sections of an experiment's report, in the order of the page.

Each is a function from `Results` to a `Section`, or to None when it has nothing to show.
"""

from collections.abc import Sequence

from rig.report.parts import BuildSection, ReportPart
from rig.report.sections.distance import distance
from rig.report.sections.dose import dose
from rig.report.sections.dose_response import dose_response
from rig.report.sections.effects import effects
from rig.report.sections.maps import maps
from rig.report.sections.methods import methods_of
from rig.report.sections.prediction import prediction
from rig.report.sections.predictors import predictors
from rig.report.sections.quality import data_quality
from rig.report.sections.ranking import tested_ranking, untested_ranking
from rig.report.sections.shams import shams
from rig.report.sections.time_course import time_course
from rig.report.sections.tissue import tissue


def sections(parts: Sequence[ReportPart]) -> list[BuildSection]:
    return [
        *(part.section for part in parts if part.leads),
        untested_ranking,
        dose_response,
        effects,
        maps,
        prediction,
        distance,
        predictors,
        time_course,
        *(part.section for part in parts if not part.leads),
        shams,
        tested_ranking,
        data_quality,
        tissue,
        dose,
        methods_of(parts),
    ]
