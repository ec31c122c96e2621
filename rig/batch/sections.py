"""The sections of the joint report."""

import math
from itertools import combinations

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from estimators.modules.communities import SMALLEST_MODULE
from estimators.significance import FEWEST_RANKED
from rig.batch.comparison import MIN_SHARED_SITES, Session, SessionComparison
from rig.report import wording
from rig.report.content import Block, Column, Figure, Row, Section, Table
from rig.report.drawing import BLUE, GREEN, GREY, INK, ORANGE, VERMILION, Panels, as_svg, dots
from rig.report.wording import number, short, whole

_TOP_SITES = 5
_MOST_LABELS = 20
_MOST_PANELS = 6
_MOST_ROWS = 100


def sessions(comparison: SessionComparison) -> Section:
    columns = [
        Column("session", "Session"),
        Column("channels", "Channels", whole),
        Column("rest_s", "Rest (s)", whole),
        Column("sites", "Sites stimulated", whole),
        Column("first_site", "Ranked first"),
        Column("modules", "Modules", whole),
        Column("modularity", "Modularity", number),
        Column("notices", "Notices", whole),
    ]
    caption = "Each has its own report, with its notices, in the folder of that name."
    rows = list(map(_session_row, comparison.sessions))
    failed = [{"session": name, "cause": cause} for name, cause in comparison.failures.items()]
    causes = [Column("session", "Source"), Column("cause", "Cause")]
    return Section(
        "Sessions",
        [
            Table("sessions", "Sessions", rows, columns, caption, _MOST_ROWS),
            Table("failures", "Failures", failed, causes, "A rerun tries them again.", _MOST_ROWS),
        ],
    )


def predictors(comparison: SessionComparison) -> Section | None:
    if not (rows := predictor_rows(comparison)):
        return None
    columns = [
        Column("predictor", "Predictor"),
        Column("sessions", "Sessions", whole),
        Column("r", "Mean r", number),
        Column("r_range", "Range", wording.interval),
        Column("best_in", "Best in", whole),
        Column("rank_rho", "Mean ranking ρ", number),
    ]
    caption = (
        "r is between prediction and effect over channels; ρ is between the sites' resting scores "
        "and their effects. Every session counts equally."
    )
    if len({row["sessions"] for row in rows}) > 1:
        caption += " Means over different sessions do not compare fairly."
    drawn = _draw_predictors(comparison, rows)
    by_session = comparison.predictor_scores.to_dict("records")
    return Section(
        "Predictors",
        [
            Figure("predictors", "Predictors", "A dot is a session; a diamond, the mean.", drawn),
            Table("predictors", "Table of predictors", rows, columns, caption, len(rows)),
            Table("predictors-by-session", "Every predictor in every session", by_session),
        ],
    )


def predictor_rows(comparison: SessionComparison) -> list[Row]:
    """The highest mean r first."""
    scores = comparison.predictor_scores
    is_best = scores["r"] == scores.groupby("session")["r"].transform("max")
    rows: list[Row] = [
        {
            "predictor": name,
            "sessions": len(own),
            "r": own["r"].mean(),
            "r_range": (own["r"].min(), own["r"].max()),
            "best_in": int(is_best[own.index].sum()),
            "rank_rho": own["rank_rho"].mean(),
        }
        for name, own in scores.groupby("predictor")
    ]
    return sorted(rows, key=lambda row: -row["r"])


def stability(comparison: SessionComparison) -> Section | None:
    if not len(comparison.pair_stability):
        return None
    ranked = [list(each.site_scores) for each in comparison.sessions]
    names = comparison.names
    pairs = [
        {
            "first": names[i],
            "second": names[j],
            "shared_sites": len(set(ranked[i]) & set(ranked[j])),
            "rho": comparison.stability[i, j],
            "shared_top_sites": len(set(ranked[i][:_TOP_SITES]) & set(ranked[j][:_TOP_SITES])),
        }
        for i, j in sorted(combinations(range(len(names)), 2), key=lambda pair: pair[1] - pair[0])
    ]
    columns = [
        Column("first", "Session"),
        Column("second", "Against"),
        Column("shared_sites", "Sites in both", whole),
        Column("rho", "ρ", number),
        Column("shared_top_sites", f"Top {_TOP_SITES} in both", whole),
    ]
    ranks = [
        {"session": each.name, "channel": channel, "rank": rank, "score": score}
        for each in comparison.sessions
        for rank, (channel, score) in enumerate(each.site_scores.items(), 1)
    ]
    caption = (
        f"Left: Spearman's ρ between site scores, which needs {MIN_SHARED_SITES} sites in "
        "common. Right: the sites with the best mean rank among those ranked most often."
    )
    return Section(
        "Stability of the ranking",
        [
            "Sites are matched by channel id. That means something only for the same electrodes "
            "in the same preparation, and not for units that were sorted anew each day.",
            Figure("stability", "Rankings across sessions", caption, _draw_stability(comparison)),
            Table("stability", "Pairs of sessions", pairs, columns, "Neighbours come first."),
            Table("rankings", "Every site in every session", ranks),
        ],
    )


def modularity(comparison: SessionComparison) -> Section | None:
    if not comparison.measured:
        return None
    columns = [
        Column("measure", "Measure"),
        Column("sessions", "Sessions", whole),
        Column("rho", "Spearman's ρ", number),
        Column("p_value", "p", wording.p_value),
        Column("q_value", "q", wording.p_value),
    ]
    caption = (
        f"ρ needs {FEWEST_RANKED} sessions. p is two-sided, from shuffling the sessions; q is the "
        "false-discovery rate over these measures."
    )
    rows = [each._asdict() for each in comparison.associations]
    values = [
        {"session": name, "modularity": modularity, "measure": measure, "value": value}
        for measure, measured in comparison.measured.items()
        for name, modularity, value in zip(
            comparison.names, comparison.modularity, measured, strict=True
        )
    ]
    if not np.isfinite(comparison.modularity).any():
        return Section("Modularity", ["No session has a modularity to set against your measures."])
    groups = "partition that you gave" if comparison.has_partition else "modules found at rest"
    blocks: list[Block] = [
        f"Modularity is that of the {groups}. The test takes sessions to be independent: several "
        "from one animal, or a drift of both quantities over days, make p too small."
    ]
    if shown := [each.measure for each in comparison.associations if each.sessions][:_MOST_PANELS]:
        drawn = _draw_measures(comparison, shown)
        blocks.append(Figure("modularity", "Your measures", "A dot is a session.", drawn))
    blocks.append(Table("modularity", "Against modularity", rows, columns, caption, len(rows)))
    blocks.append(Table("modularity-by-session", "Every measure in every session", values))
    return Section("Modularity", blocks)


def _session_row(session: Session) -> Row:
    summary = session.summary
    communities = summary.get("communities", [])
    modules = sum(len(each) >= SMALLEST_MODULE for each in communities)
    return {
        "session": session.name,
        "estimator": summary["estimator"],
        "channels": len(summary["channels"]),
        "rest_s": summary.get("rest_s"),
        "sites": len(summary["sites"]),
        "first_site": next(iter(session.site_scores), None),
        "modules": modules if communities else None,
        "modularity": summary.get("modularity"),
        "partition_modularity": session.partition_modularity,
        "notices": len(summary["notices"]),
        "source": session.source,
    }


@as_svg
def _draw_predictors(comparison: SessionComparison, rows: list[Row]) -> Panels:
    scores, order = comparison.predictor_scores, [row["predictor"] for row in rows]
    labels = {"r": "Where effects land (r)", "rank_rho": "Which site is best (Spearman's ρ)"}
    keys = [key for key in labels if scores[key].notna().any()]
    size_in = (4.6, 0.25 * len(rows) + 0.1)
    panels = Panels(len(keys), size_in=size_in, margins_in=(1.4, 0.1, 0.2, 0.55), gaps_in=(0.6, 0))
    for index, key in enumerate(keys):
        axes = panels.panel(index, xlabel=labels[key], ylim=(len(rows) - 0.4, -0.6))
        axes.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
        dots(axes, scores[key], scores["predictor"].map(order.index), BLUE, alpha=0.6)
        dots(axes, [row[key] for row in rows], range(len(rows)), VERMILION, "D", markersize=6)
        axes.set_xlim(min(0, scores[key].min()) - 0.05, 1.05)
        axes.set_yticks(range(len(rows)), [""] * len(rows) if index else order)
    return panels


@as_svg
def _draw_stability(comparison: SessionComparison) -> Panels:
    panels = Panels(2, size_in=(3.0, 3.0), margins_in=(1.2, 0.15, 1.2, 1.0), gaps_in=(1.6, 0))
    places = range(0, len(comparison.names), math.ceil(len(comparison.names) / _MOST_LABELS))
    labels = [short(comparison.names[place]) for place in places]
    matrix, course = panels.panel(0), panels.panel(1, ylabel="Rank")
    colors = colormaps["RdBu"].with_extremes(bad=GREY)
    image = matrix.imshow(comparison.stability, colors, vmin=-1, vmax=1, interpolation="none")
    panels.colorbar(0, image, "ρ")
    matrix.set_yticks(places, labels)
    ranks = comparison.site_scores.rank(ascending=False)
    usual = ranks[ranks.count(axis=1) == ranks.count(axis=1).max()]
    course.set_prop_cycle(color=[BLUE, VERMILION, GREEN, ORANGE, INK], marker=list("osD^v"))
    for channel in usual.mean(axis=1).nsmallest(_TOP_SITES).index:
        course.plot(ranks.loc[channel].to_numpy(), label=short(channel, 12), linewidth=1)
    course.invert_yaxis()
    course.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    sites = [str(line.get_label()) for line in course.lines]  # named, or `_1` would be hidden
    course.legend(course.lines, sites, title="Site", loc=(1.02, 0.45))
    for axes in (matrix, course):
        axes.set_xticks(places, labels, rotation=45, ha="right", rotation_mode="anchor")
    return panels


@as_svg
def _draw_measures(comparison: SessionComparison, measures: list[str]) -> Panels:
    columns = min(len(measures), 3)
    panels = Panels(columns, math.ceil(len(measures) / columns), size_in=(3.2, 2.2))
    for index, measure in enumerate(measures):
        axes = panels.panel(index, xlabel="Modularity", ylabel=short(measure, 30))
        dots(axes, comparison.modularity, comparison.measured[measure], BLUE, markersize=6)
    return panels
