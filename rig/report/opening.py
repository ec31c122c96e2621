"""The answer in words, with which the report opens."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimators.repeatability import Repeatability
from protocols.screening import POOR_REPEATABILITY
from rig.analysis.results import Condition, Results
from rig.report import findings
from rig.report.cautions import cautions
from rig.report.content import KeyFigure, Opening
from rig.report.findings import Best, site_name, strength
from rig.report.parts import ReportPart
from rig.report.wording import (
    capital,
    counted,
    duration,
    fine,
    fine_interval,
    interval,
    listed,
    number,
    p_equals,
    percent,
    short,
    significant,
)


def opening(results: Results, parts: Sequence[ReportPart] = ()) -> Opening:
    """The first answer that applies, led by any conclusion of the protocol's own."""
    answers = *(part.opening for part in parts), _from_trials, _from_withheld
    found = next(filter(None, (give(results) for give in answers)), None) or _from_rest(results)
    conclusion = results.session and results.session.conclusion
    paragraphs = list(filter(None, [conclusion.text if conclusion else "", *found.paragraphs]))
    return replace(
        found, paragraphs=paragraphs, cautions=[*cautions(results, parts), *found.cautions]
    )


def _from_rest(results: Results) -> Opening:
    predictions, channels = results.predictions, results.channels
    stimulated = any(not each.sham for each in results.recording.stimulations)
    untested = "No trial was scored" if stimulated else "Nothing was stimulated"
    if predictions is None or not (ranking := predictions.ranking()):
        return Opening("No site could be ranked", [f"The data gave no prediction. {untested}."])
    first, name = ranking[0], findings.chosen_predictor(results)
    score = significant(predictions.chosen.site_score[first])
    words = f"From {findings.basis(results)}, {name} ranks site {channels[first]} first of "
    words += f"{len(ranking):,}, with a score of {score}"
    if runners_up := [channels[index] for index in ranking[1:4]]:
        words += f", ahead of {listed(runners_up)}"
    key_figures = [
        KeyFigure("Ranked first", short(channels[first]), f"of {counted(len(ranking), 'site')}"),
        KeyFigure("Its score", score, f"mean {name} to the others"),
        KeyFigure("Data", duration(predictions.observed_s), "used for the ranking"),
    ]
    if math.isfinite(share := findings.significant_share(results)):
        key_figures.append(KeyFigure("Significant links", percent(share), "5 % by chance"))
    if not findings.is_from_rest(results):
        return Opening(f"Site {channels[first]} ranks first by {name}", [f"{words}."], key_figures)
    headline = f"Site {channels[first]} ranks first at rest, but is untested"
    if trust := predictions.repeatability:
        headline = _doubtful_headline(trust, channels) or headline
        words += f". {_how_far_it_holds(trust, channels, first)}"
        key_figures[1] = KeyFigure("Repeatability", number(trust.rho), "1 if another rest agrees")
        if len(trust.leaders) != 1:
            key_figures[0] = KeyFigure("Highest score", short(channels[first]), "no clear first")
    untested += ", so this is a prediction and not a measured effect."
    return Opening(headline, [f"{words}. {untested}"], key_figures)


def _doubtful_headline(trust: Repeatability, channels: Sequence[str]) -> str | None:
    if math.isnan(trust.rho):
        return "The rest is too short to tell which site is first"
    if len(trust.leaders) == 1:
        return None
    if trust.rho < POOR_REPEATABILITY:
        return "The sites cannot be told apart: the ranking does not repeat within this rest"
    if len(trust.leaders) <= 3:
        names = listed([short(channels[index]) for index in trust.leaders])
        return f"Sites {names} lead at rest, and cannot be told apart"
    return f"The first {len(trust.leaders):,} sites at rest cannot be told apart"


def _how_far_it_holds(trust: Repeatability, channels: Sequence[str], first: int) -> str:
    if math.isnan(trust.rho):
        return "The rest cannot be cut into parts, so nothing shows whether that order would repeat"
    words = f"Another rest of this length should agree with the ranking at ρ = {number(trust.rho)}"
    if len(trust.leaders) == 1:
        return f"{words}, and this site stands out"
    return (
        f"{words}. Its own rank may be as low as {trust.worst_rank[first]:,.0f}, and the best "
        f"site is likely to be among {listed([channels[index] for index in trust.leaders])}"
    )


def _from_withheld(results: Results) -> Opening | None:
    if findings.scored_sites(results) or not any(each.is_withheld for each in results.sites):
        return None
    words = (
        "On most channels the stimulus artefact covers over half of the time in which an effect "
        "is sought, so none is given. That is no evidence for or against a response. Shorten the "
        "artefact (a weaker train, the amplifier's fast settle), or check the stimulator's timing."
    )
    return Opening(
        "The stimulus artefact hides any effect", [words, *_from_rest(results).paragraphs]
    )


def _from_trials(results: Results) -> Opening | None:
    best = findings.best_site(results)
    if best is None:
        return None
    site = best.condition
    levels = [each for each in results.levels if each.site == site.site]
    effect = _effect(results, site, bool(levels))
    if findings.confirmation(results):
        effect = f"The charts use a second measure, over the whole array. {effect}"
    else:
        effect = f"{effect} {_certainty(results, best)}"
    paragraphs = [effect, _prediction(results, site)]
    return Opening(_headline(results, best, levels), paragraphs, _key_figures(results, best))


def _headline(results: Results, best: Best, levels: list[Condition]) -> str:
    site, details = site_name(best.condition), findings.conclusion_details(results)
    if "winner" in details:
        winner = details["winner"]
        return f"Site {winner} won the search" if winner else "The search confirmed no site"
    if math.isnan(best.p_value):
        return f"The effect of {site} was measured, but not tested against chance"
    if not best.beats_chance:
        if findings.has_too_few_swaps(results, best):
            return f"{capital(site)} led, but there were too few permutations to test it"
        if findings.local_responses(results):
            return "Some channels responded, but no effect beat chance over the whole array"
        if all(each.effect.trials < findings.FEW_TRIALS for each in results.sites):
            return "There were too few trials to show an effect"
        if best.condition.overall.p_value <= findings.ALPHA:
            return f"{capital(site)} led, but no site is shown to beat chance"
        return "No site beat chance" if best.rivals > 1 else "The stimulation did not beat chance"
    if best.rivals > 1:
        largest = best.condition is findings.scored_sites(results)[0]
        degree = "largest" if largest else "largest significant"
        return f"{capital(site)} had the {degree} effect of the {best.rivals} sites tested"
    if (threshold := findings.threshold_level(levels)) and threshold.stimulus:
        if threshold is levels[0]:
            return f"{capital(site)} had an effect even at {strength(threshold)}, the weakest tried"
        return f"{capital(site)} had an effect from {strength(threshold)} upwards"
    if best.condition.site is None:
        return "The stimulation changed firing beyond chance"
    return f"Stimulating {site} changed firing beyond chance"


def _effect(results: Results, site: Condition, has_levels: bool) -> str:
    overall = site.overall
    trials = counted(overall.trials, "confirming trial" if site.role == "confirm" else "trial")
    trials += f" of {strength(site)}" if has_levels else ""
    against = "after shams" if site.judged_against_shams else "before it"
    words = f"Over {trials} at {site_name(site)}, firing after the stimulus differed from firing "
    words += f"{against} by a mean KS distance of {fine(overall.mean_ks)}"
    if math.isfinite(overall.interval[0]):
        words += f" (95\u00a0% interval {fine_interval(overall.interval)})"
    if math.isnan(overall.p_value):
        return f"{words}."
    judged = int(np.isfinite(findings.measured(results, site)).sum())
    return (
        f"{words}, where chance gives {fine(overall.null_ks)}. Of {counted(judged, 'channel')}, "
        f"{len(site.responders)} responded; about {findings.ALPHA * judged:.0f} would by chance."
    )


def _certainty(results: Results, best: Best) -> str:
    p_value = best.condition.overall.p_value
    if math.isnan(p_value):
        return "KS is above zero even by chance, and the test was switched off (effects.swaps)."
    evidence = p_equals(p_value)
    if best.rivals > 1:
        evidence += f", or {p_equals(best.p_value)} allowing for the {best.rivals} sites tested"
    if best.beats_chance:
        return f"The overall effect is unlikely to be chance ({evidence})."
    words = f"The overall effect may be chance ({evidence})."
    if local := findings.local_responses(results):
        words += (
            f" A mean can hide a local effect, though: {counted(local, 'response')} of single "
            "channels passed a false-discovery rate of 5\u00a0%."
        )
    return words


def _prediction(results: Results, site: Condition) -> str:
    name = findings.chosen_predictor(results)
    score, ranks = site.score, findings.resting_ranks(results)
    if results.predictions is None:
        return "The rest gave no prediction to score."
    if results.forecast is None:
        return f"{capital(name)} is from {findings.basis(results)}, so it is not scored on them."
    if site.channel_index is None:
        why = "is not known" if site.site is None else "is not a recorded channel"
        return f"The stimulated site {why}, so there is no prediction to score."
    if site.site not in ranks or math.isnan(score.r):
        return f"The rest gave no prediction for {site_name(site)} that can be scored."
    words = f"From rest, {name} ranked this site number {ranks[site.site]} of {len(ranks):,}. "
    if findings.is_all_chance(results):
        return f"{words}With no clear effect to predict, its r of {number(score.r)} says little."
    words += f"Its map of the effect was {_how_good(score.r)}: r = {number(score.r)} over channels"
    if math.isfinite(score.r_partial):
        words += f", or {number(score.r_partial)} with distance taken out"
    words += "."
    if score.attainable_r > max(score.r, 0):
        words += f" Noise in the trials would hold a perfect predictor to {score.attainable_r:.2f}."
    overall = results.predictors.get(results.predictions.estimator)
    if overall and overall.sites > 1:
        words += (
            f" Over {overall.sites} sites the mean r is {number(overall.r)} "
            f"(95\u00a0% interval {interval(overall.r_interval)})."
        )
    return words


def _how_good(r: float) -> str:
    grades = ((0.7, "good"), (0.4, "fair"), (0.2, "weak"))
    return next((grade for least, grade in grades if r >= least), "poor")


def _key_figures(results: Results, best: Best) -> list[KeyFigure]:
    site, ranks = best.condition, findings.resting_ranks(results)
    confirmation = findings.confirmation(results)
    overall, figures = confirmation or site.overall, []
    p_value = confirmation.p_value if confirmation else best.p_value
    if site.site is not None:
        won = findings.conclusion_details(results).get("winner", best.beats_chance)
        label = "Site" if len(results.sites) == 1 else "Best site" if won else "Leading site"
        rank = f"ranked {ranks[site.site]} of {len(ranks):,} at rest" if site.site in ranks else ""
        figures.append(KeyFigure(label, short(site.site), rank))
    chance = f"{fine(overall.null_ks)} by chance" if math.isfinite(overall.null_ks) else ""
    figures.append(KeyFigure("Effect (mean KS)", fine(overall.mean_ks), chance))
    if math.isfinite(p_value):
        basis = counted(overall.trials, "fresh trial" if confirmation else "trial")
        basis += f", allowing for {best.rivals} sites" if best.rivals > 1 else ""
        figures.append(
            KeyFigure(f"Against {'shams' if confirmation else 'chance'}", p_equals(p_value), basis)
        )
    if math.isfinite(site.score.r):
        by = f"by {findings.chosen_predictor(results)}, from rest"
        figures.append(KeyFigure("Prediction", f"r = {number(site.score.r)}", by))
    return figures
