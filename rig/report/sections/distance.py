"""Decay with distance, and the prediction once distance is taken out.

These are Fig. 7C, 7D and S3 of Nejatbakhsh et al. (2020).
"""

import math

import numpy as np

from estimators.decay import rings, without_distance
from estimators.descriptive import mean_and_error
from rig.analysis.results import Condition, Results
from rig.report import findings
from rig.report.array_map import ArrayMap, MapRow, draw_maps
from rig.report.content import Block, Column, Figure, Row, Section, Table
from rig.report.drawing import BLUE, GREY, Panels, as_svg
from rig.report.site_fits import SiteFit, draw_groups, draw_scatters
from rig.report.wording import number


def distance(results: Results) -> Section | None:
    positions_um = results.recording.positions_um
    if positions_um is None:
        return None
    rows = _decay(results, positions_um)
    if len(rows) < 2:
        return None
    name = findings.chosen_predictor(results)
    labels = {"predicted": f"Predicted ({name})", "ks": "Measured effect (KS)"}
    labels = {key: labels[key] for key in labels if any(math.isfinite(row[key]) for row in rows)}
    if not labels:
        return None
    caption = "Mean ± s.e.m. over the pairs of channels in each ring of distance."
    if len(labels) == 2:
        caption += " The left has every channel as a site; the right, the stimulated sites."
    blocks: list[Block] = [
        Figure("decay", "Decay with distance", caption, _draw_decay(rows, labels)),
        Table("decay", "The decay with distance", rows),
    ]
    sites = [
        each for each in findings.predicted_sites(results) if np.isfinite(each.score.r_partial)
    ]
    return Section("Distance", blocks + (_controlled(results, sites) if sites else []))


def _decay(results: Results, positions_um: np.ndarray) -> list[Row]:
    ks, null_ks = np.full((2, len(positions_um), len(positions_um)), np.nan)
    for each in findings.well_tested_sites(results):
        if each.channel_index is not None:
            ks[:, each.channel_index] = findings.measured(results, each)
            null_ks[:, each.channel_index] = each.effect.null_ks
    null_ks[np.isnan(ks)] = np.nan
    flow = results.predictions.chosen.matrix if results.predictions else np.full_like(ks, np.nan)
    rows: list[Row] = []
    for distance_um, members in rings(positions_um):
        row = {"distance_um": distance_um}
        for key, values in (("predicted", flow), ("ks", ks), ("null_ks", null_ks)):
            row[key], row[f"{key}_sem"] = mean_and_error(values[members])
        rows.append(row)
    return rows


@as_svg
def _draw_decay(rows: list[Row], labels: dict[str, str]) -> Panels:
    panels = Panels(len(labels), size_in=(4.2, 2.0), margins_in=(0.8, 0.3, 0.2, 0.55))
    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    for index, (key, label) in enumerate(labels.items()):
        axes = panels.panel(index, xlabel="Distance from the site (µm)", ylabel=label)
        known = np.isfinite(columns[key])
        x, mean, error = (columns[each][known] for each in ("distance_um", key, f"{key}_sem"))
        axes.plot(x, mean, "o-", color=BLUE, clip_on=False)
        axes.vlines(x, mean - error, mean + error, color=BLUE, linewidth=1)
        if key == "ks" and np.isfinite(columns["null_ks"]).any():
            axes.plot(x, columns["null_ks"][known], "--", color=GREY, label="By chance")
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        axes.set(xlim=(0, None), ylim=(min(axes.get_ylim()[0], 0), None))
    return panels


def _controlled(results: Results, sites: list[Condition]) -> list[Block]:
    name = findings.chosen_predictor(results)
    residuals = [_residuals(results, each) for each in sites]
    array = ArrayMap(len(results.channels), results.recording.positions_um)
    flows, effects = [each.predicted for each in residuals], [each.measured for each in residuals]
    maps = draw_maps(
        array,
        [(findings.site_label(each), each.channel_index) for each in sites],
        [
            MapRow("Predicted", "Residual", flows, colormap="RdBu_r", centred=True),
            MapRow("Measured", "Residual KS", effects, colormap="RdBu_r", centred=True),
        ],
    )
    first = sites[0].score
    blocks: list[Block] = [
        "Prediction and effect could agree merely because both fall with distance. Below, a "
        f"straight line in distance is taken from each. For {findings.site_name(sites[0])}, r goes "
        f"from {number(first.r)} to {number(first.r_partial)}.",
        Figure(
            "residual-maps",
            "Maps with distance taken out",
            "Red is more than a channel's distance from the site explains, and blue is less.",
            maps,
        ),
        Figure(
            "residuals",
            "Prediction against effect, with distance taken out",
            "Each mark is a channel. The correlation of these residuals is the partial r.",
            draw_scatters(residuals, f"Residual {name}", "Residual KS"),
        ),
    ]
    split = [
        residual._replace(remark="")
        for each, residual in zip(sites, residuals, strict=True)
        if math.isfinite(each.score.p_significant_flow)
    ]
    if split:
        title = "Linked and other channels, with distance taken out"
        svg = draw_groups(split, "Residual KS")
        blocks.append(Figure("residual-efferents", title, "Mean ± s.e.m. over channels.", svg))
    return [*blocks, _table(results)]


def _residuals(results: Results, site: Condition) -> SiteFit:
    flow, p_value = findings.predicted(results, site.channel_index)
    ks = findings.measured(results, site)
    distance_um = findings.distances_um(results, site.channel_index)
    distance_um[np.isnan(flow + ks)] = np.nan
    return SiteFit(
        findings.site_label(site),
        f"partial r = {number(site.score.r_partial)}",
        without_distance(flow, distance_um),
        p_value,
        without_distance(ks, distance_um),
    )


def _table(results: Results) -> Table:
    headings = {
        "r": "r",
        "r_partial": "Partial r, by a line",
        "r_partial_median": "By ring medians",
        "attainable_r": "Attainable r",
    }
    return Table(
        "distance-control",
        "The prediction with distance taken out",
        [
            {"site": each.site} | {key: getattr(each.score, key) for key in headings}
            for each in findings.well_tested_sites(results)
            if math.isfinite(each.score.r)
        ],
        [Column("site", "Site"), *(Column(*each, number) for each in headings.items())],
        "Taking away the median of each ring of distance also removes a decay that is not "
        "straight. The attainable r is a rough estimate, from split halves of the trials, of what "
        "a perfect predictor would reach.",
    )
