import json
from collections import Counter

import numpy as np
import pytest
from pydantic import ValidationError

from estimators.effects import Windows
from estimators.screening import Artefact, Rules, Screening
from protocols.find_site import FindSite, FindSiteSettings
from protocols.requests import (
    Answer,
    Conclude,
    Event,
    Job,
    Note,
    Outcome,
    Preparation,
    Prepare,
    Trial,
    Wait,
    Waited,
)
from protocols.search.counting import ReviewTrials
from protocols.strict import ProtocolError
from rig.wire.messages import COMPLIANCE
from tests.estimators.synthetic_spikes import slow_noise, spikes_from_counts

CHANNELS = tuple("abcdefgh")
TRAIN_UC = 0.072


def settings(seed=0, **search):
    return FindSiteSettings.model_validate(
        {
            "seed": seed,
            "rest": {"duration_s": 40, "refresh_s": 40},
            "estimator": {"name": "projection", "compare": ["correlation"]},
            "stimulus": {"kind": "biphasic", "amplitude_ua": 15},
            "timing": {"period_s": 0.7, "jitter_s": 0.1},
            "search": {"max_trains": 150, "confirm_trials": 16} | search,
        }
    )


class Dish:
    """Answers a protocol. Site a drives e to h, b drives only e and f but harder, c drives d."""

    def __init__(self, seed=0, responsive=True, mishap=lambda trial, dish: None, **limits):
        self.rng = np.random.default_rng(seed)
        self.counts = self.rng.poisson(0.3 * np.exp(0.3 * slow_noise(self.rng, (20_000, 8), 0.9)))
        self.drive = {"a": [0, 0, 0, 0, 4, 4, 4, 4], "b": [0, 0, 0, 0, 6, 6, 0, 0]}
        self.drive = self.drive | {"c": [0, 0, 0, 4, 0, 0, 0, 0]} if responsive else {}
        self.preparation = Preparation(CHANNELS, None, 1000.0, CHANNELS, lockstep=True, **limits)
        self.mishap, self.now, self.lost, self.rounds = mishap, 0, [], []
        self.asked, self.trains, self.notes = [], Counter(), []

    def run(self, settings):
        steps, event = FindSite(settings, self.preparation).run(), None
        while not isinstance(request := steps.send(event), Conclude):
            answer = self.answer(request)
            event = Event(self.now, answer)
        json.dumps(request.details, allow_nan=False)
        self.text = request.text
        return request.details

    def answer(self, request):
        match request:
            case Wait():
                self.now = max(self.now, request.until_tick)
                return Waited()
            case Job():
                first = max(min(start for start, _ in request.spans()) // 10, 0)
                spikes = spikes_from_counts(self.counts[first : self.now // 10], 10, first * 10)
                return request.run(spikes.without(self.lost), self.preparation)
            case Trial():
                self.asked.append((request.site, request.role))
                return self.mishap(request, self) or self.deliver(request)
            case Prepare():
                self.rounds.append([site for site, _ in request.trains])
            case Note(warning=True):
                self.notes.append(request.text)
        return Answer()

    def deliver(self, trial):
        onset = max(trial.onset_tick, self.now)
        self.now = onset + 120
        if trial.site:
            self.trains[trial.site] += 1
            extra = self.rng.poisson(np.array(self.drive.get(trial.site, [0] * 8)) / 10, (25, 8))
            self.counts[self.now // 10 :][:25] += extra
        status = "delivered" if trial.site else "sham"
        return Outcome(status=status, onset_tick=onset, offset_tick=self.now)


def refusal(limit):
    return Outcome(status="refused", limit=limit, reason="no")


@pytest.mark.parametrize(
    ("objective", "winner"),
    [
        ({}, "a"),
        ({"targets": ["d"]}, "c"),
        ({"targets": ["e", "f", "g"], "spared": ["h"]}, "b"),
        ({"sites": ["c", "d", "e"]}, "c"),
    ],
)
def test_each_objective_finds_its_own_site(objective, winner):
    dish = Dish()
    found = dish.run(settings(**objective))
    assert found["winner"] == winner
    assert found["trains"] == dish.trains.total() <= 150
    assert Counter(dish.asked[-32:]) == {(winner, "confirm"): 16, (None, "sham"): 16}
    assert found["effect"]["trials"] == 16 < dish.trains[winner]
    assert not any(dish.trains[site] for site in objective.get("spared", []))
    assert (found["effect_on_spared"] is not None) == ("spared" in objective)


def test_it_stops_when_confident_and_a_seed_repeats_it():
    first, again, other = Dish(), Dish(), Dish()
    found = first.run(settings())
    assert found["stopped_because"] == "it was confident"
    assert found["confidence"] >= 0.9 and found["trains"] < 150
    assert (again.run(settings()), again.asked) == (found, first.asked)
    other.run(settings(seed=1))
    assert other.asked != first.asked


def test_no_winner_is_declared_where_stimulation_does_nothing():
    plan = {"max_trains": 30, "confirm_trials": 10}
    found = [Dish(seed, responsive=False).run(settings(seed, **plan)) for seed in range(8)]
    assert sum(run["winner"] is not None for run in found) <= 1
    assert np.mean([run["effect"]["p_value"] for run in found]) > 0.3


def test_enough_of_both_dose_limits_is_kept_back_to_confirm():
    dish = Dish(max_doses={"biphasic": (24 * TRAIN_UC, 60 * TRAIN_UC)})
    found = dish.run(settings(confidence=0.999, tolerance=0))
    assert (found["winner"], found["effect"]["trials"]) == ("a", 16)
    assert (dish.trains.total(), dish.trains["a"]) == (60, 24)
    with pytest.raises(ProtocolError, match="allow 16 such trains"):
        Dish(max_doses={"biphasic": (16 * TRAIN_UC, 100.0)}).run(settings())


@pytest.mark.parametrize(
    ("outcome", "times"),
    [(refusal("limits.barred"), 1), (Outcome(status="rejected", reason="no"), 3)],
)
@pytest.mark.parametrize("role", ["search", "confirm"])
def test_a_lost_site_gives_way_to_the_next_best(outcome, times, role):
    lost = []

    def mishap(trial, dish):
        if (trial.site, trial.role) == ("a", role):
            lost.append(trial)
            return outcome

    dish = Dish(mishap=mishap)
    assert dish.run(settings())["winner"] == "b"
    assert len(lost) == times
    assert dish.notes == ["site a leaves the search: no"]


def test_a_spent_session_ends_with_no_winner_and_no_more_requests():
    spent = refusal("limits.current.max_session_dose_uc")
    dish = Dish(mishap=lambda trial, dish: spent if dish.trains.total() >= 20 else None)
    found = dish.run(settings())
    assert (found["winner"], found["effect"], len(dish.asked)) == (None, None, 21)
    assert "dose was spent" in dish.text


@pytest.mark.parametrize("every", [1, 4])
def test_unusable_trials_count_as_dose_and_a_run_of_them_stops_the_session(every):
    def lose_frames(trial, dish):
        if len(dish.asked) % every == 0:
            dish.lost.append([trial.onset_tick + 200, trial.onset_tick + 210])

    dish = Dish(mishap=lose_frames)
    found = dish.run(settings())
    assert found["trains"] == dish.trains.total()
    if every == 1:
        assert (found["winner"], found["trains"]) == (None, 10)
    else:
        assert found["winner"] == "a"


def test_a_dead_target_is_reported_before_any_train():
    dish = Dish()
    dish.counts[:, 3] = 0
    with pytest.raises(ProtocolError, match="targets has channels that cannot be judged: d"):
        dish.run(settings(targets=["d"]))
    assert not dish.asked


@pytest.mark.parametrize(
    ("search", "message"),
    [({"targets": ["a"], "spared": ["a"]}, "both a target"), ({"max_trains": 16}, "leaves none")],
)
def test_contradictory_settings_are_refused(search, message):
    with pytest.raises(ValidationError, match=message):
        settings(**search)


def test_the_confirmation_is_sized_by_the_effect():
    sized = {"min_confirm_trials": 10, "confirm_trials": 40}
    weak = Dish()
    weak.drive = {"a": [0, 0, 0, 0, 1, 1, 1, 1]}
    assert Dish().run(settings(**sized))["effect"]["trials"] == 10
    assert weak.run(settings(**sized, sites=["a", "b"]))["effect"]["trials"] > 15


def test_it_says_when_nothing_responds():
    dish = Dish(responsive=False)
    found = dish.run(settings())
    assert (found["stopped_because"], found["winner"]) == ("nothing responds", None)
    assert {role for _, role in dish.asked} == {"search"}


def test_a_train_at_the_compliance_limit_is_not_a_site_without_effect():
    at_limit = Outcome(status="unknown", reason=f"{COMPLIANCE} 15 µA")
    dish = Dish(mishap=lambda trial, dish: at_limit if trial.site == "a" else None)
    found = dish.run(settings())
    assert (found["winner"], found["lost"]) == ("b", {"a": at_limit.reason})
    assert dish.asked.count(("a", "search")) == 1
    assert "may have any effect: site a (compliance limit" in dish.text


def test_a_small_stimulator_is_only_asked_for_the_trains_that_it_holds():
    def is_not_loaded(trial, dish):
        assert trial.site is None or trial.site in dish.rounds[-1]

    dish = Dish(mishap=is_not_loaded, max_loaded=3)
    assert dish.run(settings())["winner"] == "a"
    assert max(map(len, dish.rounds)) == 3 and len(dish.rounds) < dish.trains.total() / 3


def ringing(bins, when=lambda trial, dish: True):
    """Crossings on every channel, for some bins of 10 ms after a train."""

    def mishap(trial, dish):
        outcome = dish.deliver(trial)
        if trial.site and when(trial, dish):
            dish.counts[dish.now // 10 :][: bins + 1] += dish.rng.poisson(8, (bins + 1, 8))
        return outcome

    return mishap


@pytest.mark.parametrize("bins", [3, 18])
def test_a_site_with_an_artefact_of_its_own_does_not_win(bins):
    dish = Dish(mishap=ringing(bins, lambda trial, dish: trial.site == "d"))
    found = dish.run(settings())
    assert found["winner"] == "a"
    assert list(found["lost"]) == ["d"] * (bins == 18)


@pytest.mark.parametrize(
    "when",
    [
        lambda trial, dish: True,
        lambda trial, dish: dish.trains.total() > 6,
        lambda trial, dish: trial.role == "confirm",
    ],
    ids=["always", "growing", "only in the confirmation"],
)
def test_an_artefact_alone_is_never_confirmed(when):
    dish = Dish(responsive=False, mishap=ringing(3, when))
    found = dish.run(settings(max_trains=30, confirm_trials=10))
    assert found["winner"] is None and found["effect"]["p_value"] > 0.05


def test_an_artefact_that_fills_every_window_stops_the_session():
    dish = Dish(mishap=ringing(18))
    assert dish.run(settings())["winner"] is None
    assert dish.trains.total() < 25 and "artefact" in dish.text


def test_a_long_artefact_on_a_few_channels_is_never_confirmed():
    def mishap(trial, dish):
        outcome = dish.deliver(trial)
        if trial.site:
            dish.counts[dish.now // 10 :][:19, 5:] += dish.rng.poisson(8, (19, 3))
        return outcome

    dish = Dish(responsive=False, mishap=mishap)
    assert dish.run(settings(max_trains=30, confirm_trials=10))["winner"] is None


def test_a_burst_that_only_some_trains_set_off_is_a_response():
    dish = Dish(
        mishap=ringing(18, lambda trial, dish: trial.site == "d" and dish.trains["d"] % 4 != 2)
    )
    assert dish.run(settings())["winner"] == "d"


def test_a_sites_own_artefact_is_cut_and_named():
    def mishap(trial, dish):
        outcome = dish.deliver(trial)
        if trial.site == "d":
            dish.counts[dish.now // 10 :][:3, :3] += dish.rng.poisson(8, (3, 3))
        return outcome

    dish = Dish(mishap=mishap)
    dish.drive = {"a": [0, 0, 0, 0, 0, 0, 2, 2]}
    found = dish.run(settings())
    assert (found["leader"], list(found["cut_ms"])) == ("a", ["d"])
    assert "At site d, up to" in dish.text


@pytest.mark.parametrize(("method", "is_cut"), [(2, True), (3, False)])
def test_a_sites_own_rise_that_fades_slowly_is_left_in(method, is_cut):
    offsets, hz = np.arange(1000, 41_000, 1000), np.full((42_000, 16), 10.0)
    for offset in offsets[::8]:
        hz[offset : offset + 200, 1:5] += 450 * np.exp(-np.arange(200) / 30)[:, None]
    job = ReviewTrials(
        trials=[(offset - 120, offset) for offset in offsets.tolist()],
        sites=[0, *range(5, 12)] * 5,
        channels=np.arange(16),
        level=np.zeros(16, int),
        windows=Windows(),
        reach_ticks=500,
        now_tick=42_000,
        artefact=Artefact.none(16),
        rules=Rules(),
        at_rest=Screening(),
        resting_hz=hz[0],
        bursts_at_rest=False,
        method=method,
    )
    spikes = spikes_from_counts(np.random.default_rng(0).poisson(hz / 1000), 1)
    assert (0 in job.run(spikes, None).own) == is_cut


@pytest.mark.parametrize("method", [1, 2])
def test_an_earlier_method_still_runs(method):
    found = Dish().run(settings(method=method))
    assert found["winner"] == "a" and ("sites_tried" in found) == (method == 2)
