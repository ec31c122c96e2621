"""Signed links over time (Fig. 3 of Sheikhattar et al., 2018), and the monitor's warnings."""

from dataclasses import asdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize

from rig.analysis.results import Results
from rig.methods.agc.analysis import Links
from rig.methods.agc.monitoring import Monitoring
from rig.report.content import Block, Column, Figure, Section, Table
from rig.report.drawing import BLUE, GREY, INK, PALE, VERMILION, Panels, as_svg
from rig.report.parts import ReportPart
from rig.report.wording import duration, fine, number, percent, short, whole

_SNAPSHOTS = 4
_MOST_ROWS = 20
_MOST_TICKS = 12
_SIGNED = LinearSegmentedColormap.from_list("signed", [BLUE, "white", VERMILION]).with_extremes(
    bad=PALE
)


def links(results: Results) -> Section | None:
    study = results.studies.get("agc")
    if not isinstance(study, Links):
        return None
    blocks: list[Block] = _monitor_blocks(study.monitoring) if study.monitoring else []
    tested = np.flatnonzero(np.isfinite(study.tracking.links).any(axis=(1, 2)))
    if not len(tested):
        return Section("Links over time", [*blocks, "There were too few spikes to test any link."])
    caption = (
        "Adaptive Granger causality, remembering about "
        f"{duration(study.tracking.memory_s)}, with the false discoveries of each map held at "
        f"{percent(study.false_discovery_rate)}. J is near 1 for a sure link. "
        "Orange is excitatory, blue inhibitory, and grey untested. A link says that one channel's "
        "spikes help to predict another's; it need not be a synapse."
    )
    blocks.append(Figure("link-maps", "Signed links", caption, _draw_maps(study, tested)))
    presence = np.nansum(np.abs(study.tracking.links), axis=0)
    if presence.any():
        caption = f"The links that were present most, {_MOST_ROWS} at most, grouped by afferent."
        svg = _draw_courses(study, presence)
        blocks.append(Figure("link-courses", "Each link over time", caption, svg))
    columns = [
        Column("afferent", "From"),
        Column("efferent", "To"),
        Column("sign", "Sign"),
        Column("j", "J", number),
        Column("deviance", "Deviance", whole),
    ]
    caption = f"Chance gives a deviance of about {study.tracking.freedom}."
    blocks.append(Table("links", "Links at the end", study.last_links(), columns, caption))
    return Section("Links over time", blocks)


def stale_predictions(results: Results) -> list[str]:
    """A caution for the top of the page."""
    study = results.studies.get("agc")
    if not isinstance(study, Links) or not study.monitoring or not study.monitoring.changes:
        return []
    words = "The scores here set all trials against the first rest: see Links over time."
    return [f"{study.monitoring.verdict()} {words}"]


def _monitor_blocks(monitoring: Monitoring) -> list[Block]:
    blocks: list[Block] = [monitoring.verdict()]
    if monitoring.judged:
        caption = (
            "As the monitor saw it live: how far each channel's outgoing links were from those of "
            "the latest rest. 0 is usual and 1 warns. Rests are shaded."
        )
        blocks.append(Figure("drift", "Drift from rest", caption, _draw_drift(monitoring)))
    rows = [
        {"rest": place, "best_sites": ", ".join(rest.best_sites), **asdict(site)}
        for place, rest in enumerate(monitoring.rests, 1)
        for site in rest.sites
    ]
    if rows:
        columns = [
            Column("rest", "After rest", whole),
            Column("best_sites", "Its best sites"),
            Column("channel", "Site"),
            Column("trials", "Trials", whole),
            Column("mean_ks", "Mean KS", fine),
            Column("r_first_rest", "r, first rest", number),
            Column("r_this_rest", "r, this rest", number),
        ]
        caption = "Each rest's prediction was stored before the trials that follow it."
        blocks.append(Table("rests", "The trials after each rest", rows, columns, caption, 24))
    return blocks


@as_svg
def _draw_drift(monitoring: Monitoring) -> Panels:
    panels = Panels(size_in=(8.0, 1.9), margins_in=(1.05, 0.4, 0.95, 0.55))
    time_s, drift = monitoring.time_s, monitoring.drift
    axes = panels.panel(xlabel="Time (s)", ylabel="Drift", xlim=(0, time_s[-1]))
    for rest in monitoring.rests:
        axes.axvspan(rest.start_s, rest.stop_s, color=PALE, linewidth=0)
    axes.plot(time_s, drift, color=GREY, linewidth=0.6, rasterized=drift.size > 5000)
    named = [channel for change in monitoring.changes for channel in change.channels]
    for channel, color in zip(dict.fromkeys(named), (VERMILION, BLUE), strict=False):
        course = drift[:, monitoring.channels.index(channel)]
        axes.plot(time_s, course, color=color, label=f"From {short(channel)}")
    axes.axhline(1, color=INK, linestyle="--", linewidth=0.8, label="Warning level")
    if monitoring.changes:
        warned_s = [change.time_s for change in monitoring.changes]
        axes.plot(warned_s, np.ones(len(warned_s)), "v", color=INK, markersize=7, label="Warning")
    panels.legend(axes)
    return panels


@as_svg
def _draw_maps(study: Links, tested: np.ndarray) -> Panels:
    shown = np.unique(tested[np.arange(1, _SNAPSHOTS + 1) * len(tested) // _SNAPSHOTS - 1])
    count = len(study.channels)
    ticks = np.arange(0, count, -(-count // _MOST_TICKS))
    names = [short(study.channels[index], 8) for index in ticks]
    margins_in = 1.05, 0.35, 0.95, 0.5 + 0.07 * max(map(len, names))
    panels = Panels(len(shown), size_in=(1.75, 1.75), margins_in=margins_in, gaps_in=(0.33, 0))
    for place, time in enumerate(shown):
        axes = panels.panel(place, title=f"{study.time_s[time]:,.0f} s", xlabel="From")
        _paint(axes, study.tracking.links[time])
        axes.set_xticks(ticks, names, rotation=90 if max(map(len, names)) > 1 else 0)
        axes.set_yticks(ticks, names if place == 0 else [])
        axes.set_ylabel("" if place else "To")
    panels.colorbar(len(shown) - 1, ScalarMappable(Normalize(-1, 1), _SIGNED), "Signed J")
    return panels


@as_svg
def _draw_courses(study: Links, presence: np.ndarray) -> Panels:
    most = np.argsort(-presence, axis=None, kind="stable")[:_MOST_ROWS]
    efferents, afferents = np.unravel_index(most[presence.flat[most] > 0], presence.shape)
    pairs = sorted(zip(afferents, efferents, strict=True))
    height_in = max(0.16 * len(pairs), 0.8)
    panels = Panels(size_in=(8.0, height_in), margins_in=(1.05, 0.1, 0.95, 0.55))
    axes = panels.panel(xlabel="Time (s)")
    courses = np.array([study.tracking.links[:, to, start] for start, to in pairs])
    time_s = study.time_s
    step_s = time_s[1] - time_s[0] if len(time_s) > 1 else 1.0
    _paint(axes, courses, extent=(time_s[0] - step_s, time_s[-1], len(pairs) - 0.5, -0.5))
    names = [" → ".join(short(study.channels[index], 6) for index in pair) for pair in pairs]
    axes.set_yticks(range(len(pairs)), names)
    panels.colorbar(0, ScalarMappable(Normalize(-1, 1), _SIGNED), "Signed J")
    return panels


def _paint(
    axes: Axes, values: np.ndarray, extent: tuple[float, float, float, float] | None = None
) -> None:
    axes.imshow(
        values, _SIGNED, vmin=-1, vmax=1, aspect="auto", interpolation="none", extent=extent
    )
    axes.spines[:].set_visible(True)


REPORT = ReportPart(links, cautions=stale_predictions)
