from unittest import mock

import numpy as np
import pytest

from estimators.registry import Connectivity
from protocols.jobs import Predict
from protocols.requests import Trial
from rig.errors import RigError
from tests.protocols.test_experiments import drive, only

placeholder = Predict.placeholder


def four_modules(job, rig):
    """Channels 1 to 5, 6 to 10 and so on. The lower the number, the better the rank."""
    module = np.arange(20) // 5
    matrix = np.where(module[:, None] == module, 0.6, 0.02)
    found = Connectivity(matrix, np.full((20, 20), np.nan), -np.arange(20.0))
    predictions = placeholder(job, rig)
    return predictions.model_copy(
        update={"predictors": dict.fromkeys(predictions.predictors, found)}
    )


def chosen(*changes):
    with mock.patch.object(Predict, "placeholder", four_modules):
        trials = only(Trial, drive("utah-microstim", "trials.per_site=1", *changes))
    return [sorted(int(t.site) for t in trials if t.role == role) for role in ("top", "control")]


def test_sites_are_spread_over_modules_only_on_request():
    assert chosen() == [[1, 2, 3, 4], [19, 20]]
    assert chosen("trials.spread_over_modules=true") == [[1, 6, 11, 16], [15, 20]]
    assert chosen("trials.spread_over_modules=true", "trials.top_sites=6")[0][:4] == [1, 2, 6, 7]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["trials.spread_over_modules=true", "estimator.compare=[]"], "needs 'correlation'"),
        (["modules.graph=tea"], "'tea' is not one of fcf"),
        (["modules.partition={a=[1,2],b=[2]}"], "channel '2' 2 times"),
        (["modules.partition={a=[1,2],b=[]}"], "two groups"),
    ],
)
def test_impossible_settings_are_refused_before_the_rest(changes, words):
    with pytest.raises(RigError, match=words):
        drive("utah-microstim", *changes)
