"""The sections of an experiment's report, in the order of the page.

Each is a function from `Results` to a `Section`, or to None when it has nothing to show.
"""

from collections.abc import Callable

from rig.analysis.results import Results
from rig.report.content import Section
from rig.report.sections.bursts import bursts
from rig.report.sections.distance import distance
from rig.report.sections.dose import dose
from rig.report.sections.dose_response import dose_response
from rig.report.sections.effects import effects
from rig.report.sections.information import information
from rig.report.sections.links import links
from rig.report.sections.maps import maps
from rig.report.sections.methods import methods
from rig.report.sections.modules import modules
from rig.report.sections.prediction import prediction
from rig.report.sections.predictors import predictors
from rig.report.sections.pulses import pulses
from rig.report.sections.quality import data_quality
from rig.report.sections.ranking import tested_ranking, untested_ranking
from rig.report.sections.search import search
from rig.report.sections.shams import shams
from rig.report.sections.time_course import time_course
from rig.report.sections.tissue import tissue

SECTIONS: tuple[Callable[[Results], Section | None], ...] = (
    pulses,
    untested_ranking,
    dose_response,
    search,
    effects,
    maps,
    prediction,
    distance,
    predictors,
    time_course,
    modules,
    links,
    bursts,
    information,
    shams,
    tested_ranking,
    data_quality,
    tissue,
    dose,
    methods,
)
