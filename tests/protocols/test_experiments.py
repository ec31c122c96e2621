"""Protocols driven by hand, with no daemon."""

import tomllib
from collections import Counter

import numpy as np
import pytest

from protocols.following import Followed, FollowRest
from protocols.jobs import Predict, Ranking, RankSites
from protocols.requests import (
    Answer,
    Event,
    Job,
    Outcome,
    Outlook,
    Preparation,
    Trial,
    Wait,
    Waited,
)
from protocols.stimuli import BiphasicTrain
from protocols.strict import ProtocolError
from rig.config.protocol_file import experiment_from, preset_text
from rig.config.toml import changed
from rig.errors import RigError

CHANNELS = tuple(str(number) for number in range(1, 21))
RIG = Preparation(CHANNELS, None, 1000.0, sites=CHANNELS, lockstep=True)


def drive(preset, *changes, rig=RIG, ranking=None, missing_ticks=lambda now: 0):
    """Every request that a preset makes, and its answer."""
    fields = changed(tomllib.loads(preset_text(preset)), changes)
    steps, now, history = experiment_from(fields, preset).begin(rig).run(), 0, []
    request = next(steps)
    while True:
        if isinstance(request, RankSites) and ranking:
            answer = Ranking(site_score=ranking(now), excluded={})
        elif isinstance(request, FollowRest) and ranking:
            parts = [
                ranking(now) for _ in range(request.parts_known, request.screened_tick // 60_000)
            ]
            answer = Followed(
                site_score=ranking(now), excluded={}, part_scores=parts, part_ticks=60_000
            )
        elif isinstance(request, Job):
            answer = request.placeholder(rig)
        elif isinstance(request, Wait):
            now = max(now, request.until_tick)
            answer = Waited(missing_ticks=missing_ticks(now))
        elif isinstance(request, Trial):
            now = request.onset_tick + 120
            status = "delivered" if request.site else "sham"
            answer = Outcome(status=status, onset_tick=request.onset_tick, offset_tick=now)
        else:
            answer = Answer()
        history.append((request, answer))
        try:
            request = steps.send(Event(now, answer))
        except StopIteration:
            return history


def only(kind, history):
    return [request for request, _ in history if isinstance(request, kind)]


def test_top_sites_controls_and_shams_follow_the_predictions():
    history = drive("utah-microstim")
    (position,) = [i for i, (request, _) in enumerate(history) if isinstance(request, Predict)]
    assert not only(Trial, history[:position])
    ranked = [CHANNELS[index] for index in history[position][1].ranking()]
    expected = {(site, "top"): 30 for site in ranked[:4]}
    expected |= {(site, "control"): 30 for site in ranked[-2:]} | {(None, "sham"): 30}
    assert Counter((trial.site, trial.role) for trial in only(Trial, history)) == expected


def test_order_and_onsets_are_random_and_fixed_by_the_seed():
    first, again, other = (only(Trial, drive("utah-microstim", f"seed={n}")) for n in (1, 1, 2))
    assert first == again
    assert [trial.site for trial in first] != [trial.site for trial in other]
    gaps = np.diff([trial.onset_tick for trial in first])
    assert gaps.min() >= 4000 and gaps.max() <= 6000 and gaps.std() > 400


def test_a_barred_site_is_passed_over():
    best = only(Trial, drive("dose-response", "dose.shams=0"))[0].site
    rig = Preparation(CHANNELS, None, 1000.0, sites=tuple(set(CHANNELS) - {best}), lockstep=True)
    assert best not in {trial.site for trial in only(Trial, drive("dose-response", rig=rig))}


def test_dose_response_steps_up_to_the_files_stimulus():
    trials = [trial for trial in only(Trial, drive("dose-response")) if trial.site]
    assert Counter(t.stimulus.amplitude_ua for t in trials) == dict.fromkeys(
        [3, 5.25, 7.5, 10.5, 15], 30
    )


def test_shams_wait_for_the_same_trigger():
    triggers = {t.role: t.trigger for t in only(Trial, drive("state-triggered"))}
    assert triggers["sham"] == triggers["top"] is not None


@pytest.mark.parametrize("online", ["true", "false"])
def test_rest_ends_when_the_ranking_settles_and_not_before(online):
    rng = np.random.default_rng(0)

    def ranking(now):
        return rng.random(20) if now < 200_000 else np.arange(20.0)

    changes = "rest.until_stability=0.95", f"rest.online={online}"
    (predict,) = only(Predict, drive("rest-only", *changes, ranking=ranking))
    assert predict.span == (0, 320_000)


@pytest.mark.parametrize(
    ("noise", "least_s", "most_s"), [(0, 180, 220), (0.8, 260, 560), (9, 600, 600)]
)
def test_rest_ends_when_it_would_repeat_and_never_on_two_parts(noise, least_s, most_s):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=20)
    history = drive(
        "rest-only",
        "rest.until_repeatability=0.85",
        'estimator.name="correlation"',  # whose parts are independent, as these are
        ranking=lambda now: truth + noise * rng.normal(size=20),
    )
    assert least_s <= only(Predict, history)[0].span[1] / 1000 <= most_s
    first, *_, last = only(Outlook, history)
    assert first.rest_s == 120 and (last.repeatability >= 0.85) == (most_s < 600)
    assert first.in_five_minutes >= first.repeatability


def test_a_quick_predictor_can_stand_in_during_the_rest():
    history = drive("rest-only", 'estimator.name="granger"', 'rest.live_estimator="var"')
    assert {job.estimator for job in only(FollowRest, history)} == {"var"}
    assert not only(RankSites, history) and only(Predict, history)[0].estimator == "granger"


def test_repeatability_cannot_be_waited_for_where_it_is_not_worked_out():
    with pytest.raises(RigError, match="until_repeatability needs"):
        drive("rest-only", "rest.until_repeatability=0.8", 'estimator.name="granger"')


def test_rest_makes_up_for_lost_time():
    history = drive("rest-only", missing_ticks=lambda now: 50_000 * (now > 100_000))
    assert only(Predict, history)[0].span == (0, 650_000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("rest.duration_s=1", "too little rest"),
        ("trials.sites=[99]", "channel '99'"),
        ("trials.top_sites=19", "only 20 usable channels"),
    ],
)
def test_an_impossible_protocol_says_why(change, message):
    with pytest.raises(ProtocolError, match=message):
        drive("utah-microstim", change)


@pytest.mark.parametrize(
    ("duration_ms", "frequency_hz", "pulses", "length_ms"),
    [(120, 200, 24, 120), (120.1, 200, 25, 120.4), (1, 200, 1, 1), (100, 30, 3, 100)],
)
def test_a_train_counts_its_pulses(duration_ms, frequency_hz, pulses, length_ms):
    train = BiphasicTrain(amplitude_ua=15, duration_ms=duration_ms, frequency_hz=frequency_hz)
    assert (train.pulses, train.length_ms) == (pulses, pytest.approx(length_ms))
    assert train.dose == pytest.approx(pulses * 0.003)
