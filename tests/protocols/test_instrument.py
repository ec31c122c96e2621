import numpy as np
import pytest

from estimators.spikes import Spikes
from protocols.instrument.jobs import CountPulses
from protocols.requests import Answer, Conclude, Outcome, Preparation, Trial
from rig.config.protocol_file import experiment_from, protocol_fields
from rig.config.toml import changed
from rig.daemon.conversation import Conversation
from rig.errors import RigError
from sim_hardware.networks.lit import three_neurons

PREPARATION = Preparation(("A", "B", "C"), None, 30_000, sites=("fiber",))


def experiment(*changes):
    return experiment_from(changed(protocol_fields("opto-connectivity"), changes), "the preset")


def converse(*changes, responsive=True, blanks=False, refuses_after=np.inf):
    """Every request of the preset, answered by the three neurons with no daemon between."""
    model, requests, parts, lit = three_neurons(0, responsive=responsive), [], [], []
    conversation = Conversation(experiment(*changes).begin(PREPARATION))
    while (request := conversation.request) is not None:
        requests.append(request)
        answer = Answer()
        if isinstance(request, Trial) and request.site and len(lit) >= refuses_after:
            answer = Outcome(status="refused", reason="the dose is spent")
        elif isinstance(request, Trial):
            onset = -(-request.onset_tick // 3) * 3
            if request.site:
                model.illuminate(0, onset, 60, power_mw=request.stimulus.power_mw)
                lit.append((onset, onset + 60))
            parts.append(model.advance(onset + 60))
            status = "delivered" if request.site else "sham"
            answer = Outcome(status=status, onset_tick=onset, offset_tick=onset + 60)
        elif isinstance(request, CountPulses):
            parts.append(model.advance(max(-(-request.spans()[0][1] // 3) * 3, model.now_tick)))
            parts = [tuple(map(np.concatenate, zip(*parts, strict=True)))]
            ticks, units = parts[0]
            spikes = Spikes(
                ticks, units, np.ones_like(units), np.array([[0, model.now_tick]]), 3, 30_000
            )
            answer = request.run(spikes.within(request.spans()).without(lit * blanks), PREPARATION)
        conversation.answer(model.now_tick, answer)
    return requests


def test_the_preset_stops_once_it_can_tell_b_from_a():
    *requests, progress, conclusion = converse()
    trials = [each for each in requests if isinstance(each, Trial)]
    assert progress.half_width <= 0.05 and len(trials) < 20_000
    assert progress.pulses[-1] == sum(each.site is not None for each in trials)
    assert conclusion.details["supported"] == [{"afferent": "B", "efferent": "C"}]
    assert conclusion.details["rejected"] == [{"afferent": "A", "efferent": "C"}]
    assert np.mean([each.site is None for each in trials]) == pytest.approx(0.05, abs=0.01)
    intervals_ms = np.diff([each.onset_tick for each in trials]) / 30
    assert intervals_ms.min() >= 30 and intervals_ms.max() <= 60.1 and intervals_ms.std() > 8
    spans = [each.span for each in requests if isinstance(each, CountPulses)]
    assert [start for start, _ in spans[1:]] == [stop for _, stop in spans[:-1]]


def test_light_that_drives_nothing_is_soon_given_up():
    conclusion = converse(responsive=False)[-1]
    assert "drives no unit" in conclusion.text and conclusion.details["pulses"] < 1000


def test_it_stops_at_its_limit_and_admits_a_weak_instrument():
    conclusion = converse("schedule.max_trials=230", 'pulses.channels=["B", "C"]')[-1]
    assert isinstance(conclusion, Conclude) and "max_trials was reached" in conclusion.text
    assert "Every instrument is weak" in conclusion.text


def test_it_gives_up_on_a_rig_that_blanks_the_light_or_refuses_it():
    with pytest.raises(RigError, match="must not blank"):
        converse(blanks=True)
    with pytest.raises(RigError, match="10 pulses in a row were not delivered: the dose is spent"):
        converse(refuses_after=150)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("schedule.min_interval_ms=70", "above schedule.max_interval_ms"),
        ("stimulus.duration_ms=25", "a pulse and its windows take 37 ms"),
        ("estimator.name=fcf", "needs a rest"),
        ("pulses.target_stop_ms=3", "target window runs from 4 to 3"),
        ("pulses.first_lag_ms=9", "is after last_lag_ms"),
        ("schedule.site=laser", "cannot light"),
        ('pulses.channels=["A"]', "there are 1"),
    ],
)
def test_bad_settings_are_refused(change, words):
    with pytest.raises(Exception, match=words):
        experiment(change).begin(PREPARATION)
