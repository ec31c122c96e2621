"""What the light drives, and which links survive the instrument (Lepperød and Kording, 2018)."""

from typing import Any

import numpy as np

from estimators.instrument import Verdict
from estimators.instrument.findings import (
    LEAST_F,
    LEAST_FIRST_STAGE,
    LEAST_REFRACTORY_TRIALS,
    LEAST_WITHHELD,
)
from protocols.instrument.jobs import link_names, verdict_words
from protocols.instrument.settings import PulseSettings
from rig.analysis.results import Results
from rig.methods.instrument.analysis import Pulses
from rig.methods.instrument.figures import draw_claims, draw_drive, draw_links
from rig.report.content import Block, Column, Figure, KeyFigure, Opening, Section, Table
from rig.report.parts import ReportPart
from rig.report.wording import counted, fine, fine_interval, listed, number, percent, whole

#: With fewer pairs than this, the table says all that a scatter would.
_FEWEST_SCATTERED = 20


def pulses(results: Results) -> Section | None:
    study, settings = results.studies.get("instrument"), results.settings.pulses
    if not isinstance(study, Pulses):
        return None
    found = study.findings
    blocks: list[Block] = [_method(settings)]
    if found.pulses:
        unlit = "withheld pulses" if found.withheld >= LEAST_WITHHELD else "the moment before it"
        caption = (
            f"Left: each unit's chance of firing in the source window, against {unlit}. Right: "
            "firing around a pulse. The light's direct response should lie in the source window."
        )
        blocks.append(
            Figure("light", "What the light drives", caption, draw_drive(study, settings))
        )
    if study.course:
        caption = (
            "Top: correlograms, with their baseline and the tested lags in colour. Bottom: the "
            "estimates as pulses accumulate; the band is the instrument's 95 % interval."
        )
        svg = draw_links(study, study.course, settings)
        blocks.append(Figure("pulse-links", "The leading links and claims", caption, svg))
    if (~found.weak).sum() * (len(found.weak) - 1) >= _FEWEST_SCATTERED:
        caption = "Each dot is a pair whose source has a strong instrument."
        blocks.append(
            Figure("claims", "Correlogram against instrument", caption, draw_claims(found))
        )
    return Section("Links from light", [*blocks, _links_table(study), _units_table(study)])


def from_pulses(results: Results) -> Opening | None:
    """The report's opening words."""
    study = results.studies.get("instrument")
    if not isinstance(study, Pulses):
        return None
    found, names = study.findings, study.channels
    supported, rejected = (len(found.pairs(v)) for v in (Verdict.SUPPORTED, Verdict.REJECTED))
    concluded = results.session and results.session.conclusion
    headline_says_all = supported == rejected == 1 and np.count_nonzero(found.verdict) == 2
    paragraphs = [] if concluded or headline_says_all else [verdict_words(found, names)]
    paragraphs += [_in_numbers(row) for row in study.link_rows(2) if not row["weak"]]
    key_figures = [
        KeyFigure("Pulses", whole(found.pulses), f"and {found.withheld:,} withheld"),
        KeyFigure("Driven by the light", whole(found.driven.sum()), f"of {len(names):,} units"),
        KeyFigure("Links supported", whole(supported), "by the instrument"),
        KeyFigure("Claims rejected", whole(rejected), "of the correlogram's"),
    ]
    cautions = []
    if weak := [names[unit] for unit in np.flatnonzero(found.driven & found.weak)]:
        cautions.append(
            f"The instrument is weak for {listed(weak)}, whose links are not tested. It needs "
            "well-isolated units that sometimes fire just before a pulse."
        )
    if supported:
        cautions.append(
            "The instrument assumes that a unit is refractory by chance. Units that fire together "
            "before the light can still pass for linked."
        )
    return Opening(_headline(study, supported, rejected), paragraphs, key_figures, cautions)


def _headline(study: Pulses, supported: int, rejected: int) -> str:
    found = study.findings
    if not found.pulses:
        return f"The correlogram claims {counted(len(found.pairs(Verdict.UNTESTED)), 'link')}"
    if found.weak.all():
        return (
            "No instrument is strong enough" if found.driven.any() else "The light drives no unit"
        )

    def named(verdict: Verdict, count: int, noun: str) -> str:
        return link_names(found, verdict, study.channels) if count == 1 else counted(count, noun)

    words = named(Verdict.SUPPORTED, supported, "link") if supported else "no link"
    if rejected:
        words += f", and rejects the correlogram's {named(Verdict.REJECTED, rejected, 'claim')}"
    return f"The instrument supports {words}"


def _in_numbers(row: dict[str, Any]) -> str:
    return (
        f"A spike of {row['afferent']} changes the chance that {row['efferent']} fires by "
        f"{fine(row['iv'])} (95\u00a0% interval {fine_interval(row['iv_interval'])}, from "
        f"{counted(row['refractory_trials'], 'refractory trial')}). The published Wald estimate "
        f"is {fine(row['wald'])}, and the correlogram's {fine(row['cch'])}."
    )


def _method(settings: PulseSettings) -> str:
    return (
        "Light excites many units at once, so all of them correlate with the targets of any. A "
        f"source that fired in the {settings.refractory_ms:g} ms before a pulse is refractory, "
        "and tends to miss it while the others do not. The instrument divides the change in the "
        f"target's response ({settings.target_start_ms:g} to {settings.target_stop_ms:g} ms) on "
        f"those trials by that in the source's ({settings.source_start_ms:g} to "
        f"{settings.source_stop_ms:g} ms), each less the window before it (after Lepperød and "
        "Kording, 2018). Links, claims and rejections are each held to a false-discovery rate of "
        f"{percent(settings.false_discovery_rate)}."
    )


def _links_table(study: Pulses) -> Table:
    columns = [
        Column("afferent", "From"),
        Column("efferent", "To"),
        Column("verdict", "Verdict"),
        Column("iv", "Instrument", fine),
        Column("iv_interval", "95 % interval", fine_interval),
        Column("cch", "Correlogram", fine),
        Column("wald", "Published Wald", fine),
        Column("logistic", "Logistic", fine),
    ]
    caption = (
        "Rejected: the instrument is surely below the correlogram's claim, and may be zero; "
        "a smaller link may remain. Untested: the instrument is weak, and its figure is not to be "
        "trusted. The logistic figure includes the target's own firing."
    )
    return Table("pulse-links", "Links and claims", study.link_rows(), columns, caption)


def _units_table(study: Pulses) -> Table:
    rows = [
        row
        | {"instrument": ("weak" if row["weak"] else "strong") if row["driven"] else "not driven"}
        for row in study.unit_rows()
    ]
    columns = [
        Column("channel", "Unit"),
        Column("instrument", "Instrument"),
        Column("hit_rate", "Fires, lit", percent),
        Column("unlit_rate", "Fires, unlit", percent),
        Column("refractory_trials", "Refractory trials", whole),
        Column("first_stage", "First stage", number),
        Column("first_stage_f", "F", whole),
    ]
    caption = (
        "The first stage is how far refractoriness lowers the chance of firing. An instrument is "
        f"weak if that is below {LEAST_FIRST_STAGE:g}, if its F is below {LEAST_F:g}, or with "
        f"fewer than {LEAST_REFRACTORY_TRIALS} refractory trials."
    )
    return Table("pulse-units", "Units", rows, columns, caption, 8)


REPORT = ReportPart(pulses, leads=True, opening=from_pulses)
