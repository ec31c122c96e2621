"""What each stimulated site did."""

from dataclasses import asdict

import numpy as np

from rig.analysis.results import Condition, Results
from rig.report import findings
from rig.report.content import Block, Column, Figure, Row, Section, Table
from rig.report.drawing import BLUE, GREY, INK, Panels, as_svg, dots
from rig.report.wording import counted, fine, fine_interval, number, p_value, whole

_MOST_SHOWN = 12
EFFECT_COLUMNS = (
    Column("trials", "Trials", whole),
    Column("mean_ks", "Mean KS", fine),
    Column("mean_ks_interval", "95 % interval", fine_interval),
    Column("null_ks", "Chance", fine),
    Column("p_value", "p", p_value),
    Column("responders", "Responders", whole),
)


def effects(results: Results) -> Section | None:
    if not results.sites:
        return None
    ranks = findings.resting_ranks(results)
    rows = [effect_row(each) | {"resting_rank": ranks.get(each.site)} for each in results.sites]
    columns = [Column("site", "Site"), Column("role", "Role")]
    columns += [Column("resting_rank", "Rank at rest", whole)] if ranks else []
    blocks: list[Block] = [
        "An effect is the Kolmogorov–Smirnov (KS) distance between two distributions of a "
        "channel's spike counts: 0 if they are the same, 1 if they do not overlap. It has no "
        "sign, and chance alone lifts it above 0, the more so with few trials."
    ]
    shown = [each for each in results.sites if np.isfinite(each.overall.interval[0])][:_MOST_SHOWN]
    left_out = len(results.sites) - len(shown)
    shown += [results.shams] if shown and results.shams else []
    if len(shown) > 1:
        caption = "Mean KS over the other channels, with its 95 % interval."
        if left_out:
            caption += f" Not shown: {counted(left_out, 'site')}, weaker or with under 3 trials."
        if results.shams and shown[0].judged_against_shams:
            caption += " Sites are set against the shams; the shams, against the time before them."
        blocks.append(Figure("effects", "Effect of each site", caption, _draw(shown)))
    blocks += [
        Table(
            "sites",
            "Stimulated sites",
            rows,
            [*columns, *EFFECT_COLUMNS, Column("r", "r", number)],
            "In order of effect beyond chance, any confirmed site first. Responders are channels "
            "with p ≤ 0.05, and r compares prediction with effect. No p here is corrected.",
            _MOST_SHOWN,
        ),
        Table("effects", "Every site's prediction and effect on every channel", _pairs(results)),
    ]
    return Section("Effects", blocks)


def effect_row(condition: Condition) -> dict[str, object]:
    overall = condition.overall
    return {
        "site": condition.site,
        "role": condition.role,
        "stimulus": condition.stimulus,
        "trials": overall.trials,
        "mean_ks": overall.mean_ks,
        "mean_ks_interval": overall.interval,
        "null_ks": overall.null_ks,
        "p_value": overall.p_value,
        "responders": len(condition.responders) if np.isfinite(overall.p_value) else None,
    } | asdict(condition.score)


def _pairs(results: Results) -> list[Row]:
    rows = []
    for each in results.sites:
        flow, flow_p = findings.predicted(results, each.channel_index)
        columns = {
            "distance_um": findings.distances_um(results, each.channel_index),
            "predicted": flow,
            "predicted_p_value": flow_p,
            "ks": each.effect.ks,
            "null_ks": each.effect.null_ks,
            "p_value": each.effect.p_value,
            "rate_change_hz": each.effect.rate_change_hz,
        }
        values = np.column_stack(list(columns.values())).round(6).tolist()
        for index in np.flatnonzero(findings.efferents(results, each.channel_index)):
            names = {"site": each.site, "channel": results.channels[index]}
            rows.append(names | dict(zip(columns, values[index], strict=True)))
    return list(rows)


@as_svg
def _draw(conditions: list[Condition]) -> Panels:
    panels = Panels(size_in=(6.5, 0.27 * len(conditions)), margins_in=(2.3, 0.35, 0.2, 0.55))
    axes, places = panels.panel(xlabel="Mean KS"), np.arange(len(conditions))
    overall = [each.overall for each in conditions]
    mean, chance = [each.mean_ks for each in overall], [each.null_ks for each in overall]
    axes.barh(places, np.nan_to_num(chance), 0.6, color=GREY, alpha=0.35, label="By chance")
    axes.hlines(places, *np.transpose([each.interval for each in overall]), color=INK, linewidth=1)
    dots(axes, mean, places, BLUE, markersize=7, label="Measured")
    labels = [
        findings.site_label(each) + (f" ({each.role[:10]})" if each.site else "")
        for each in conditions
    ]
    axes.set_yticks(places, [label.removesuffix(" (recorded)") for label in labels])
    axes.set(ylim=(len(conditions) - 0.4, -0.6), xlim=(0, None))
    panels.legend(axes)
    return panels
