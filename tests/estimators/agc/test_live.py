import numpy as np
import pytest

from estimators.agc import track
from estimators.agc.design import RegressionDesign, as_stimuli
from estimators.agc.live import LiveLinks, Reader
from sim_hardware.networks.changing_hub import ChangingHub
from testkit.experiments import record

SECOND = ChangingHub.ticks_per_second


def reader_of(spikes, stimuli=()):
    return Reader(RegressionDesign.of(spikes), spikes, as_stimuli(stimuli))


@pytest.fixture(scope="module")
def spikes():
    return record(ChangingHub(0), 100)


def test_a_window_over_everything_is_the_tracked_fit(spikes):
    fit = LiveLinks().fit(reader_of(spikes), (0, 30 * SECOND), 10)
    expected = track(spikes.within([0, 30 * SECOND])).deviance[-1]
    assert fit.deviance() == pytest.approx(expected, rel=1e-5, nan_ok=True)


def test_what_was_asked_before_never_changes_an_answer(spikes):
    used, span = LiveLinks(), (SECOND, 21 * SECOND)
    readers = [
        reader_of(spikes),
        reader_of(record(ChangingHub(1), 21)),
        reader_of(spikes.without([5 * SECOND - 3, 5 * SECOND - 2])),
        reader_of(spikes, [[9 * SECOND, 9 * SECOND + 900, 0]]),
    ]
    for reader in readers:
        used.fit(readers[0], (0, 20 * SECOND), 5)
        fresh = LiveLinks()
        assert np.array_equal(
            used.fit(reader, span, 5).coefficients, fresh.fit(reader, span, 5).coefficients
        )
        assert np.array_equal(
            used.baseline(reader, span, 5).fit.noise, fresh.baseline(reader, span, 5).fit.noise
        )


def test_drift_singles_out_the_old_hub_and_the_new(spikes):
    live, reader = LiveLinks(), reader_of(spikes)
    baseline = live.baseline(reader, (0, 40 * SECOND), 10)
    drift = baseline.drift(live.fit(reader, (60 * SECOND, 100 * SECOND), 10), 0.05)
    assert np.flatnonzero(drift >= 1).tolist() == [0, 4]


def test_a_rest_that_was_mostly_lost_is_no_baseline(spikes):
    reader = reader_of(spikes.without([5 * SECOND, 35 * SECOND]))
    assert LiveLinks().baseline(reader, (0, 40 * SECOND), 10) is None
