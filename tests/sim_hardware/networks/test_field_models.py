from functools import partial

import numpy as np
import pytest
from scipy import signal

from sim_hardware.networks.laminar import LaminarProbe
from sim_hardware.networks.six_neurons import SixNeurons

SECOND = 30_000
MODELS = [SixNeurons, LaminarProbe, partial(LaminarProbe, bursts_lead=False)]


def count_near(ticks, marks, first_ms, stop_ms):
    edges = np.array(marks)[:, None] + 30 * np.array([first_ms, stop_ms])
    return np.diff(np.searchsorted(ticks, edges)).mean()


@pytest.mark.parametrize("build", MODELS)
def test_frames_do_not_change_what_happens(build):
    whole, parts = build(0).advance(3 * SECOND), build(0)
    pieces = [parts.advance(tick) for tick in (0, 210, SECOND, SECOND, 45_000, 3 * SECOND)]
    assert np.array_equal(np.concatenate(pieces, axis=1), whole)


@pytest.mark.parametrize("build", MODELS)
def test_a_stimulus_excites_unless_the_model_is_unresponsive(build):
    def spikes(**options):
        model = build(0, **options)
        model.illuminate(1, 0, 2 * SECOND, power_mw=3)
        return (model.advance(2 * SECOND)[1] == 1).sum()

    assert spikes() > 1.5 * spikes(responsive=False)


def test_the_six_neurons_excite_and_inhibit():
    ticks, indices = SixNeurons(0).advance(200 * SECOND)
    one, two, four = (ticks[indices == index] for index in (0, 1, 3))
    assert count_near(one, two, 5, 25) > 3 * count_near(one, two, -20, 0)
    assert count_near(two, four, 25, 45) < 0.75 * count_near(two, four, -10, 10)


@pytest.mark.parametrize("bursts_lead", [True, False])
def test_the_probes_spikes_come_after_its_bursts_or_before(bursts_lead):
    model = LaminarProbe(0, bursts_lead=bursts_lead)
    ticks, indices = model.advance(60 * SECOND)
    onsets = [onset for layer, onset, _ in model.bursts if layer == 0]
    before, after = (count_near(ticks[indices < 4], onsets, *ms) for ms in ((-40, 0), (50, 90)))
    assert after > 2 * before if bursts_lead else before > 2 * after


def test_the_probes_background_is_a_power_law():
    model = LaminarProbe(0)
    model.advance(30 * SECOND)
    hz, power = signal.welch(model.last_lfp()[1][:, 0], 1000, nperseg=1000)
    assert np.polyfit(np.log(hz[3:25]), np.log(power[3:25]), 1)[0] == pytest.approx(-2, abs=0.3)
