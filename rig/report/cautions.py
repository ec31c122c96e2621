"""What a reader must know before believing the answer."""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean

import numpy as np

from protocols.screening import MOSTLY_RATE, POOR_REPEATABILITY
from rig.analysis.results import Results
from rig.report import findings
from rig.report.findings import ALPHA, Best, predictor_name, site_name
from rig.report.parts import ReportPart
from rig.report.sections.tissue import tissue_cautions
from rig.report.wording import capital, counted, fine, number, p_equals, percent, sentence

_MOST_NOTICES = 3


def cautions(results: Results, parts: Sequence[ReportPart]) -> list[str]:
    found = [*_of_the_session(results), *_of_the_rest(results)]
    found += [text for part in parts for text in part.cautions(results)]
    if best := findings.best_site(results):
        found += [*_of_the_choice(results, best), *_of_the_shams(results, best)]
        if not findings.is_all_chance(results):
            found += [*_of_the_controls(results), *_of_the_predictors(results)]
    found += map(sentence, results.warnings)
    others = [each for each in results.notices if each not in results.warnings]
    if len(others) > _MOST_NOTICES:
        more = " more" if results.warnings else ""
        return [*found, f"There are {len(others)}{more} notices under Data quality."]
    return [*found, *map(sentence, others)]


def _of_the_session(results: Results) -> Iterator[str]:
    if session := results.session:
        if session.header.device.simulated:
            yield "The rig was simulated: these results describe a model, not living tissue."
        if session.status != "complete":
            yield sentence(f"The session was cut short ({session.status}): {session.reason}")
        yield from tissue_cautions(session)
    if findings.predicted_sites(results) and not results.predicted_first:
        yield (
            "The predictions were computed after the trials, from the time clear of stimulation. "
            "They were not stored beforehand."
        )


def _of_the_rest(results: Results) -> Iterator[str]:
    predictions = results.predictions
    if not (predictions and findings.is_from_rest(results) and (ranking := predictions.ranking())):
        return
    if len(ranking) < 0.75 * len(results.channels):
        yield f"Only {len(ranking):,} of the {len(results.channels):,} channels could be ranked."
    if trust := predictions.repeatability:
        if trust.rho < POOR_REPEATABILITY:
            what = "Below its first site, the" if len(trust.leaders) == 1 else "The"
            yield (
                f"{what} ranking does not repeat over parts of the rest (ρ = {number(trust.rho)}), "
                "so it is mostly chance. Record a longer rest, or let trials choose the site."
            )
        if abs(trust.rate_rho) >= MOSTLY_RATE:
            first = "fastest" if trust.rate_rho > 0 else "slowest"
            yield (
                f"The ranking mostly follows firing rate (ρ = {number(trust.rate_rho)}): it puts "
                f"the {first} channels first, and they need not have the most influence."
            )
    _, p_value = findings.predicted(results, ranking[0])
    if np.isfinite(p_value).any() and not (p_value <= ALPHA).any():
        yield f"Site {results.channels[ranking[0]]} ranks first, but has no significant link."
    share = findings.significant_share(results)
    if share <= 1.5 * ALPHA:
        yield (
            f"The links hardly beat chance: {percent(share)} of pairs are significant, "
            "where chance gives 5 %. The ranking may be noise."
        )


def _of_the_choice(results: Results, best: Best) -> Iterator[str]:
    site, swaps = best.condition, results.settings.effects.swaps
    if best.rivals > 1:
        yield (
            f"{capital(site_name(site))} was picked after the fact from {best.rivals} sites, "
            f"so its effect is likely to be overstated.{_near_ties(results, best)}"
        )
    if findings.has_too_few_swaps(results, best):
        yield (
            f"With {counted(swaps, 'permutation')}, no effect among "
            f"{counted(best.rivals, 'site')} can reach significance. Analyse again with "
            f"effects.swaps of at least {math.ceil(best.rivals / ALPHA)}."
        )
    if site.effect.trials < findings.FEW_TRIALS:
        yield f"The effect rests on only {counted(site.effect.trials, 'trial')}."


def _near_ties(results: Results, best: Best) -> str:
    chosen = best.condition.overall
    low = chosen.interval[0] - chosen.null_ks
    close = sum(
        each is not best.condition and each.overall.interval[1] - each.overall.null_ks >= low
        for each in results.sites
    )
    return f" Its interval overlaps that of {counted(close, 'other site')}." if close else ""


def _of_the_shams(results: Results, best: Best) -> Iterator[str]:
    site, shams = best.condition, results.shams
    if site.judged_against_shams:
        yield (
            "Trials waited for a state of the network, which biases before against after. "
            "Effects are therefore judged against shams that waited likewise."
        )
        return
    if shams and shams.overall.p_value <= ALPHA:
        yield (
            f"The shams changed firing too ({p_equals(shams.overall.p_value)}), so something "
            "other than the stimulus may be locked to the trials."
        )
    if best.beats_chance and site.versus_shams and site.versus_shams.p_value > ALPHA:
        yield (
            f"{capital(site_name(site))} did not differ from the shams "
            f"({p_equals(site.versus_shams.p_value)})."
        )


def _of_the_controls(results: Results) -> Iterator[str]:
    top, control = (
        [each.overall.mean_ks for each in findings.well_tested_sites(results) if each.role == role]
        for role in ("top", "control")
    )
    if top and control and fmean(top) <= fmean(control):
        yield (
            "The top-ranked sites did no better than the low-ranked controls "
            f"(mean KS {fine(fmean(top))} against {fine(fmean(control))})."
        )


def _of_the_predictors(results: Results) -> Iterator[str]:
    """Where FCF, or the predictor that ranked in its place, lost to a simple one."""
    contests = (("r", "r", "predicting effects"), ("rank_rho", "ρ", "ranking sites"))
    for name in dict.fromkeys(["fcf", results.settings.estimator.name]):
        losses = []
        for key, symbol, task in contests:
            values = {each: getattr(score, key) for each, score in results.predictors.items()}
            own = values.get(name, math.nan)
            better = [e for e in values if not e.startswith("fcf") and values[e] > own + 0.01]
            if winner := max(better, key=values.__getitem__, default=None):
                losses.append(
                    f"to {predictor_name(winner)} at {task} "
                    f"({symbol}\u00a0=\u00a0{number(own)} against {number(values[winner])})"
                )
        if losses:
            yield f"{capital(predictor_name(name))} lost {', and '.join(losses)}."
