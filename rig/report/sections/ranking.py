"""What the rest says: the ranking of sites, and the links behind it."""

import math
from functools import partial

import numpy as np

from protocols.jobs import Predictions
from rig.analysis.results import Results
from rig.report import findings
from rig.report.array_map import ArrayMap, MapRow, color_scale, draw_maps
from rig.report.content import Block, Column, Figure, Row, Section, Table
from rig.report.drawing import MOST_VECTOR_MARKS, Panels, as_svg
from rig.report.wording import capital, interval, number, percent, short, significant, whole


def untested_ranking(results: Results) -> Section | None:
    """With no trials, the ranking is the result, and so comes first."""
    return None if findings.scored_sites(results) else _ranking(results)


def tested_ranking(results: Results) -> Section | None:
    return _ranking(results) if findings.scored_sites(results) else None


def _ranking(results: Results) -> Section | None:
    predictions = results.predictions
    if predictions is None or not predictions.ranking():
        return None
    name, share = findings.chosen_predictor(results), findings.significant_share(results)
    array = ArrayMap(len(results.channels), results.recording.positions_um)
    basis = findings.basis(results)
    words = f"A site's score is its mean {name} to the other channels, from {basis}."
    columns = [
        Column("rank", "Rank", whole),
        Column("channel", "Site"),
        Column("score", "Score", significant),
        Column("rate_hz", "Rate (spikes/s)", significant),
    ]
    if (trust := predictions.repeatability) and trust.parts:
        words += (
            f" From how {trust.parts} parts of the rest agree, another rest of this length should "
            f"give the same ranking at ρ = {number(trust.rho)} (Spearman). The scores follow "
            f"firing rate at ρ = {number(trust.rate_rho)}. A site's range is the 90 % interval of "
            "the rank that an endless rest would give it."
        )
        columns.insert(2, Column("rank_range", "Range of ranks", partial(interval, digits=0)))
    if math.isfinite(share):
        words += f" Of the links, {percent(share)} have p ≤ 0.05, where chance gives 5 %."
        columns.append(Column("significant_efferents", "Significant links", whole))
    caption = (
        "Left: a star marks the first site, and grey channels are left out. "
        f"{array.description} Right: the links between usable channels, in the source's order."
    )
    blocks: list[Block] = [
        words,
        Figure("ranking", "Site scores and links", caption, _draw(predictions, array, name)),
    ]
    if not findings.predicted_sites(results):
        blocks.append(_footprints(results, predictions, array))
    caption = "The file also has the score by each of the other predictors."
    table = Table("ranking", "The ranking", _rows(results, predictions), columns, caption, 8)
    return Section(
        "Ranking at rest" if findings.is_from_rest(results) else "Ranking", [*blocks, table]
    )


def _rows(results: Results, predictions: Predictions) -> list[Row]:
    rows: list[Row] = []
    for rank, index in enumerate(predictions.ranking(), 1):
        _, p_value = findings.predicted(results, index)
        links = (p_value <= findings.ALPHA).sum() if np.isfinite(p_value).any() else None
        row = {
            "rank": rank,
            "channel": results.channels[index],
            "score": predictions.chosen.site_score[index],
            "rate_hz": predictions.rate_hz[index],
            "significant_efferents": links,
        }
        if trust := predictions.repeatability:
            row["rank_range"] = trust.best_rank[index], trust.worst_rank[index]
        scores = predictions.predictors.items()
        rows.append(row | {f"score_{name}": each.site_score[index] for name, each in scores})
    return rows


def _footprints(results: Results, predictions: Predictions, array: ArrayMap) -> Figure:
    sites = predictions.ranking()[:4]
    flows, p_values = zip(*(findings.predicted(results, site) for site in sites), strict=True)
    label = capital(findings.chosen_predictor(results))
    row = MapRow("Predicted", label, flows, [p <= findings.ALPHA for p in p_values])
    svg = draw_maps(array, [(f"Site {short(results.channels[i])}", i) for i in sites], [row])
    caption = "A star marks the site, and dots mark p ≤ 0.05, uncorrected."
    return Figure("predicted-maps", "Where the first sites should act", caption, svg)


@as_svg
def _draw(predictions: Predictions, array: ArrayMap, name: str) -> Panels:
    panels = Panels(2, size_in=(2.7, 2.7), margins_in=(0.2, 0.15, 1.0, 0.55), gaps_in=(1.9, 0))
    scores = predictions.chosen.site_score
    colors = color_scale([scores])
    array.draw(panels.panel(0, anchor="E"), scores, colors, site=predictions.ranking()[0])
    panels.colorbar(0, colors, "Site score")

    links = predictions.chosen.matrix[np.ix_(predictions.usable, predictions.usable)]
    np.fill_diagonal(links, np.nan)
    n = len(links)
    colors = color_scale([links])
    axes = panels.panel(1, xlabel="From channel (afferent)", ylabel="To channel (efferent)")
    axes.imshow(
        colors.to_rgba(np.ma.masked_invalid(links), bytes=True),
        extent=(0.5, n + 0.5, n + 0.5, 0.5),
        interpolation="antialiased" if n > MOST_VECTOR_MARKS else "none",
    )
    axes.locator_params(integer=True)
    panels.colorbar(1, colors, capital(name))
    return panels
