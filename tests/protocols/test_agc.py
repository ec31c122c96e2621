import numpy as np
import pytest

from protocols.agc.jobs import CheckLinks, LinkCheck
from protocols.agc.monitor import Monitor
from protocols.agc.settings import MonitorSettings
from protocols.jobs import MeasureSite, Predict
from protocols.predict_and_test import PredictAndTest
from protocols.requests import Note, Phase, Preparation, Trial
from protocols.strict import ProtocolError
from sim_hardware.networks.changing_hub import ChangingHub
from testkit.monitoring import Bench, preset


def run(model, **monitor):
    settings = preset("changing-hub", monitor={"refresh_s": 3} | monitor, estimator={"compare": []})
    return Bench(model, settings)


def asked(bench, kind):
    return [step for step in bench.steps if isinstance(step[1], kind)]


def warnings(bench):
    return [(time_s, note.text) for time_s, note, _ in asked(bench, Note) if note.warning]


def preparation(channels):
    names = tuple(map(str, range(1, channels + 1)))
    return Preparation(names, None, 1000.0, names)


def test_it_warns_once_when_the_hub_moves_and_delays_no_trial():
    bench = run(ChangingHub(0), on_change="warn")
    [(time_s, text)] = warnings(bench)
    assert 50 < time_s < 100 and ("channel 1" in text or "channel 5" in text)
    assert len(asked(bench, Predict)) == 1
    assert all(0 <= got.onset_tick - t.onset_tick < 30 for _, t, got in asked(bench, Trial))


@pytest.mark.parametrize("seed", range(3))
def test_stimulating_an_unchanged_network_gives_no_warning(seed):
    bench = run(ChangingHub(seed, change_s=None))
    assert len(bench.drift()[0]) > 40 and not warnings(bench)


def test_it_can_pause_the_trials_and_rest_again():
    bench = run(ChangingHub(0))
    (_, _, first), (second_s, _, second) = asked(bench, Predict)
    assert (first.ranking()[0], second.ranking()[0]) == (0, 4)
    trials_s = np.array([time_s for time_s, _, _ in asked(bench, Trial)])
    assert len(trials_s) == 105 and not ((second_s - 40 < trials_s) & (trials_s < second_s)).any()
    assert asked(bench, Phase)[-1][1] == Phase(
        name="stimulate", trials=int((trials_s > second_s).sum())
    )
    assert asked(bench, CheckLinks)[-1][1].rest == second.rest_span
    # A prediction is only ever scored against trials that came after it.
    assert asked(bench, MeasureSite)[-1][1].trials[0][0] > second.rest_span[1]


def test_only_the_chosen_channels_are_followed():
    bench = run(ChangingHub(0), channels=["6", "2", "3"])
    assert asked(bench, CheckLinks)[-1][2].links.shape == (3, 3)


def test_warnings_end_and_rests_run_out():
    settings = MonitorSettings(on_change="rest", max_rests=1)
    monitor = Monitor(settings, preparation(3), [], 600)
    job = Predict(
        span=(0, 600_000),
        masked=[],
        estimator="agc",
        compare=[],
        options=preset("changing-hub").estimator_options(),
    )

    def told(*drift):
        note = monitor.take(LinkCheck(drift=np.array(drift)), 0)
        return note.text if note else ""

    monitor.overhear(job, job.placeholder(preparation(3)))
    assert "channel 3, 1:" in told(1.1, np.nan, 2) and monitor.wants_rest
    assert told(0.9, 0, 0) == told(1.5, 0, 0) == ""
    assert "back to" in told(0.1, 0, 0) and not monitor.wants_rest
    assert "cannot judge" in told(np.nan, np.nan, np.nan) and not told(np.nan, np.nan, np.nan)
    monitor.begin_another_rest()
    monitor.overhear(job, job.placeholder(preparation(3)))
    assert "changed" in told(2, 0, 0) and not monitor.wants_rest


@pytest.mark.parametrize(
    ("monitor", "channels", "message"),
    [
        ({"memory_s": 30}, 8, "memory_s = 30 needs 120"),
        ({"channels": ["9"]}, 8, "names channel '9'"),
        ({}, 384, "not 384: choose them with monitor.channels"),
    ],
)
def test_a_monitor_that_cannot_work_is_refused_before_the_rest(monitor, channels, message):
    with pytest.raises(ProtocolError, match=message):
        PredictAndTest(preset("changing-hub", monitor=monitor), preparation(channels))
