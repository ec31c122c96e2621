"""What an adaptive search made of each site, and how it spent its trains."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from protocols.search.conclusion import worth_in_words
from rig.analysis.results import Results
from rig.methods.search.analysis import SearchStudy
from rig.recordings import Stimulation
from rig.report import findings
from rig.report.array_map import ArrayMap, color_scale
from rig.report.content import Block, Column, Figure, Section, Table
from rig.report.drawing import BLUE, GREY, VERMILION, Panels, as_svg, dots
from rig.report.parts import ReportPart
from rig.report.wording import (
    counted,
    fine,
    fine_interval,
    interval,
    listed,
    number,
    percent,
    whole,
)


def search(results: Results) -> Section | None:
    trains = [each for each in results.recording.stimulations if each.role in ("search", "confirm")]
    searched = Counter(each.site for each in trains if each.role == "search")
    if not searched:
        return None
    words = f"The search gave {counted(searched.total(), 'train')} to "
    words += f"{counted(len(searched), 'site')}, each to the one then most worth testing. "
    if confirming := len(trains) - searched.total():
        words += (
            f"The leader then had {counted(confirming, 'fresh train')}. Its effect is reported "
            "from those alone, so its selection does not flatter it. The other sites' effects "
            "come from the search itself, and are rough."
        )
    else:
        words += "No leader was confirmed on fresh trials, so all the effects are rough."
    array = ArrayMap(len(results.channels), results.recording.positions_um)
    caption = f"Grey channels were never tried, and a star marks the leader. {array.description}"
    course = Figure("search", "Where the trains went", caption, _draw(results, trains, array))
    study = results.studies.get("search")
    if not isinstance(study, SearchStudy):
        return Section("Search", [words, course, _trust(results)])
    return Section("Search", [words, *_estimates(results, study, array), course, *_worth(study)])


def _estimates(results: Results, study: SearchStudy, array: ArrayMap) -> list[Block]:
    caption = (
        "Each site's effect on the targets as the search last estimated it, with a 95\u00a0% "
        "interval. Unlike a measured mean KS, it leaves out what chance gives. A site with few "
        "trials or none is judged largely by its neighbours and by the rest."
    )
    columns = [
        Column("channel", "Site"),
        Column("effect", "Effect", fine),
        Column("interval", "95\u00a0% interval", fine_interval),
        Column("trials", "Trials", whole),
        Column("chance_good", "Chance of being good", percent),
    ]
    return [
        Figure(
            "search-estimates", "Every site's effect", caption, _draw_all(results, study, array)
        ),
        Table(
            "search-estimates",
            "The strongest sites",
            study.sites(),
            columns,
            "Good means within the tolerance of the best site. A site that left the search has no "
            "such chance. The confirming trials are no part of these figures.",
            most_rows=8,
        ),
    ]


def _worth(study: SearchStudy) -> list[Block]:
    hints = study.estimates.hints
    told = [hints[0], *(hint for hint in hints if hint.is_earlier)]
    rows = [
        {
            "guide": f"Earlier session {hint.name}" if hint.is_earlier else hint.name,
            "rho": hint.rho,
            "interval": tuple(np.array([hint.low, hint.high], float).tolist()),
            "verdict": hint.verdict,
        }
        for hint in hints
    ]
    columns = [
        Column("guide", "Guide"),
        Column("rho", "ρ", number),
        Column("interval", "95\u00a0% interval", interval),
        Column("verdict", "It was"),
    ]
    caption = (
        "Spearman's correlation, over the sites that were tried, between what each guide expected "
        "and what the site's own trials showed. Most sites had one trial, whose noise lowers it."
    )
    return [
        " ".join(map(worth_in_words, told)),
        Table("search-guides", "What each guide was worth", rows, columns, caption),
    ]


def _trust(results: Results) -> Table:
    trust = findings.conclusion_details(results).get("trust")
    shares = trust.items() if isinstance(trust, dict) else ()
    rows = [{"predictor": name, "trust": x} for name, x in shares if isinstance(x, int | float)]
    return Table(
        "trust",
        "Trust in each predictor",
        sorted(rows, key=lambda row: -row["trust"]),
        [Column("predictor", "Predictor"), Column("trust", "Trust", percent)],
        "The weight that the search gave it by the end.",
    )


@as_svg
def _draw_all(results: Results, study: SearchStudy, array: ArrayMap) -> Panels:
    panels = Panels(2, size_in=(4.2, 2.4), margins_in=(0.75, 0.4, 0.9, 0.55), gaps_in=(0.4, 0))
    found, order = study.estimates, study.estimates.best_first()
    (effect, low, high), tried = found.effects[order].T, found.trials[order] > 0
    rank = np.arange(len(order)) + 1
    axes = panels.panel(0, xlabel="Sites, the largest effect first", ylabel="Effect (mean KS)")
    for label, color, shown in (
        ("Leader", VERMILION, rank == 1),
        ("Tried", BLUE, tried & (rank > 1)),
        ("Not tried", GREY, ~tried & (rank > 1)),
    ):
        axes.vlines(rank[shown], low[shown], high[shown], color, linewidth=1, alpha=0.5)
        dots(axes, rank[shown], effect[shown], color, markersize=3.5, label=label)
    panels.legend(axes)

    by_site = dict(zip(found.sites, found.effects[:, 0], strict=True))
    effects = np.array([by_site.get(channel, np.nan) for channel in results.channels])
    colors, leader = color_scale([effects, [0]]), results.channels.index(found.leader)
    array.draw(panels.panel(1, anchor="E"), effects, colors, site=leader)
    panels.colorbar(1, colors, "Estimated effect")
    return panels


@as_svg
def _draw(results: Results, trains: list[Stimulation], array: ArrayMap) -> Panels:
    panels = Panels(2, size_in=(4.2, 2.4), margins_in=(0.75, 0.4, 0.9, 0.55), gaps_in=(0.4, 0))
    ranks = findings.resting_ranks(results)
    rank = np.array([ranks.get(each.site, np.nan) for each in trains])
    order, confirms = np.arange(len(trains)) + 1, np.array([t.role == "confirm" for t in trains])
    course = panels.panel(0, xlabel="Train", ylabel="The site's rank at rest")
    dots(course, order[~confirms], rank[~confirms], BLUE, label="Search")
    dots(course, order[confirms], rank[confirms], VERMILION, "D", label="Confirmation")
    ticks = [1, 3, 10, 30, 100, 300, 1000]
    course.set_yscale("log")
    course.set_yticks(ticks, map(str, ticks))
    course.set_yticks([], minor=True)
    course.set_ylim(1.2 * max(len(ranks), 3), 0.8)
    panels.legend(course)

    searched = Counter(each.site for each in trains if each.role == "search")
    counts = np.array([searched.get(channel, np.nan) for channel in results.channels])
    colors, best = color_scale([counts, [0]]), findings.best_site(results)
    axes = panels.panel(1, anchor="E")
    array.draw(axes, counts, colors, site=best.condition.channel_index if best else None)
    panels.colorbar(1, colors, "Trains in the search")
    return panels


def _methods(results: Results) -> list[str]:
    session = results.session
    is_search = session and results.settings.protocol == "find-site"
    return [_plan_in_words(session.header.protocol["search"])] if session and is_search else []


def _plan_in_words(plan: Mapping[str, Any]) -> str:
    aim = listed(plan["targets"]) or "all channels"
    aim += f", sparing {listed(plan['spared'])}" if plan["spared"] else ""
    most = plan["confirm_trials"]
    fewest = plan.get("min_confirm_trials", most)
    trials = f"{most}" if fewest == most else f"{fewest} to {most} (by the size of its effect)"
    days = [f"{each['folder']} ({sum(each['trials'])} trials)" for each in plan.get("taken", [])]
    earlier = f" It was also guided by earlier sessions: {listed(days)}." if days else ""
    return (
        f"Sites were chosen adaptively for the largest effect on {aim}. The search was to stop "
        f"once its leader was {percent(plan['confidence'])} likely to be within "
        f"{percent(plan['tolerance'])} of the best, and to test it on {trials} "
        f"fresh trials against as many shams, at a level of {plan['alpha']:g}.{earlier}"
    )


REPORT = ReportPart(search, leads=True, methods=_methods)
