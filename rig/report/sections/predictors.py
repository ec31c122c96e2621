"""Every resting predictor, scored on the same trials."""

import math
from dataclasses import asdict

import numpy as np

from rig.analysis.results import Results
from rig.report import findings
from rig.report.content import Block, Column, Figure, Row, Section, Table
from rig.report.drawing import BLUE, GREY, VERMILION, Panels, as_svg, dots
from rig.report.wording import capital, counted, interval, number, whole

_MEASURES = {"r": "Where effects land (mean r)", "rank_rho": "Which site is best (Spearman's ρ)"}


def predictors(results: Results) -> Section | None:
    if results.predictions is None or not any(each.sites for each in results.predictors.values()):
        return None
    chosen = results.predictions.estimator
    rows: list[Row] = [
        {"predictor": name, "ranked_the_sites": name == chosen} | asdict(score)
        for name, score in results.predictors.items()
    ]
    rows.sort(key=lambda row: -np.nan_to_num(row["r"], nan=-2))
    measures = [key for key in _MEASURES if any(math.isfinite(row[key]) for row in rows)]
    columns = [
        Column("predictor", "Predictor"),
        Column("sites", "Sites", whole),
    ]
    for key, heading in (("r", "Mean r"), ("rank_rho", "Ranking ρ")):
        if key in measures:
            columns.append(Column(key, heading, number))
        if any(math.isfinite(row[f"{key}_interval"][0]) for row in rows):
            columns.append(Column(f"{key}_interval", "95 % interval", interval))
    blocks: list[Block] = [
        _summary(results, rows),
        Figure(
            "predictors",
            "Predictors on the same trials",
            f"The diamond is {chosen}, which ranked the sites. Lines are 95 % intervals over "
            "sites; they need 2 sites for r and 4 for ρ.",
            _draw(rows, measures),
        ),
        Table(
            "predictors",
            "Table of predictors",
            rows,
            columns,
            "r is between prediction and effect over channels, averaged over sites. ρ is between "
            "the sites' resting scores and their mean effects, and needs 3 sites.",
            most_rows=len(rows),
        ),
        *(f"Not computed: {name}, as {why}." for name, why in results.predictions.skipped.items()),
    ]
    return Section("Predictors", blocks)


def _summary(results: Results, rows: list[Row]) -> str:
    first = rows[0]
    words = (
        f"{capital(findings.predictor_name(first['predictor']))} best predicted where effects "
        f"landed, with r = {number(first['r'])} over {counted(first['sites'], 'site')}."
    )
    if first["sites"] == 1:
        words += " One site cannot show how far that order would hold at others."
    elif close := sum(row["r_interval"][1] >= first["r_interval"][0] for row in rows[1:]):
        words += f" Its interval overlaps that of {counted(close, 'other predictor')}."
    if findings.is_all_chance(results):
        words += " No effect clearly beat chance, so these scores may reflect only noise."
    return words


@as_svg
def _draw(rows: list[Row], measures: list[str]) -> Panels:
    size_in = (4.6, 0.25 * len(rows) + 0.1)
    panels = Panels(
        len(measures), size_in=size_in, margins_in=(1.4, 0.1, 0.2, 0.55), gaps_in=(0.6, 0)
    )
    places, chosen = np.arange(len(rows)), np.array([row["ranked_the_sites"] for row in rows])
    for index, key in enumerate(measures):
        axes = panels.panel(index, xlabel=_MEASURES[key], ylim=(len(rows) - 0.4, -0.6))
        values = np.array([row[key] for row in rows])
        low, high = np.transpose([row[f"{key}_interval"] for row in rows])
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
        axes.hlines(places, low, high, color=GREY, linewidth=1.2)
        dots(axes, values[~chosen], places[~chosen], BLUE, markersize=7)
        dots(axes, values[chosen], places[chosen], VERMILION, "D", markersize=7)
        axes.set_xlim(np.nanmin([0, *low, *values]) - 0.05, 1.05)
        axes.set_yticks(places, ["" if index else row["predictor"] for row in rows])
    return panels
