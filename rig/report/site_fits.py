"""Figures that set a prediction against the measured effect, site by site."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.descriptive import fitted_line, mean_and_error
from rig.report.drawing import GREY, INK, VERMILION, Panels, as_svg, dots
from rig.report.findings import ALPHA


class SiteFit(NamedTuple):
    """One site. The arrays have a value for each channel, NaN where it is not scored."""

    title: str
    remark: str
    predicted: np.ndarray
    predicted_p: np.ndarray
    measured: np.ndarray


@as_svg
def draw_scatters(sites: Sequence[SiteFit], x_label: str, y_label: str) -> Panels:
    """A panel for each site with its least-squares line, all on one scale of effect."""
    columns = len(sites) if len(sites) <= 4 else 3
    rows = math.ceil(len(sites) / columns)
    has_test = any(np.isfinite(each.predicted_p).any() for each in sites)
    panels = Panels(
        columns,
        rows,
        size_in=(3.6, 2.5 if columns < 3 else 1.75),
        margins_in=(0.8, 0.8 if has_test else 0.5, 0.2, 0.55),
        gaps_in=(0.4, 0.85),
    )
    effects = np.concatenate([each.measured for each in sites])
    low, high = min(np.nanmin(effects), 0), np.nanmax(effects)
    margin = 0.05 * (high - low) or 1.0
    for index, site in enumerate(sites):
        axes = panels.panel(index, title=f"{site.title}\n{site.remark}")
        axes.set_ylim(low - margin, high + 2 * margin)
        axes.locator_params("x", nbins=3 if columns > 3 else 4)
        axes.set_xlabel(x_label if index + columns >= len(sites) else "")
        axes.set_ylabel("" if index % columns else y_label)
        axes.tick_params(labelleft=not index % columns)
        scored = np.isfinite(site.predicted + site.measured)
        x, y, linked = site.predicted[scored], site.measured[scored], site.predicted_p[scored]
        linked = linked <= ALPHA
        dots(axes, x[~linked], y[~linked], GREY, alpha=0.8, label="Other channels")
        dots(axes, x[linked], y[linked], VERMILION, "D", alpha=0.85, label="Significant at rest")
        if len(x) > 2 and np.ptp(x) > 1e-9:
            ends = [x.argmin(), x.argmax()]
            axes.plot(x[ends], fitted_line(x, y)[ends], color=INK, linewidth=1.2)
    if has_test:
        panels.legend(axes)
    return panels


@as_svg
def draw_groups(sites: Sequence[SiteFit], y_label: str) -> Panels:
    """The mean effect on the channels with a significant resting link, and on the others."""
    panels = Panels(size_in=(max(1.5 * len(sites), 3.2), 1.9), margins_in=(0.8, 0.4, 0.2, 0.55))
    axes, places = panels.panel(ylabel=y_label), np.arange(len(sites))
    groups = (
        ("Other channels", GREY, -0.17, [each.predicted_p > ALPHA for each in sites]),
        ("Significant at rest", VERMILION, 0.17, [each.predicted_p <= ALPHA for each in sites]),
    )
    for label, color, shift, members in groups:
        mean, error = np.transpose(
            [mean_and_error(each.measured[kept]) for each, kept in zip(sites, members, strict=True)]
        )
        axes.bar(places + shift, np.nan_to_num(mean), 0.32, color=color, label=label)
        axes.vlines(places + shift, mean - error, mean + error, color=INK, linewidth=1)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_xticks(places, [f"{each.title}\n{each.remark}".strip() for each in sites])
    axes.set_xlim(-0.7, len(sites) - 0.3)
    panels.legend(axes)
    return panels
