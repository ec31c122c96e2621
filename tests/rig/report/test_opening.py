from dataclasses import replace

import numpy as np
import pytest

from estimators.scores import PredictorScore
from protocols.requests import Conclude
from rig.analysis.results import Results
from rig.analysis.scoring import score
from rig.report import findings
from rig.report.opening import opening
from tests.rig.report.experiments import (
    analysed,
    as_session,
    grid,
    recording,
    settings,
    sham,
    train,
)

THREE_SITES = [train("3"), train("0"), train("9", role="control"), sham()]


def said(results):
    found = opening(results)
    return " | ".join([found.headline, *found.paragraphs, *found.cautions]).replace("\u00a0", " ")


def unpredicted(recording, swaps=199):
    chosen = settings(swaps=swaps)
    return score(Results("source", chosen, recording, recording.spikes.observed, None, False))


def with_p_values(conditions, p_values):
    return [
        replace(each, overall=replace(each.overall, p_value=p))
        for each, p in zip(conditions, p_values, strict=True)
    ]


@pytest.fixture(scope="module")
def results():
    return analysed(recording(THREE_SITES, positions_um=grid()))


def test_it_names_the_planted_site_with_its_effect_prediction_and_corrected_p(results):
    words, best = said(results), results.sites[0]
    assert words.startswith("Site 0 had the largest effect of the 3 sites tested")
    assert f"mean KS distance of {best.overall.mean_ks:.3f}" in words
    assert f"was good: r = {best.score.r:.2f}" in words
    assert "p = 0.005, or p = 0.015 allowing for the 3 sites" in words
    assert "picked after the fact from 3 sites" in words


def test_each_caution_appears_only_when_it_is_true(results):
    sound = said(as_session(results))
    for caution, doubtful in {
        "computed after the trials": results,
        "The rig was simulated": as_session(results, simulated=True),
        "cut short (stopped): it woke.": as_session(results, status="stopped", reason="it woke"),
        "The shams changed firing too": analysed(recording(THREE_SITES, gain=lambda _: 3)),
        "no better than the low-ranked controls": analysed(
            recording([train("3"), train("0", role="control")])
        ),
        "can reach significance": analysed(recording(THREE_SITES), swaps=19),
        "rests on only 4 trials": analysed(recording(THREE_SITES, repeats=4)),
    }.items():
        assert caution in said(doubtful)
        assert caution not in sound


@pytest.mark.parametrize(("baseline_r", "lost"), [(0.8, True), (0.4, False)])
def test_it_says_when_fcf_lost_to_a_baseline(results, baseline_r, lost):
    unknown = (np.nan, np.nan)
    scores = {"fcf": 0.5, "fcf-lagged": 0.9, "distance": baseline_r}
    predictors = {name: PredictorScore(r, unknown, 0.2, unknown, 3) for name, r in scores.items()}
    words = said(replace(results, predictors=predictors))
    assert ("FCF lost" in words) == lost
    assert ("to distance at predicting effects (r = 0.50 against 0.80)" in words) == lost


def test_stimulation_that_does_nothing_seldom_gets_a_winner():
    runs = [
        unpredicted(recording(THREE_SITES[:3], repeats=10, gain=lambda _: 0, seed=seed))
        for seed in range(100)
    ]
    headlines = [opening(each).headline for each in runs]
    assert sum("largest" in each for each in headlines) <= 9  # 5 %, and its binomial scatter
    assert headlines.count("No site beat chance") >= 75


def test_a_site_that_beats_chance_is_preferred_to_a_larger_one_that_does_not(results):
    sites = with_p_values(results.sites, [0.04, 0.005, 0.5])
    assert said(replace(results, sites=sites)).startswith(
        f"Site {sites[1].site} had the largest significant effect"
    )


def test_a_local_effect_is_not_reported_as_nothing(results):
    diluted = replace(results, sites=with_p_values(results.sites, [0.3] * 3))
    assert said(diluted).startswith("Some channels responded, but no effect beat chance")


def test_a_test_that_could_not_succeed_is_not_reported_as_no_effect():
    words = said(unpredicted(recording(THREE_SITES), swaps=19))
    assert words.startswith("Site 0 led, but there were too few permutations to test it")


def test_two_trials_are_not_reported_as_no_effect():
    assert said(unpredicted(recording(THREE_SITES, repeats=2))).startswith("There were too few")


def test_without_a_test_nothing_is_claimed():
    words = said(unpredicted(recording(THREE_SITES), swaps=0))
    assert words.startswith("The effect of site 0 was measured, but not tested against chance")


def test_the_threshold_needs_every_stronger_level_to_beat_chance():
    trials = [train("0", amplitude_ua) for amplitude_ua in (2, 4, 8, 16)]
    results = analysed(recording(trials, repeats=10))
    for p_values, expected in {
        (0.01, 0.3, 0.01, 0.01): "Site 0 had an effect from 8 µA upwards",
        (0.01, 0.01, 0.01, 0.01): "Site 0 had an effect even at 2 µA, the weakest tried",
    }.items():
        levels = with_p_values(results.levels, p_values)
        assert said(replace(results, levels=levels)).startswith(expected)
    assert findings.threshold_level(with_p_values(results.levels, [0.01] * 3 + [0.2])) is None


@pytest.mark.parametrize(
    ("winner", "headline"), [("0", "Site 0 won the search"), (None, "The search confirmed no site")]
)
def test_a_protocols_conclusion_leads_and_is_not_overruled(winner, headline):
    trials = [train("0", role="search"), train("3", role="search"), train("0", role="confirm")]
    conclusion = Conclude(text="Its own words.", details={"winner": winner, "leader": "0"})
    words = said(as_session(analysed(recording(trials)), conclusion=conclusion))
    assert words.startswith(f"{headline} | Its own words. | Over 20 confirming trials")
    assert "after the fact" not in words


def test_a_failed_confirmation_is_not_contradicted_by_another_test():
    effect = {
        "mean_ks": 0.1,
        "interval": [None, None],
        "null_ks": 0.09,
        "p_value": 0.3,
        "trials": 9,
    }
    conclusion = Conclude(text="No winner.", details={"winner": None, "effect": effect})
    results = as_session(analysed(recording([train("0", role="confirm")])), conclusion=conclusion)
    assert results.sites[0].overall.p_value < 0.01
    assert "unlikely to be chance" not in said(results)
    shown = {each.label: each.value for each in opening(results).key_figures}
    assert shown["Against shams"].endswith("0.30")


@pytest.mark.parametrize(
    ("site", "why"), [(None, "is not known"), ("fibre", "is not a recorded channel")]
)
def test_a_site_off_the_array_has_no_prediction(site, why):
    words = said(analysed(recording([train(site)], gain=lambda _: 3)))
    assert f"The stimulated site {why}, so there is no prediction to score" in words


def test_rest_alone_is_called_a_prediction():
    results = analysed(recording())
    first = results.channels[results.predictions.ranking()[0]]
    assert f"ranks site {first} first" in said(results)
    assert "this is a prediction and not a measured effect" in said(results)
    assert "Nothing was stimulated" in said(results)


def test_trials_that_were_not_scored_are_not_denied(results):
    assert "No trial was scored" in said(replace(results, sites=[], shams=None))
