import numpy as np
import pytest

from estimators.agc.design import RegressionDesign, as_stimuli
from tests.estimators.synthetic_spikes import spikes_from_counts

NO_STIMULI = as_stimuli(())


def test_history_windows_count_the_right_lags():
    counts = np.random.default_rng(0).poisson(0.3, (400, 3))
    spikes = spikes_from_counts(counts)
    design = RegressionDesign.of(spikes, (10, 40, 100))
    values = design.rows(spikes, NO_STIMULI, 150, 200).values
    for row, now in enumerate(range(150, 350)):
        windows = [
            counts[now - far : now - near].sum(0) for near, far in ((0, 10), (10, 40), (40, 100))
        ]
        assert values[row].tolist() == [1, *np.concatenate(windows), *counts[now]]


def test_no_row_or_its_history_touches_a_gap():
    spikes = spikes_from_counts(np.ones((1000, 2), int)).without([500, 510])
    design = RegressionDesign.of(spikes)
    values = design.rows(spikes, NO_STIMULI, 0, 1000).values
    assert len(values) == 1000 - 100 - 110
    assert (values[:, design.history] == 10).all()


def test_a_stimulus_has_columns_while_it_is_on_and_after_its_onset():
    spikes = spikes_from_counts(np.ones((3000, 2), int))
    design = RegressionDesign.of(spikes)
    values, sites = design.rows(spikes, as_stimuli([[300, 330, 7], [2900, 2950, 9]]), 100, 2000)
    response = values[:, design.counts.stop :]
    assert sites.tolist() == [7]
    assert np.flatnonzero(response[:, 0]).tolist() == list(range(200, 230))
    assert response[:, 1:].argmax(axis=0).tolist() == [
        200 + lag for lag in design.response_edges[:-1]
    ]
    assert response[:, 1:].sum() == 1280


def test_coarse_source_bins_merge_the_windows():
    design = RegressionDesign.of(spikes_from_counts(np.ones((100, 2), int), bin_ticks=50))
    assert design.history_edges == (0, 1, 2)


@pytest.mark.parametrize("stimuli", [[1, 2, 3], [[0.5, 1.0, 0]], [[5, 4, 0]]])
def test_malformed_stimuli_are_refused(stimuli):
    with pytest.raises(ValueError, match="onset tick, offset tick, site"):
        as_stimuli(stimuli)
