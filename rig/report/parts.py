"""What a method adds to the report."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from rig.analysis.results import Results
from rig.report.content import Opening, Section

#: Gives None when it has nothing to show.
BuildSection = Callable[[Results], Section | None]


@dataclass(frozen=True)
class ReportPart:
    section: BuildSection
    #: Whether the section comes before the core's, as the experiment's main result.
    leads: bool = False
    #: An answer to open the page with, in place of the core's.
    opening: Callable[[Results], Opening | None] = lambda results: None
    cautions: Callable[[Results], Iterable[str]] = lambda results: ()
    #: Sentences for the methods paragraph on stimulation.
    methods: Callable[[Results], Iterable[str]] = lambda results: ()
