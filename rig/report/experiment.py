"""The page of one session or recording."""

from collections.abc import Sequence
from pathlib import Path

from rig.analysis.results import Results
from rig.report import plate
from rig.report.content import Page, build_sections
from rig.report.opening import opening
from rig.report.parts import ReportPart
from rig.report.sections import sections
from rig.report.wording import counted


def experiment_page(results: Results, parts: Sequence[ReportPart]) -> Page:
    source = Path(results.source)
    title, facts, badges = "/".join(source.parts[-2:]), ["analysed offline"], []
    if session := results.session:
        title = source.name or session.header.session
        facts = [session.header.started[:16].replace("T", " "), results.settings.protocol]
        badges += ["Simulated"] * session.header.device.simulated
        badges += ["Cut short"] * (session.status != "complete")
    if results.plate:
        facts.append(counted(len(results.plate.wells) + len(results.plate.skipped), "well"))
    return Page(
        title=title,
        opening=plate.opening(results, results.plate) if results.plate else opening(results, parts),
        sections=build_sections(
            plate.sections(parts) if results.plate else sections(parts), results
        ),
        facts=[*facts, counted(len(results.channels), "channel")],
        badges=badges,
        note=results.settings.note,
    )
