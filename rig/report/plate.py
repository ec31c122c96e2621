"""The report of a plate: its wells side by side."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimators.significance import q_values
from protocols.screening import POOR_REPEATABILITY
from rig.analysis.results import Plate, Results
from rig.report import findings
from rig.report.content import Block, Column, Figure, KeyFigure, Opening, Row, Section, Table
from rig.report.drawing import BLUE, GREY, VERMILION, Panels, as_svg, dots
from rig.report.findings import ALPHA
from rig.report.parts import BuildSection, ReportPart
from rig.report.sections.methods import methods_of
from rig.report.sections.predictors import predictors
from rig.report.sections.quality import data_quality
from rig.report.wording import (
    counted,
    duration,
    fine,
    listed,
    number,
    p_value,
    percent,
    sentence,
    short,
    significant,
    whole,
)

_MOST_WELLS = 96
#: With more wells than this, their names are written upwards.
_LEVEL_NAMES = 16


def opening(results: Results, plate: Plate) -> Opening:
    count, name = len(plate.wells), findings.chosen_predictor(results)
    clear = {well: first for well, each in plate.wells.items() if (first := _clear_first(each))}
    words = (
        f"No neuron connects two wells, so each was screened and ranked by itself, by {name}. "
        "A site's score and effect are means over the other channels of its own well."
    )
    if clear:
        words += (
            f" The first site stands out in {listed([f'{w} ({s})' for w, s in clear.items()])}."
        )
    figures = [
        KeyFigure("Wells analysed", f"{count:,}", f"of {count + len(plate.skipped):,}"),
        KeyFigure("With a clear first site", f"{len(clear):,}", "at rest"),
    ]
    headline = f"A site stands out at rest in {len(clear)} of {counted(count, 'well')}"
    if not clear:
        headline = "No site stands out at rest in any well"
    paragraphs = [words]
    if tested := tested_wells(plate):
        moved = [well for well, q_value in tested.items() if q_value <= ALPHA]
        stimulated = counted(len(tested), "stimulated well")
        headline = f"Firing changed beyond chance in {len(moved) or 'none'} of {stimulated}"
        figures.append(KeyFigure("With an effect", f"{len(moved):,}", f"of {stimulated}"))
        if moved:
            paragraphs.append(
                f"At a false-discovery rate of 5\u00a0% over the wells, stimulation had an effect "
                f"in {listed(moved)}."
            )
    elif not findings.scored_sites(results):
        paragraphs.append("No trial was scored, so these are predictions and not measured effects.")
    if math.isfinite(plate.significant_across):
        share = percent(plate.significant_across)
        figures.append(KeyFigure("Significant between wells", share, "5 % by chance"))
    return Opening(headline, paragraphs, figures, _cautions(results, plate))


def _cautions(results: Results, plate: Plate) -> list[str]:
    cautions = list(map(sentence, results.warnings))
    rho = {well: _repeatability(each) for well, each in plate.wells.items()}
    if poor := [well for well in rho if not rho[well] >= POOR_REPEATABILITY]:
        cautions.append(
            f"In {counted(len(poor), 'well')} ({listed(poor)}) the ranking is not shown to repeat "
            "over parts of the rest, so it may be mostly chance."
        )
    if findings.scored_sites(results):
        cautions.append(
            "The predictions were computed after the trials, and not stored beforehand."
        )
    if warned := [well for well, each in plate.wells.items() if each.warnings]:
        cautions.append(f"Something was found in {listed(warned)}: see Data quality.")
    if results.recording.notices:
        cautions.append("What was assumed in reading the recording is under Data quality.")
    return cautions


def wells(results: Results) -> Section | None:
    if not (plate := results.plate):
        return None
    name = findings.chosen_predictor(results)
    columns = [
        Column("well", "Well"),
        Column("usable_channels", "Channels used", whole),
        Column("rest_s", "Rest", duration),
        Column("median_rate_hz", "Median rate (spikes/s)", significant),
        Column("significant_share", "Significant links", percent),
        Column("mean_score", "Mean score", significant),
        Column("first_site", "First site"),
        Column("leaders", "Sites that may be first", whole),
        Column("repeatability", "Repeatability", number),
    ]
    caption = (
        "Repeatability is 1 if another rest would give the same ranking. A well's mean score "
        "varies from rest to rest, so compare wells over several recordings. "
        "Analyse again with --wells and one name for that well's maps."
    )
    rows = [_well_row(well, each, plate) for well, each in plate.wells.items()]
    drawn = f"A dot is a site's mean {name} to the rest of its well. The first site is orange."
    if _has_shares(plate):
        drawn += " Below: the share of links with p ≤ 0.05, which between wells should be 5 %."
    blocks: list[Block] = [
        Figure("wells", "The wells at rest", drawn, _draw(plate)),
        Table("wells", "The wells", rows, columns, caption, _MOST_WELLS),
        Table("ranking", "The ranking within every well", _ranking_rows(plate)),
    ]
    return Section("Wells", blocks)


def effects_by_well(results: Results) -> Section | None:
    if not results.sites:
        return None
    rows = [
        {
            "well": each.well,
            "channel": each.site,
            "trials": each.effect.trials,
            "mean_ks": each.overall.mean_ks,
            "mean_ks_interval": each.overall.interval,
            "null_ks": each.overall.null_ks,
            "p_value": each.overall.p_value,
            "responders": len(each.responders),
            "r": each.score.r,
            "r_partial": each.score.r_partial,
        }
        for each in results.sites
    ]
    columns = [
        Column("well", "Well"),
        Column("channel", "Site"),
        Column("trials", "Trials", whole),
        Column("mean_ks", "Mean KS", fine),
        Column("null_ks", "By chance", fine),
        Column("p_value", "p", p_value),
        Column("responders", "Channels responding", whole),
        Column("r", "Prediction (r)", number),
    ]
    caption = "The largest effect beyond chance is first. The p-values are uncorrected."
    table = Table(
        "sites", "Each site's effect in its own well", rows, columns, caption, _MOST_WELLS
    )
    return Section("Effects", [table])


def plate_methods(results: Results) -> Section:
    section = methods_of(())(results)
    words = (
        "Each well was screened, ranked and scored by itself. Time that was faulty across the "
        "plate was masked in every well. The length of rest above is the median over wells."
    )
    return replace(section, blocks=[section.blocks[0], words, *section.blocks[1:]])


def _clear_first(well: Results) -> str | None:
    trust = well.predictions.repeatability if well.predictions else None
    if trust and len(trust.leaders) == 1 and trust.rho >= POOR_REPEATABILITY:
        return well.channels[trust.leaders[0]]
    return None


def _repeatability(well: Results) -> float:
    trust = well.predictions and well.predictions.repeatability
    return trust.rho if trust else math.nan


def tested_wells(plate: Plate) -> dict[str, float]:
    """Well -> the q-value of its best site, whose p already allows for the well's other sites."""
    best = {well: findings.best_site(each) for well, each in plate.wells.items()}
    p_values = {w: each.p_value for w, each in best.items() if each and math.isfinite(each.p_value)}
    return dict(zip(p_values, q_values(np.array(list(p_values.values()))).tolist(), strict=True))


def _scores(well: Results) -> np.ndarray:
    """Best first."""
    found = well.predictions
    return found.chosen.site_score[found.ranking()] if found else np.zeros(0)


def _has_shares(plate: Plate) -> bool:
    return any(map(math.isfinite, plate.significant_within.values()))


def _well_row(name: str, well: Results, plate: Plate) -> Row:
    found, scores = well.predictions, _scores(well)
    assert found  # or else the well was skipped
    return {
        "well": name,
        "channels": len(well.channels),
        "usable_channels": int(found.usable.sum()),
        "rest_s": found.observed_s,
        "median_rate_hz": float(np.median(found.rate_hz[found.usable])),
        "significant_share": plate.significant_within[name],
        "mean_score": float(scores.mean()) if len(scores) else math.nan,
        "first_site": next(iter(findings.resting_ranks(well)), None),
        "leaders": (found.repeatability and len(found.repeatability.leaders)) or None,
        "repeatability": _repeatability(well),
    }


def _ranking_rows(plate: Plate) -> list[Row]:
    return [
        {"well": name, "rank": rank, "channel": channel, "score": score}
        for name, well in plate.wells.items()
        for (channel, rank), score in zip(
            findings.resting_ranks(well).items(), _scores(well), strict=True
        )
    ]


@as_svg
def _draw(plate: Plate) -> Panels:
    names, has_shares = [short(name, 8) for name in plate.wells], _has_shares(plate)
    width_in = float(np.clip(0.7 * len(names), 4, 9))
    margins_in = (0.8, 0.4, 0.2, 0.75)
    panels = Panels(1, 1 + has_shares, size_in=(width_in, 1.8), margins_in=margins_in)
    every = [panels.panel(0, ylabel="Site score")]
    scores = [_scores(each) for each in plate.wells.values()]
    # Spread by rank, so that equal scores do not hide each other.
    x = np.concatenate([i + np.linspace(-0.25, 0.25, len(each)) for i, each in enumerate(scores)])
    is_first = np.concatenate([np.arange(len(each)) == 0 for each in scores])
    for chosen, color in ((~is_first, BLUE), (is_first, VERMILION)):
        dots(every[0], x[chosen], np.concatenate(scores)[chosen], color)
    every[0].axhline(0, color=GREY, linewidth=0.6)
    if has_shares:
        every.append(axes := panels.panel(1, ylabel="Significant links (%)", ylim=(0, 100)))
        shares = 100 * np.array(list(plate.significant_within.values()))
        axes.bar(range(len(names)), shares, 0.6, color=BLUE, label="Within the well")
        if math.isfinite(across := plate.significant_across):
            axes.axhline(100 * across, color=VERMILION, ls="--", label="Between wells")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    for axes in every:
        axes.set_xticks(range(len(names)), names, rotation=90 * (len(names) > _LEVEL_NAMES))
        axes.tick_params("x", labelsize=6 if len(names) > 48 else 9)
        axes.set_xlim(-0.6, len(names) - 0.4)
    every[-1].set_xlabel("Well")
    return panels


def sections(parts: Sequence[ReportPart]) -> list[BuildSection]:
    added = [part.section for part in parts if not part.leads]
    return [effects_by_well, wells, predictors, *added, data_quality, plate_methods]
