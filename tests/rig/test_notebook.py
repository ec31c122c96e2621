"""The notebook's call gives what the command gives, from whatever holds the spikes."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from rig.errors import RigError
from rig.notebook import analyze
from tests.rig.support import fcf_rig

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RATE, SECONDS = 20_000, 80
STIM = pd.DataFrame({"onset_s": np.arange(40.0, 78, 2), "site": 0, "duration_s": 0.05})
QUICK = {"estimator": {"compare": [], "surrogates": 19}, "effects.swaps": 99}


@pytest.fixture(scope="module")
def trains():
    """Unit 0 drives unit 1, which also answers the stimulus."""
    random = np.random.default_rng(0)
    times_s = [random.uniform(0, SECONDS, 10 * SECONDS) for _ in range(5)]
    evoked_s = STIM.onset_s.to_numpy()[:, None] + random.uniform(0.08, 0.25, (len(STIM), 8))
    times_s[1] = np.r_[times_s[1], times_s[0] + 0.005, evoked_s.ravel()]
    return [np.unique(np.rint(each * RATE).astype(int)) for each in times_s]


@pytest.fixture(scope="module")
def spike_file(trains, tmp_path_factory):
    rows = [(sample / RATE, unit) for unit, own in enumerate(trains) for sample in own]
    path = tmp_path_factory.mktemp("spikes") / "spikes.csv"
    pd.DataFrame(rows, columns=["time_s", "channel"]).to_csv(path, index=False)
    return path


def sorting(trains):
    """What the call uses of a SpikeInterface sorting."""
    rows = sorted((sample, unit, 0) for unit, own in enumerate(trains) for sample in own)
    kinds = [(name, "i8") for name in ("sample_index", "unit_index", "segment_index")]
    return SimpleNamespace(
        unit_ids=np.arange(len(trains)),
        to_spike_vector=lambda: np.array(rows, kinds),
        get_sampling_frequency=lambda: RATE,
        get_property_keys=list,
    )


class Group(dict):
    """What the call uses of a pynapple `TsGroup`."""

    time_support = SimpleNamespace(start=[0.0], end=[SECONDS])

    def __init__(self, trains):
        super().__init__({unit: SimpleNamespace(t=own / RATE) for unit, own in enumerate(trains)})


def test_it_gives_what_the_command_writes(spike_file, tmp_path):
    STIM.to_csv(tmp_path / "stim.csv", index=False)
    changes = "estimator.compare=[]", "estimator.surrogates=19", "effects.swaps=99"
    flags = [f"--set={change}" for change in changes]
    fcf_rig("analyze", spike_file, "--stim", tmp_path / "stim.csv", *flags, "--out", tmp_path)
    found = analyze(spike_file, stim=STIM, settings=QUICK)
    written = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert found.summary == written
    assert list(found.ranking.channel) == [row["channel"] for row in written["ranking"]]
    with np.load(tmp_path / "flow.npz") as flow, np.load(tmp_path / "effects.npz") as effects:
        assert found.flow.loc["1", "0"] == flow["flow"][1, 0] == found.effects.predicted[0]
        assert list(found.effects.ks) == list(effects["ks"][1:, 0])
    assert analyze(pd.read_csv(spike_file), stim=STIM, settings=QUICK).summary == written
    with pytest.raises(RigError, match="already holds results"):
        analyze(spike_file, out=tmp_path)


@pytest.mark.parametrize("holder", [sorting, Group])
def test_spikes_in_memory(trains, holder):
    with pytest.warns(UserWarning, match="taken for ids of units"):
        found = analyze(holder(trains), stim=STIM, settings=QUICK, channels=range(4))
    assert set(found.ranking.channel[:2]) == {"0", "1"} and len(found.ranking) == 4
    assert found.effects.set_index("channel").ks.idxmax() == "1"
    assert found.sites.trials[0] == len(STIM) and found.sites.r[0] > 0.9


def test_a_sorting_that_starts_late_keeps_its_clock(trains):
    late = sorting(trains)
    late.sample_index_to_time = lambda samples, segment_index: samples / RATE + 5
    found = analyze(late, stim=STIM.assign(onset_s=STIM.onset_s + 5), settings=QUICK)
    assert found.sites.r[0] > 0.9 and found.sites.p_value[0] == 0.01


def test_without_stimulation_the_effects_are_empty(spike_file):
    found = analyze(str(spike_file), estimator="correlation", settings=QUICK)
    assert found.effects.empty and found.sites.empty and "ks" in found.effects


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"pool_unit": True}, "is it pool_units"),
        ({"time_unit": "ms"}, "--time-unit"),
        ({"stim": STIM.assign(onset_s="soon")}, "^the stim table"),
        ({"stim": [1.0, 2.0]}, "give a path or a data frame"),
        ({"channels": []}, "channels is empty"),
        ({"settings": {"estimator.bins": 5}}, "bins"),
    ],
)
def test_mistakes_are_named(spike_file, given, words):
    with pytest.raises(RigError, match=words):
        analyze(spike_file, **given)


def test_other_objects_are_refused():
    with pytest.raises(RigError, match="a dict cannot be read"):
        analyze({"a": [1.0]})
