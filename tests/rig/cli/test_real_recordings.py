import json

import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from tests.rig.support import fcf_rig


@pytest.mark.parametrize("command", [("analyze",), ("replay", "--no-console")])
def test_flow_tells_the_wells_of_a_plate_apart(shared_data, tmp_path, command):
    spikes = shared_data / "cortex-plate/spikes.csv"
    fcf_rig(command[0], spikes, *command[1:], "--set", "estimator.compare=[]", "--out", tmp_path)
    with np.load(tmp_path / "flow.npz") as saved:
        wells = np.array([name[:2] for name in saved["channels"]])
        flow, p_value = saved["flow"], saved["p_value"]
    pairs = np.isfinite(flow) & ~np.eye(len(flow), dtype=bool)
    within, across = pairs & (wells[:, None] == wells), pairs & (wells[:, None] != wells)
    assert within.sum() > 500
    auc = mannwhitneyu(flow[within], flow[across]).statistic / within.sum() / across.sum()
    assert auc >= 0.9
    assert (p_value[across] <= 0.05).mean() <= 0.08


def test_stimulation_without_a_site_has_effects_but_no_score(shared_data, tmp_path):
    folder = shared_data / "organoid-stim"
    options = "--stim", folder / "stim.csv", "--set", "estimator.compare=[]", "--out", tmp_path
    assert "no prediction to score" in fcf_rig("analyze", folder / "spikes.csv", *options)
    (site,) = json.loads((tmp_path / "summary.json").read_text("utf-8"))["sites"]
    assert site["channel"] is None and site["r"] is None
    assert 45 <= len(site["responders"]) <= 90
