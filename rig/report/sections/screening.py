"""A picture of the whole recording, with what screening left out and why."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from estimators.screening import Stretch
from rig.analysis.results import Overview, Results
from rig.report.content import Block, Column, Figure, Row, Table
from rig.report.drawing import BLUE, GREEN, GREY, INK, ORANGE, VERMILION, Panels, as_svg
from rig.report.wording import capital, listed, number, percent, short

_CAUSE_COLORS = {
    "artefact": VERMILION,
    "drop-out": BLUE,
    "fell silent": BLUE,
    "turned noisy": ORANGE,
    "changed abruptly": GREEN,
    "wild bins": "#cc79a7",
}
#: The rates that the picture spans: bounds, since a few wild bins would otherwise set the scale.
_SLOWEST_HZ, _FASTEST_HZ = 0.3, 300.0
_MOST_ROWS = 400


def screening_blocks(results: Results) -> list[Block]:
    found, channels, blocks = results.screening, results.channels, list[Block]()
    if results.overview:
        caption = (
            "Everything that was recorded, before screening. Marks above the picture are time "
            "left out on all channels, widened to be seen. Tinted rows are left out altogether, "
            "and the tint shows when they were faulty. Marks to the right are channels left out "
            "or with a twin. Only the rest and the time around trials are screened."
        )
        svg = _draw(results, results.overview)
        blocks.append(Figure("screening", "The recording, and what was left out", caption, svg))
    fates = {
        "time left out": found.masked,
        "channel left out": found.faulty,
        "doubtful, but kept": found.doubtful,
    }
    if rows := [_row(results, each, fate) for fate, alike in fates.items() for each in alike]:
        columns = [
            Column("start_s", "From (s)", number),
            Column("stop_s", "To (s)", number),
            Column("cause", "Cause"),
            Column("fate", "Action"),
            Column("where", "Channels"),
        ]
        caption = "screening.keep_s and screening.keep_channels restore any of these."
        blocks.append(Table("screened", "What screening found", rows, columns, caption, 8))
    if len(found.twins):
        twins: list[Row] = [
            {"first": channels[a], "second": channels[b], "share_first": x, "share_second": y}
            for (a, b), (x, y) in zip(found.twins, found.twin_shares, strict=True)
        ]
        columns = [
            Column("first", "Channel"),
            Column("second", "Twin"),
            Column("share_first", "Share of its spikes", percent),
            Column("share_second", "Share of the twin's", percent),
        ]
        blocks.append(Table("twins", "Channels that carry the same spikes", twins, columns, "", 6))
    return blocks


def _row(results: Results, stretch: Stretch, fate: str) -> Row:
    rate = results.recording.spikes.ticks_per_second
    return {
        "start_s": stretch.start_tick / rate,
        "stop_s": stretch.stop_tick / rate,
        "cause": stretch.cause,
        "fate": fate,
        "where": listed([results.channels[index] for index in stretch.channels], 6) or "all",
    }


@as_svg
def _draw(results: Results, overview: Overview) -> Panels:
    channels, rate = results.channels, results.recording.spikes.ticks_per_second
    n, span_s = len(channels), overview.edge_ticks[[0, -1]] / rate
    panels = Panels(size_in=(7.7, 3.0), margins_in=(1.25, 0.65, 1.05, 0.55))
    axes = panels.panel(xlabel="Time (s)", ylabel="Channel")
    colors = ScalarMappable(LogNorm(_SLOWEST_HZ, _FASTEST_HZ, clip=True), "gray_r")
    # The fastest of the channels that share a row, so that no fault is averaged away.
    rate_hz = np.fmax.reduceat(overview.rate_hz, np.arange(0, n, n // _MOST_ROWS + 1), axis=1).T
    pixels = colors.to_rgba(np.nan_to_num(rate_hz).clip(_SLOWEST_HZ), bytes=True)
    pixels[np.isnan(rate_hz)] = (255, 244, 214, 255)
    extent = (span_s[0], span_s[1], n - 0.5, -0.5)
    axes.imshow(pixels, extent=extent, aspect="auto", interpolation="none")
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: short(channels[int(y) % n], 10)))
    if np.isnan(rate_hz).any():
        axes.plot([], [], "s", color="#fff4d6", mec=GREY, label="Not recorded")
    _mark_time(axes, results, float(np.ptp(span_s)))
    _mark_channels(axes, results)
    axes.set(xlim=span_s, ylim=extent[2:])
    panels.colorbar(0, colors, "Spikes/s", gap_in=0.3, ticks=[1, 10, 100])
    if axes.get_legend_handles_labels()[0]:
        panels.legend(axes, columns=5)
    return panels


def _mark_time(axes: Axes, results: Results, length_s: float) -> None:
    found, rate = results.screening, results.recording.spikes.ticks_per_second
    causes = dict.fromkeys(each.cause for each in [*found.masked, *found.faulty])
    groups = {capital(c): [each for each in found.masked if each.cause == c] for c in causes}
    above: dict[str, Any] = {
        "transform": axes.get_xaxis_transform(),
        "clip_on": False,
        "linewidth": 0,
    }
    for label, alike in (groups | {"Doubtful, kept": found.doubtful}).items():
        color = GREY if alike is found.doubtful else _CAUSE_COLORS.get(label.lower(), INK)
        bars = [(each.start_tick / rate, max(each.ticks / rate, length_s / 300)) for each in alike]
        if bars or label in groups:
            axes.broken_barh(bars, (1.01, 0.04), color=color, rasterized=len(bars) > 300, **above)
            axes.plot([], [], "s", color=color, label=label)
    for index, tick in enumerate(found.state_change_ticks):
        axes.axvline(tick / rate, color=GREEN, ls="--", label=None if index else "Change of state")


def _mark_channels(axes: Axes, results: Results) -> None:
    found, rate = results.screening, results.recording.spikes.ticks_per_second
    if faults := found.faulty:
        axes.barh(
            [each.channels[0] for each in faults],
            [each.ticks / rate for each in faults],
            1,
            [each.start_tick / rate for each in faults],
            color=[_CAUSE_COLORS.get(each.cause, INK) for each in faults],
            alpha=0.45,
            linewidth=0,
        )
    beside: dict[str, Any] = {
        "transform": axes.get_yaxis_transform(),
        "clip_on": False,
        "markeredgewidth": 0,
    }
    marks = (
        ("Channel left out", list(results.excluded), 1.01, "<", INK),
        ("Has a twin", np.unique(found.twins), 1.023, "o", GREEN),
    )
    for label, rows, x, marker, color in marks:
        if len(rows):
            axes.plot(np.full(len(rows), x), rows, marker, ms=4, color=color, label=label, **beside)
