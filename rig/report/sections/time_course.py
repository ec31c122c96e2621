"""Firing around the trains of the best site: the direction and timing that KS leaves out."""

import numpy as np

from estimators.effects import PeriStimulusHistogram, peri_stimulus_histogram
from rig.analysis.results import Condition, Results
from rig.report import findings
from rig.report.array_map import color_scale
from rig.report.content import Figure, Section
from rig.report.drawing import BLUE, GREY, PALE, Panels, as_svg

_BINS = 50
#: A session's results hold its spikes only this far beyond the scoring windows.
_MOST_MARGIN_MS = 1000.0


def time_course(results: Results) -> Section | None:
    best = findings.best_site(results)
    if best is None:
        return None
    site, settings, spikes = best.condition, results.settings.effects, results.recording.spikes
    train_ms = float(np.diff(site.spans).max()) * 1000 / spikes.ticks_per_second
    after_ms = settings.window_ms + min(2 * settings.window_ms, _MOST_MARGIN_MS)
    span_ms = (-settings.windows.before_reach_ms, train_ms + after_ms)

    def histogram(condition: Condition) -> PeriStimulusHistogram:
        onsets = [onset for onset, _ in condition.spans]
        return peri_stimulus_histogram(spikes, onsets, span_ms, np.ptp(span_ms) / _BINS)

    trains = histogram(site)
    starts_ms, stops_ms = trains.edges_ms[:-1], trains.edges_ms[1:]
    before = stops_ms <= -settings.before_gap_ms
    trains.rate_hz[~before & (starts_ms < train_ms + settings.after_gap_ms)] = np.nan
    before &= trains.trials > 0
    if not before.any():
        return None
    judged = findings.efferents(results, site.channel_index)
    order = np.flatnonzero(judged)[np.argsort(-site.effect.rate_change_hz[judged], kind="stable")]
    change_hz = (trains.rate_hz - trains.rate_hz[before].mean(axis=0))[:, order]
    means_hz = {findings.site_label(site): trains.rate_hz[:, judged].mean(axis=1)}
    if results.shams:
        means_hz["Shams"] = histogram(results.shams).rate_hz[:, judged].mean(axis=1)

    changes = site.effect.rate_change_hz[np.isin(results.channels, site.responders)]
    words = f"Of the channels that responded to {findings.site_name(site)}, "
    words += f"{(changes > 0).sum()} fired more and {(changes < 0).sum()} fired less."
    caption = (
        "Left: the mean over the scored channels. Right: each channel's change from its rate "
        "before the onset, sorted by that change, which lends even noise some order. The "
        "stimulus itself is greyed out, since it may hold artefacts."
    )
    svg = _draw(trains.edges_ms, means_hz, change_hz, train_ms)
    figure = Figure("time-course", "Firing around the stimulus", caption, svg)
    return Section("Time course", [words, figure] if len(changes) else [figure])


@as_svg
def _draw(
    edges_ms: np.ndarray, means_hz: dict[str, np.ndarray], change_hz: np.ndarray, train_ms: float
) -> Panels:
    panels = Panels(2, size_in=(4.2, 2.2), margins_in=(0.75, 0.4, 0.95, 0.55))
    time = {"xlabel": "Time from onset (ms)", "xlim": edges_ms[[0, -1]]}
    mean = panels.panel(0, ylabel="Rate (spikes/s)", **time)
    mean.axvspan(0, train_ms, color=PALE)
    centres_ms = (edges_ms[:-1] + edges_ms[1:]) / 2
    for (label, rate_hz), style in zip(means_hz.items(), [(BLUE, "-"), (GREY, "--")], strict=False):
        mean.plot(centres_ms, rate_hz, color=style[0], linestyle=style[1], label=label)
    mean.set_ylim(0, None)
    panels.legend(mean)

    # A few extreme bins would otherwise bleach the rest.
    colors = color_scale([np.nanpercentile(np.abs(change_hz), 99.5)], "RdBu_r", centred=True)
    panels.panel(1, ylabel="Channels, sorted", **time).imshow(
        colors.to_rgba(np.ma.masked_invalid(change_hz.T)),
        extent=(edges_ms[0], edges_ms[-1], change_hz.shape[1] + 0.5, 0.5),
        aspect="auto",
        interpolation="none",
    )
    panels.colorbar(1, colors, "Change (spikes/s)")
    return panels
