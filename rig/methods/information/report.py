"""Directed information: the graph among spike trains, and that between spikes and bursts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from rig.analysis.results import Results
from rig.methods.information.analysis import Information
from rig.methods.information.graphs import SPIKES, UNGROUPED, NamedGraph
from rig.report.content import Block, Column, Figure, Section, Table
from rig.report.drawing import BAND_COLORS, INK, Panels, as_svg
from rig.report.parts import ReportPart
from rig.report.wording import capital, counted, p_value, percent, short, significant, whole

Node = tuple[str, str]
_COLORS = BAND_COLORS | {SPIKES: INK}
_MOST_ARROWS, _MOST_GROUPS = 30, 12
_ENDS = [
    Column("source", "From"),
    Column("source_kind", "Its"),
    Column("target", "To"),
    Column("target_kind", "Its"),
]
_LINK_COLUMNS = [*_ENDS, Column("bits", "Bits", significant), Column("p_value", "p", p_value)]
_GROUP_COLUMNS = [
    *_ENDS,
    Column("links", "Links", whole),
    Column("pairs", "Pairs tested", whole),
    Column("bits", "Mean bits", significant),
]


def information(results: Results) -> Section | None:
    study = results.studies.get("information")
    if not isinstance(study, Information):
        return None
    blocks: list[Block] = [" ".join([*study.lines(), _method(study)])]
    if study.spike_field:
        blocks += _spike_field(study, study.spike_field)
    if study.among_spikes:
        blocks += _among_spikes(study, study.among_spikes)
    return Section("Directed information", blocks)


def _method(study: Information) -> str:
    if study.settings.test == "published":
        return (
            "The tests are those published by Akella et al., which are biased by firing rate and "
            "uncorrected for the number of pairs."
        )
    copies = "from other trials" if study.settings.trials else "shifted in time"
    return (
        f"Each direction was tested against copies of its source {copies}, with false discoveries "
        f"held at {percent(study.settings.false_discovery_rate)}. A link says that one train helps "
        "to predict another; an unrecorded common input can cause one too."
    )


def _basis(study: Information, named: NamedGraph) -> str:
    return (
        f"From {counted(named.segments, 'trial' if study.settings.trials else 'segment')} of "
        f"{named.segment_s:g} s, in {named.bin_ms:g} ms bins with {named.memory_ms:g} ms of memory."
    )


def _spike_field(study: Information, named: NamedGraph) -> list[Block]:
    if not (rows := named.group_rows(study.groups)):
        return []
    names = {study.groups[each.channel] for each in named.processes}
    groups = [name for name in dict.fromkeys(study.groups.values()) if name in names]
    caption = (
        "An arrow runs in the dominant direction, in the colour of what leads. Its width is the "
        "mean over the pairs tested, and its label counts those that are linked. "
        f"{_basis(study, named)}"
    )
    svg = _draw_layers(rows, groups[:_MOST_GROUPS], {each.kind for each in named.processes})
    return [
        Figure("spike-field", "Spikes and bursts", caption, svg),
        Table("spike-field-groups", "Spikes and bursts, by group", rows, _GROUP_COLUMNS),
        Table("spike-field", "Spikes and bursts, by channel", named.link_rows()),
    ]


def _among_spikes(study: Information, named: NamedGraph) -> list[Block]:
    if not (rows := named.link_rows()):
        return []
    caption = f"The strongest links, {_MOST_ARROWS} at most. {_basis(study, named)}"
    columns = [column for column in _LINK_COLUMNS if not column.key.endswith("_kind")]
    blocks: list[Block] = [
        Figure("spike-links", "Links among spike trains", caption, _draw_ring(rows, named)),
        Table("spike-links", "Links among spike trains", rows, columns, most_rows=8),
    ]
    if len({study.groups[each.channel] for each in named.processes}) > 1:
        columns = [column for column in _GROUP_COLUMNS if not column.key.endswith("_kind")]
        rows = named.group_rows(study.groups)
        blocks.append(Table("spike-groups", "Links among spike trains, by group", rows, columns))
    return blocks


@as_svg
def _draw_layers(rows: list[dict[str, Any]], groups: list[str], kinds: set[str]) -> Panels:
    columns = {kind: x for x, kind in enumerate(("beta", SPIKES, "gamma")) if kind in kinds}
    places = {
        (group, kind): (x, y) for y, group in enumerate(groups) for kind, x in columns.items()
    }
    panels = Panels(size_in=(6.0, 0.95 * len(groups)), margins_in=(1.5, 0.35, 0.2, 0.1))
    axes = panels.panel(ylim=(len(groups) - 0.5, -0.5))
    axes.set_xlim(min(columns.values()) - 0.35, max(columns.values()) + 0.35)
    _graph(axes, rows, places)
    labels = [capital(kind) + ("" if kind == SPIKES else " bursts") for kind in columns]
    axes.set_xticks(list(columns.values()), labels)
    axes.xaxis.tick_top()
    names = ["all channels"] if groups == [UNGROUPED] else [short(name, 20) for name in groups]
    axes.set_yticks(range(len(groups)), names)
    axes.tick_params(length=0)
    return panels


@as_svg
def _draw_ring(rows: list[dict[str, Any]], named: NamedGraph) -> Panels:
    rows = rows[:_MOST_ARROWS]
    linked = {row[end] for row in rows for end in ("source", "target")}
    nodes = [each for each in named.processes if each.channel in linked]
    angles = 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    points = np.column_stack([np.sin(angles), np.cos(angles)])
    side_in = float(np.clip(0.2 * len(nodes) + 2, 3, 6))
    panels = Panels(size_in=(side_in, side_in), margins_in=(0.5, 0.05, 0.5, 0.05))
    axes = panels.panel(xlim=(-1.35, 1.35), ylim=(-1.35, 1.35), xticks=[], yticks=[])
    _graph(axes, rows, {node: (x, y) for node, (x, y) in zip(nodes, points, strict=True)})
    for node, (x, y) in zip(nodes, 1.2 * points, strict=True):
        align = "center" if abs(x) < 0.3 else "left" if x > 0 else "right"
        axes.text(x, y, short(node.channel, 10), ha=align, va="center")
    return panels


def _graph(axes: Axes, rows: list[dict[str, Any]], places: dict[Node, Any]) -> None:
    axes.spines[:].set_visible(False)
    for (_, kind), (x, y) in places.items():
        axes.plot(x, y, "o", color=_COLORS[kind], markersize=13)
    for row in rows:
        start, end = (places.get((row[at], row[f"{at}_kind"])) for at in ("source", "target"))
        if start is None or end is None:
            continue
        color = _COLORS[row["source_kind"]]
        style = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.12",
            "color": color,
            "linewidth": 0.5 + 3 * max(row["bits"], 0) / (abs(rows[0]["bits"]) or 1),
            "shrinkA": 10,
            "shrinkB": 10,
        }
        axes.annotate("", end, start, arrowprops=style)
        if "links" in row:
            x, y = 0.65 * np.array(start) + 0.35 * np.array(end)
            y += 0.26 * np.sign(end[0] - start[0])  # to the side that the arrow bows
            axes.text(
                x, y, f"{row['links']} of {row['pairs']}", color=color, ha="center", va="center"
            )


REPORT = ReportPart(information)
