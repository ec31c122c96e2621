"""Prediction against effect, channel by channel (Fig. 7E and F of Nejatbakhsh et al., 2020)."""

import math

from rig.analysis.results import Condition, Results
from rig.report import findings
from rig.report.content import Figure, Section
from rig.report.site_fits import SiteFit, draw_groups, draw_scatters
from rig.report.wording import capital, number, p_equals


def prediction(results: Results) -> Section | None:
    sites = findings.predicted_sites(results)
    if not sites:
        return None
    name = findings.chosen_predictor(results)
    fits = [
        _compare(results, each, f"r = {number(each.score.r)}, R² = {number(each.score.r_squared)}")
        for each in sites
    ]
    figures = [
        Figure(
            "predicted-and-measured",
            "Prediction against effect",
            "Each mark is a channel, and the line is the least-squares fit. Channels are not "
            "independent of one another, so r is given no p-value.",
            draw_scatters(fits, f"{capital(name)} at rest", "Measured effect (KS)"),
        )
    ]
    groups = [
        _compare(results, each, p_equals(each.score.p_significant_flow))
        for each in sites
        if math.isfinite(each.score.p_significant_flow)
    ]
    if groups:
        caption = (
            f"Mean ± s.e.m. over channels, split by whether their {name} from the site had "
            "p ≤ 0.05 at rest. The p-value is for a larger effect where it had."
        )
        svg = draw_groups(groups, "Measured effect (KS)")
        figures.append(Figure("significant-efferents", "Linked and other channels", caption, svg))
    return Section("Prediction", figures)


def _compare(results: Results, site: Condition, remark: str) -> SiteFit:
    flow, p_value = findings.predicted(results, site.channel_index)
    ks = findings.measured(results, site)
    return SiteFit(findings.site_label(site), remark, flow, p_value, ks)
