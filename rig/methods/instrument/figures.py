"""The figures of the section on light."""

import numpy as np
from matplotlib.axes import Axes

from estimators.instrument import Findings, Verdict
from estimators.instrument.correlogram import LAGS_MS, baseline
from protocols.instrument.settings import PulseSettings
from rig.methods.instrument.analysis import Course, Pulses
from rig.report.drawing import BLUE, GREEN, GREY, INK, PALE, VERMILION, Panels, as_svg, dots
from rig.report.wording import short

_MOST_TICKS = 12


@as_svg
def draw_drive(study: Pulses, settings: PulseSettings) -> Panels:
    found = study.findings
    panels = Panels(2, size_in=(4.1, 2.0), margins_in=(0.75, 0.6, 0.2, 0.7))
    axes = panels.panel(0, ylabel="Chance of firing", ylim=(0, 1.04))
    order = np.argsort(found.unlit_rate - found.hit_rate, kind="stable")
    places = np.arange(len(order))
    axes.vlines(places, found.unlit_rate[order], found.hit_rate[order], PALE)
    dots(axes, places, found.unlit_rate[order], INK, "_", markeredgewidth=1, label="Unlit")
    groups = [(found.driven, BLUE, "Driven"), (~found.driven, GREY, "Not driven")]
    for chosen, color, label in groups:
        dots(axes, places[chosen[order]], found.hit_rate[order][chosen[order]], color, label=label)
    ticks = places[:: -(-len(places) // _MOST_TICKS)]
    names = [short(study.channels[unit], 8) for unit in order[ticks]]
    axes.set_xticks(ticks, names, rotation=90 if max(map(len, names)) > 3 else 0)
    axes.set_xlim(-0.6, len(places) - 0.4)
    panels.legend(axes)

    axes = panels.panel(1, xlabel="Time from the onset (ms)", ylabel="Mean rate (spikes/s)")
    windows = settings.windows()
    for label, span in (
        ("refractory", (-windows.refractory_ms, 0)),
        ("source", windows.source_ms),
        ("target", windows.target_ms),
    ):
        axes.axvspan(*span, facecolor=PALE, edgecolor="white", alpha=0.7, linewidth=1.5)
        axes.text(
            sum(span) / 2, 1.02, label, ha="center", size=8, transform=axes.get_xaxis_transform()
        )
    rate_hz = study.histogram * 1000 / np.diff(study.edges_ms)[:, None]
    for chosen, color, _ in groups:
        if chosen.any():
            axes.stairs(rate_hz[:, chosen].mean(axis=1), study.edges_ms, color=color, linewidth=1.3)
    return panels


@as_svg
def draw_links(study: Pulses, course: Course, settings: PulseSettings) -> Panels:
    columns, has_pulses = len(study.featured), study.findings.pulses > 0
    panels = Panels(
        columns,
        1 + has_pulses,
        size_in=(4.1, 1.6),
        margins_in=(0.75, 0.65, 0.2, 0.55),
        gaps_in=(0.7, 0.7),
    )
    tested = np.isin(LAGS_MS, range(settings.first_lag_ms, settings.last_lag_ms + 1))
    for column, (efferent, afferent) in enumerate(study.featured):
        at = course.units.index(efferent), course.units.index(afferent)
        name = " → ".join(short(study.channels[unit], 8) for unit in (afferent, efferent))
        verdict = Verdict(study.findings.verdict[efferent, afferent]).name.lower()
        axes = panels.panel(column, title=f"{name}: {verdict}", xlabel="Lag (ms)")
        axes.set_ylabel("" if column else "Pairs of spikes")
        counts = course.correlograms[at]
        axes.bar(LAGS_MS, counts, 1, color=np.where(tested, VERMILION, PALE))
        axes.plot(LAGS_MS, baseline(counts), color=INK, linewidth=0.8)
        if has_pulses:
            axes = panels.panel(columns + column, xlabel="Pulses")
            axes.set_ylabel("" if column else "Added chance of firing")
            _draw_course(axes, course.stages, at)
    if has_pulses:
        panels.legend(axes)
    return panels


def _draw_course(axes: Axes, stages: list[Findings], at: tuple[int, int]) -> None:
    pulses = [stage.pulses for stage in stages]
    low, high = np.transpose([(stage.iv.low[at], stage.iv.high[at]) for stage in stages])
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.fill_between(pulses, low, high, color=BLUE, alpha=0.18, linewidth=0)
    last = [0.0, 0.2]
    for name, color, style, label in (
        ("iv", BLUE, "-", "Instrument"),
        ("wald", GREEN, ":", "Published Wald"),
        ("cch", VERMILION, "--", "Correlogram"),
    ):
        values = [stage.estimates[name].value[at] for stage in stages]
        axes.plot(pulses, values, style, color=color, label=label)
        last.append(values[-1])
    axes.set(xlim=(0, pulses[-1]), ylim=(np.nanmin(last) - 0.12, np.nanmax(last) + 0.12))
    axes.locator_params("x", nbins=3)


@as_svg
def draw_claims(found: Findings) -> Panels:
    panels = Panels(size_in=(5.0, 2.8), margins_in=(0.75, 0.4, 0.6, 0.55))
    axes = panels.panel(xlabel="Correlogram's transmission probability", ylabel="Instrument")
    axes.axhline(0, color=GREY, linewidth=0.8)
    for verdict, color, label in (
        (Verdict.NONE, PALE, "Neither"),
        (Verdict.UNDECIDED, GREY, "Undecided"),
        (Verdict.REJECTED, VERMILION, "Rejected"),
        (Verdict.SUPPORTED, BLUE, "Supported"),
    ):
        chosen = (found.verdict == verdict) & ~found.weak
        dots(axes, found.cch.value[chosen], found.iv.value[chosen], color, label=label)
    panels.legend(axes)
    return panels
