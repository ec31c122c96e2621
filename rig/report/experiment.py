"""The page of one session or recording."""

from pathlib import Path

from rig.analysis.results import Results
from rig.report.answer import answer
from rig.report.content import Page, build_sections
from rig.report.sections import SECTIONS
from rig.report.wording import counted


def experiment_page(results: Results) -> Page:
    facts, badges = ["analysed offline"], []
    if session := results.session:
        facts = [session.header.started[:16].replace("T", " "), results.settings.protocol]
        badges += ["Simulated"] * session.header.device.simulated
        badges += ["Cut short"] * (session.status != "complete")
    return Page(
        title=Path(results.source).name or results.source,
        answer=answer(results),
        sections=build_sections(SECTIONS, results),
        facts=[*facts, counted(len(results.channels), "channel")],
        badges=badges,
        note=results.settings.note,
    )
