"""The page of one session or recording."""

from pathlib import Path

from rig.analysis.results import Results
from rig.report.answer import answer
from rig.report.content import Page, build_sections
from rig.report.sections import SECTIONS
from rig.report.wording import counted


def experiment_page(results: Results) -> Page:
    source = Path(results.source)
    title, facts, badges = "/".join(source.parts[-2:]), ["analysed offline"], []
    if session := results.session:
        title = source.name or session.header.session
        facts = [session.header.started[:16].replace("T", " "), results.settings.protocol]
        badges += ["Simulated"] * session.header.device.simulated
        badges += ["Cut short"] * (session.status != "complete")
    return Page(
        title=title,
        answer=answer(results),
        sections=build_sections(SECTIONS, results),
        facts=[*facts, counted(len(results.channels), "channel")],
        badges=badges,
        note=results.settings.note,
    )
