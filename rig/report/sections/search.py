"""How an adaptive search spent its trains."""

from collections import Counter

import numpy as np

from rig.analysis.results import Results
from rig.recordings import Stimulation
from rig.report import findings
from rig.report.array_map import ArrayMap, color_scale
from rig.report.content import Column, Figure, Section, Table
from rig.report.drawing import BLUE, VERMILION, Panels, as_svg, dots
from rig.report.wording import counted, percent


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
    trust = findings.conclusion_details(results).get("trust")
    shares = trust.items() if isinstance(trust, dict) else ()
    rows = [{"predictor": name, "trust": x} for name, x in shares if isinstance(x, int | float)]
    return Section(
        "Search",
        [
            words,
            Figure("search", "Where the trains went", caption, _draw(results, trains, array)),
            Table(
                "trust",
                "Trust in each predictor",
                sorted(rows, key=lambda row: -row["trust"]),
                [Column("predictor", "Predictor"), Column("trust", "Trust", percent)],
                "The weight that the search gave it by the end.",
            ),
        ],
    )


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
