"""Predicted and measured effects on the array (Fig. 7A and B of Nejatbakhsh et al., 2020)."""

import numpy as np

from rig.analysis.results import Condition, Results
from rig.report import findings
from rig.report.array_map import ArrayMap, MapRow, draw_maps
from rig.report.content import Figure, Section
from rig.report.wording import capital


def maps(results: Results) -> Section | None:
    sites = findings.featured_sites(results)
    if not sites:
        return None
    array = ArrayMap(len(results.channels), results.recording.positions_um)
    rows = [measured_row(results, sites)]
    title, caption = "Measured effects", ""
    prediction = _predicted(results, sites)
    if np.isfinite(prediction.values).any():
        rows.insert(0, prediction)
        title = "Predicted from rest, and measured"
    if len(sites) < len(results.sites):
        caption = f"Shown: {len(sites)} of the {len(results.sites)} stimulated sites. "
    if any(each.channel_index is not None for each in sites):
        caption += "A star marks the stimulated site. "
    caption += f"Dots mark p ≤ 0.05, uncorrected; grey channels are not scored. {array.description}"
    columns = [(findings.site_label(each), each.channel_index) for each in sites]
    return Section("Maps", [Figure("maps", title, caption, draw_maps(array, columns, rows))])


def _predicted(results: Results, sites: list[Condition]) -> MapRow:
    flows, p_values = zip(
        *(findings.predicted(results, each.channel_index) for each in sites), strict=True
    )
    label = capital(findings.chosen_predictor(results))
    return MapRow("Predicted", label, flows, [p <= findings.ALPHA for p in p_values])


def measured_row(results: Results, sites: list[Condition]) -> MapRow:
    ks = [findings.measured(results, each) for each in sites]
    dotted = [np.isin(results.channels, each.responders) for each in sites]
    return MapRow("Measured", "KS", ks, dotted, "inferno")
