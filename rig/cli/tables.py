"""What a command prints when it is done."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.table import Table

from protocols.jobs import Predictions
from protocols.screening import POOR_REPEATABILITY, by_fault, left_out, trust_notice
from rig.analysis.results import Condition, Plate, Results
from rig.cli.screen import dose_line, left_line, number, plain, screen
from rig.report.wording import capital
from rig.safety.ledger import dose_left
from rig.safety.limits import Limits

if TYPE_CHECKING:
    from rig.daemon.array import Briefing
    from rig.daemon.rehearsal import Rehearsal

_MOST_ROWS = 12


def print_briefing(briefing: "Briefing", limits: Limits, kind: str) -> None:
    for notice in briefing.notices:
        _say(f"Note: {notice}.", "yellow")
    if briefing.identity:
        _say(f"Array     {briefing.identity}")
        _say(f"Left      {left_line(dose_left(limits, kind, briefing.standing.doses))}")
    for site, why in briefing.standing.barred.items():
        _say(f"Barred    {site}, {why}")


def print_rehearsal(rehearsal: "Rehearsal") -> None:
    _say(
        f"Duration  about {rehearsal.duration_s / 60:.1f} min, not counting waits for the operator"
    )
    for stimulus, count in rehearsal.trains.items():
        _say(f"Trains    {count} of {stimulus}")
    _say(f"Sites     {rehearsal.sites}, with {rehearsal.shams} sham trials")
    if rehearsal.loads:
        _say(
            f"Loads     {rehearsal.loads}, pausing for about {rehearsal.loading_s:.0f} s in all, "
            "which the duration includes"
        )
    for dose in rehearsal.dose:
        _say(f"Dose      {dose_line(dose)}")
    if not rehearsal.dose:
        _say("Dose      none")
    for warning in rehearsal.warnings:
        _say(f"Warning: {warning}.", "bold yellow")
    _say("The protocol is within the rig's limits.", "green")


def print_results(results: Results, folder: Path) -> None:
    screen.print()
    if results.plate:
        screen.print(_wells_table(results.plate, results.settings.estimator.name))
    elif results.forecast:
        _print_rest(results, results.forecast)
    if results.sites:
        screen.print(_effects_table(results))
        _say(
            "KS: mean change in firing over the other channels, beside what chance gives. "
            "Respond: channels at p ≤ 0.05. r: predicted against measured; "
            "partial r: the same, given distance.",
            "dim",
        )
    if results.levels:
        screen.print(_levels_table(results.levels))
    if any(score.sites for score in results.predictors.values()):
        screen.print(_predictors_table(results))
    for study in results.studies.values():
        for line in study.lines():
            _say(line)
    shown = results.notices
    if results.plate:  # its wells' own notices come last, and may be hundreds
        shown = shown[: len(results.recording.notices) + len(results.warnings) + _MOST_ROWS]
    for notice in shown:
        _say(f"Note: {notice}.", "yellow")
    if more := len(results.notices) - len(shown):
        _say(f"The report has {more} more notes on single wells.", "yellow")
    if session := results.session:
        if session.conclusion:
            _say(session.conclusion.text, "bold")
        for dose in session.dose:
            if dose["session"]:
                _say(f"Dose: {dose_line(dose)}.")
                if session.array:
                    _say(f"Left for {session.array}: {left_line(dose)}.")
        if session.status != "complete":
            _say(f"The session was cut short: {session.reason}.", "yellow")
    _say(f"Report: {folder / 'report.html'}", "bold")


def _print_rest(results: Results, predictions: Predictions) -> None:
    channels, scores = results.channels, predictions.chosen.site_score
    best = ", ".join(f"{channels[i]} ({scores[i]:.3f})" for i in predictions.ranking()[:6])
    _say(
        f"Best sites by {predictions.estimator}, from {predictions.observed_s:.0f} s of rest:",
        "bold",
    )
    _say(f"  {best or 'none could be ranked'}")
    if (trust := predictions.repeatability) and best:
        is_sound = trust.rho >= POOR_REPEATABILITY
        _say(f"  {capital(trust_notice(trust, channels))}.", "" if is_sound else "yellow")
    for fault, names in by_fault(results.excluded, channels).items():
        more = f" and {len(names) - 12} more, named in summary.json" if len(names) > 12 else ""
        _say(f"{capital(left_out(fault))}: {', '.join(names[:12])}{more}")


def _wells_table(plate: Plate, estimator: str) -> Table:
    headers = "well", "channels", "significant", "repeatability", "best sites"
    table = _table(f"Each well by itself, by {estimator} at rest", *headers)
    for name, well in plate.wells.items():
        if found := well.predictions:
            share, trust = plate.significant_within[name], found.repeatability
            table.add_row(
                plain(name),
                f"{well.usable.sum()} of {len(well.channels)}",
                f"{share:.0%}" if math.isfinite(share) else "–",
                number(trust.rho if trust else math.nan),
                plain(", ".join(well.channels[index] for index in found.ranking()[:3]) or "–"),
            )
    if math.isfinite(across := plate.significant_across):
        table.caption = f"Between wells {across:.0%} of links are significant; chance gives 5%."
    return table


def _effects_table(results: Results) -> Table:
    headers = "site", "role", "trials", "KS", "chance", "p", "respond", "r", "partial r"
    table = _table("Effects", *headers)
    rows = [*results.sites[:_MOST_ROWS], *([results.shams] if results.shams else [])]
    for each in rows:
        table.add_row(
            plain(each.site or each.well or ("–" if each.role == "sham" else "unknown")),
            plain(each.role),
            *_effect_cells(each),
            number(each.score.r),
            number(each.score.r_partial),
        )
    if len(results.sites) > _MOST_ROWS:
        table.caption = f"and {len(results.sites) - _MOST_ROWS} more sites in the report"
    return table


def _levels_table(levels: list[Condition]) -> Table:
    table = _table(
        "Dose and response", "site", "stimulus", "trials", "KS", "chance", "p", "respond"
    )
    for each in levels:
        strength = str(each.stimulus).partition(",")[0]
        table.add_row(plain(each.site or "unknown"), strength, *_effect_cells(each))
    return table


def _effect_cells(condition: Condition) -> list[str]:
    overall = condition.overall
    return [
        str(condition.effect.trials),
        *(number(value, 3) for value in (overall.mean_ks, overall.null_ks, overall.p_value)),
        str(len(condition.responders)),
    ]


def _predictors_table(results: Results) -> Table:
    headers = "predictor", "r", "95 % interval", "ranking ρ", "95 % interval"
    table = _table("Predictors: where effects land (r), and which site is best (ρ)", *headers)
    for name, score in results.predictors.items():
        table.add_row(
            name,
            number(score.r),
            " to ".join(map(number, score.r_interval)).replace("– to –", "–"),
            number(score.rank_rho),
            " to ".join(map(number, score.rank_rho_interval)).replace("– to –", "–"),
            style="bold" if name == results.settings.estimator.name else None,
        )
    return table


def _table(title: str, first: str, *others: str) -> Table:
    screen.print()
    table = Table(first, title=title, box=box.SIMPLE_HEAD, title_justify="left", show_edge=False)
    table.title_style = "bold"
    for header in others:
        table.add_column(header, justify="right")
    return table


def _say(text: str, style: str = "") -> None:
    screen.print(plain(text, style), soft_wrap=True)
