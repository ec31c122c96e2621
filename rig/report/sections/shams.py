"""The sham trials: what the measure gives when nothing is delivered."""

import math

from rig.analysis.results import Condition, Results
from rig.report import findings
from rig.report.content import Column, Row, Section, Table
from rig.report.wording import counted, fine, p_equals, p_value, whole


def shams(results: Results) -> Section | None:
    if results.shams is None:
        return None
    rows: list[Row] = [
        {
            "site": each.site,
            "trials": versus.trials,
            "mean_ks": versus.mean_ks,
            "null_ks": versus.null_ks,
            "p_value": versus.p_value,
        }
        for each in results.sites
        if (versus := each.versus_shams)
    ]
    columns = [
        Column("site", "Site"),
        Column("trials", "Trials", whole),
        Column("mean_ks", "Mean KS from shams", fine),
        Column("null_ks", "Chance", fine),
        Column("p_value", "p", p_value),
    ]
    caption = "The time after trains is compared with the time after shams. No p is corrected."
    table = Table("shams", "Each site against the shams", rows, columns, caption)
    return Section("Shams", [_summary(results, results.shams), table])


def _summary(results: Results, shams: Condition) -> str:
    overall = shams.overall
    words = "A sham is timed and scored like a train, but nothing is delivered. "
    if math.isnan(overall.mean_ks):
        return f"{words}None could be scored."
    words += f"Over {counted(overall.trials, 'sham')}, mean KS was {fine(overall.mean_ks)}"
    if math.isnan(overall.p_value):
        return f"{words}."
    words += (
        f", where chance gives {fine(overall.null_ks)} ({p_equals(overall.p_value)}), and "
        f"{len(shams.responders)} of {results.usable.sum()} channels seemed to respond. "
    )
    if overall.p_value > findings.ALPHA:
        return f"{words}That is as it should be when nothing happens."
    if any(each.judged_against_shams for each in results.sites):
        return f"{words}That is the trigger's own bias, which judging against shams removes."
    return f"{words}One session in twenty shows this by chance; else, look for a cue or for drift."
