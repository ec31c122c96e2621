import numpy as np

from sim_hardware import sweep
from sim_hardware.families import build_family


def test_the_sweep_dwells_on_the_site_whose_current_recruits_most(monkeypatch):
    monkeypatch.setattr(sweep, "_STAGES", {10: 0.6, 20: np.inf})
    tissue, shape = build_family("axons", 0), sweep.TrialShape()
    order = tissue._anatomy.recruitment_hz.sum(axis=1).argsort()
    worth = np.zeros((len(order), len(order)))
    worth[order[[0, -1]]] = 1 / len(order)
    found = sweep.sweep(tissue, shape, worth)
    assert found.trials[order[[0, 1, -1]]].tolist() == [10, 0, 20]
    assert (found.ks(shape.bins) * worth).sum(axis=1).argmax() == order[-1]


def test_a_window_counts_the_bins_above_each_level():
    shape = sweep.TrialShape(bin_ticks=10, bins=3)
    ticks, channels = np.array([99, 100, 105, 110, 129, 130]), np.array([0, 0, 0, 0, 1, 1])
    assert shape.count(ticks, channels, 100, 2).tolist() == [[2, 1], [1, 0], [0, 0], [0, 0]]


def test_a_slow_swing_is_no_effect_of_a_site_that_dropped_out_early():
    state = np.repeat(np.uint8([20, 2]), 5).reshape(10, 1, 1)
    after = np.stack([state * (np.arange(10) < 5)[:, None, None], state + 1])
    found = sweep.Sweep(state, state, after, np.array([5, 10]))
    assert found.ks(bins=20).ravel().tolist() == [0, 0.05]
