"""Effect against the strength of the stimulus."""

import numpy as np

from protocols.stimuli import STRENGTH_UNITS
from rig.analysis.results import Condition, Results
from rig.report import findings
from rig.report.array_map import ArrayMap, draw_maps
from rig.report.content import Block, Column, Figure, Section, Table
from rig.report.drawing import BLUE, GREY, INK, Panels, as_svg, dots
from rig.report.sections.effects import EFFECT_COLUMNS, effect_row
from rig.report.sections.maps import measured_row
from rig.report.wording import capital


def dose_response(results: Results) -> Section | None:
    if not results.levels:
        return None
    blocks: list[Block] = []
    for site in results.sites:
        levels = [each for each in results.levels if each.site == site.site and each.stimulus]
        if len(levels) > 1:
            blocks = [_threshold(levels), _curve(results, levels), _maps(results, levels)]
            break
    table = Table(
        "dose-response",
        "Each level",
        [effect_row(each) for each in results.levels],
        [Column("site", "Site"), Column("stimulus", "Stimulus"), *EFFECT_COLUMNS],
        "The sections below use each site's strongest level.",
        most_rows=50,
    )
    return Section("Dose and response", [*blocks, table])


def _threshold(levels: list[Condition]) -> str:
    site, threshold = capital(findings.site_name(levels[0])), findings.threshold_level(levels)
    if np.isnan(levels[-1].overall.p_value):
        return f"{site} was not tested against chance at its strongest level."
    if threshold is None:
        return f"{site} did not beat chance at its strongest level, so it has no threshold."
    words = f"{site} beat chance at {findings.strength(threshold)} and at every stronger level."
    if threshold is levels[0]:
        return f"{words} That was the weakest tried, so the threshold may be lower."
    return f"{words} More trials might show an effect at a weaker one."


def _curve(results: Results, levels: list[Condition]) -> Figure:
    caption = "Left: mean KS with its 95 % interval. Right: channels with p ≤ 0.05, uncorrected."
    # Shams show the trigger's bias, not an effect of no stimulus, where levels are judged by them.
    shams = None if levels[0].judged_against_shams else results.shams
    judged = int(findings.efferents(results, levels[0].channel_index).sum())
    svg = _draw(levels, shams, judged)
    return Figure("dose-response", "Effect against strength", caption, svg)


def _maps(results: Results, levels: list[Condition]) -> Figure:
    spread = np.linspace(0, len(levels) - 1, findings.MOST_FEATURED).round().astype(int)
    shown = [levels[index] for index in np.unique(spread)]
    array = ArrayMap(len(results.channels), results.recording.positions_um)
    columns = [(findings.strength(each), each.channel_index) for each in shown]
    svg = draw_maps(array, columns, [measured_row(results, shown)])
    caption = f"A star marks the site, and dots mark p ≤ 0.05. {array.description}"
    return Figure("dose-maps", "How the effect spreads", caption, svg)


@as_svg
def _draw(levels: list[Condition], shams: Condition | None, judged: int) -> Panels:
    stimuli = [each.stimulus for each in levels if each.stimulus]
    x, overall = [each.strength for each in stimuli], [each.overall for each in levels]
    label = f"Strength ({STRENGTH_UNITS[stimuli[0].kind]})"
    panels = Panels(2, size_in=(4.2, 2.2), margins_in=(0.8, 0.4, 0.2, 0.55))
    effect = panels.panel(0, xlabel=label, ylabel="Mean KS")
    effect.plot(x, [each.mean_ks for each in overall], "o-", color=BLUE, label="Measured")
    effect.vlines(x, *np.transpose([each.interval for each in overall]), color=BLUE, linewidth=1)
    effect.plot(x, [each.null_ks for each in overall], "--", color=GREY, label="By chance")
    spread = panels.panel(1, xlabel=label, ylabel=f"Responding channels, of {judged}")
    spread.plot(x, [len(each.responders) for each in levels], "o-", color=BLUE)
    spread.plot(x, [findings.ALPHA * judged] * len(x), "--", color=GREY)
    if shams:
        dots(effect, 0, shams.overall.mean_ks, INK, "s", label="Shams")
        effect.vlines(0, *shams.overall.interval, color=INK, linewidth=1)
        dots(spread, 0, len(shams.responders), INK, "s", clip_on=False)
    for axes in (effect, spread):
        axes.set_ylim(0, None)
    panels.legend(effect)
    return panels
