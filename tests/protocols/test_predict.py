import numpy as np
from numpy.testing import assert_array_equal

from estimators.registry import Options
from estimators.spikes import Spikes
from protocols import jobs
from protocols.requests import Preparation


def test_predictions_made_two_at_a_time_are_those_made_in_turn(monkeypatch):
    rng, span = np.random.default_rng(0), (0, 90_000)
    events = np.sort(rng.integers(*span, 5000)), rng.integers(0, 5, 5000, np.int32)
    spikes = Spikes(*events, np.ones(5000, np.int32), np.array([span]), 5, 1000)
    compare = ["var", "distance", "fcf", "fcf-lagged", "var"]
    job = jobs.Predict(
        span=span, masked=[], estimator="fcf", compare=compare, options=Options(surrogates=9)
    )
    found = []
    for at_once in (True, False):
        monkeypatch.setattr(jobs, "_may_run_two", lambda rest, at_once=at_once: at_once)
        found.append(job.run(spikes, Preparation(list("abcde"), None, 1000)))
        assert list(found[-1].predictors) == ["fcf", "var", "fcf-lagged"]
        assert list(found[-1].skipped) == ["distance"]
    for one, other in zip(*(each.predictors.values() for each in found), strict=True):
        assert_array_equal([one.matrix, one.p_value], [other.matrix, other.p_value])
