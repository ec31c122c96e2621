import json
from dataclasses import asdict, replace

import numpy as np
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile

from protocols.settings import ProtocolSettings
from protocols.stimuli import BiphasicTrain, LightPulse
from rig.analysis import offline
from rig.analysis.sessions import session_recording
from rig.analysis.summary import summary
from rig.cli.app import app
from rig.errors import RigError
from rig.export import Details, activity, export_nwb, read_details
from rig.outputs import analyze
from rig.recordings import read_recording
from rig.store import Header, SessionReader, SessionWriter, TrialRecord
from rig.store.chunks import Block
from rig.wire import Description
from tests.rig.support import fcf_rig

RATE = 30_000
TRAIN = BiphasicTrain(amplitude_ua=10, second_amplitude_ua=5, cathodic_first=False)
TRIALS = [
    {"site": "007", "stimulus": TRAIN, "status": "delivered", "role": "top", "triggered": True},
    {"site": None, "stimulus": TRAIN, "status": "sham", "role": "sham"},
    {"site": "fibre", "stimulus": LightPulse(power_mw=1, duration_ms=5), "status": "delivered"},
    {"site": "b", "stimulus": None, "status": "delivered"},
    {"site": "b", "stimulus": TRAIN, "status": "refused", "reason": "over the dose"},
]
PROTOCOL = """
protocol = "predict-and-test"
rest.duration_s = 40
estimator = { surrogates = 9, compare = ["correlation"] }
effects.swaps = 19
stimulus = { kind = "biphasic", amplitude_ua = 15 }
timing = { period_s = 1.5, jitter_s = 0.2 }
trials = { top_sites = 2, control_sites = 1, per_site = 4, shams = 4 }
"""


def store_session(folder, bin_ticks=1, lost=(2,), spikes_per_frame=40, origin=2**60 + 7, lfp=None):
    """Eight frames of a second, too few for predictions, on a clock far from zero."""
    folder.mkdir()
    device = Description(
        name="bench",
        stream="one",
        channels=["b", "007", "é", "silent"],
        positions_um=[[0, 0], [400.125, 0], [0, 400], [1 / 3, 9]],
        ticks_per_second=RATE,
        bin_ticks=bin_ticks,
        now_tick=origin,
        lfp=lfp and {"channels": lfp, "ticks_per_sample": 30},
    )
    writer = SessionWriter(folder)
    writer.create(
        Header(
            session="s",
            started="2024-01-02T03:04:05+00:00",
            versions={},
            protocol=ProtocolSettings(seed=5).model_dump(),
            rig={"limits": {}},
            device=device,
        )
    )
    random = np.random.default_rng(0)
    for second in range(8):
        span = origin + RATE * second, origin + RATE * (second + 1)
        cells = np.sort(random.choice(3 * RATE // bin_ticks, spikes_per_frame, replace=False))
        counts = random.integers(1, 400, len(cells)) if bin_ticks > 1 else None
        field = lfp and (0, random.normal(0, 50, (1000, len(lfp))).astype("f4"))
        block = Block(*span, True, cells // 3 * bin_ticks, cells % 3, counts, field)
        writer.add_block(Block.gap(*span) if second in lost else block)
    for number, fields in enumerate(TRIALS):
        tick = origin + RATE * (3 + number) + 1
        times = {"earliest_tick": tick, "latest_tick": tick + 9}
        if fields["status"] != "refused":
            times |= {"onset_tick": tick, "offset_tick": tick + 3601}
        writer.put_trial(TrialRecord(id=number, **{"role": "control"} | fields | times))
    writer.close()
    return folder


def assert_valid(path):
    assert pynwb.validate(path=path) == []
    assert (
        list(inspect_nwbfile(path, skip_validate=True, importance_threshold=Importance.CRITICAL))
        == []
    )


@pytest.mark.parametrize(
    "session",
    [{}, {"bin_ticks": 30}, {"bin_ticks": 300, "lost": ()}, {"spikes_per_frame": 0}],
    ids=["spikes", "counts", "unbroken counts", "silence"],
)
def test_every_tick_comes_back_from_a_valid_file(tmp_path, monkeypatch, session):
    monkeypatch.setattr(activity, "_BLOCK_VALUES", 1000)
    folder = store_session(tmp_path / "session", **session)
    export_nwb(folder, path := tmp_path / "out" / "a.nwb", Details())
    assert_valid(path)
    with SessionReader(folder) as reader:
        own = session_recording(reader)
    np.testing.assert_equal(asdict(replace(read_recording(path), notices=())), asdict(own))


@pytest.mark.parametrize("lost", [(), (2,)])
def test_field_potentials_come_back(tmp_path, monkeypatch, lost):
    monkeypatch.setattr(activity, "_BLOCK_VALUES", 1400)
    folder = store_session(tmp_path / "session", lost=lost, origin=90_001, lfp=["007", "screw"])
    export_nwb(folder, path := tmp_path / "a.nwb", Details())
    assert_valid(path)
    recording = read_recording(path)
    assert len(recording.channels) == len(recording.positions_um) == 4
    with SessionReader(folder) as reader:
        own = session_recording(reader).lfp
    assert len(own) == 1 + len(lost)
    for ours, theirs in zip(own, recording.lfp, strict=True):
        assert (theirs.channels, theirs.rate_hz) == (("007", "screw"), 1000)
        assert theirs.start_s == pytest.approx(ours.start_s, abs=1e-9)
        np.testing.assert_equal(theirs.read(0, theirs.n_samples), ours.read(0, ours.n_samples))


def test_details_are_the_users_and_trials_keep_their_parameters(tmp_path):
    (toml := tmp_path / "lab.toml").write_text(
        'experimenter = "Kim, Jo"\nlocation = "PFC"\n[subject]\nid = "M1"\nage = "P6Y"\n'
    )
    details = read_details(toml, {"institution": None}, {"id": "M2", "sex": "F"})
    assert details.missing() == ["--species", "--institution"]
    export_nwb(store_session(tmp_path / "session"), path := tmp_path / "a.nwb", details)
    with pynwb.NWBHDF5IO(path) as reader:
        file = reader.read()
        assert (file.experimenter, file.institution) == (("Kim, Jo",), None)
        subject = file.subject
        assert (subject.subject_id, subject.sex, subject.age) == ("M2", "F", "P6Y")
        assert (subject.species, subject.description) == (None, "Not given at export: species.")
        np.testing.assert_equal(file.trials["amplitude_ua"][:], [10, 10, np.nan, np.nan])
        assert file.invalid_times.to_dataframe().values.tolist() == [[2, 3]]
        assert file.processing["fcf_rig"]["unscored_trials"]["reason"][0] == "over the dose"


@pytest.mark.parametrize("subject", [{"age": "6 years"}, {"age": "P"}, {"sex": "female"}])
def test_details_that_an_archive_would_reject(subject):
    with pytest.raises(RigError, match=f"subject.{next(iter(subject))}"):
        read_details(None, {}, subject)


def test_nothing_is_overwritten_and_a_failure_leaves_nothing(tmp_path, monkeypatch):
    folder = store_session(tmp_path / "session", bin_ticks=30)
    (kept := tmp_path / "kept.nwb").write_text("precious")
    with pytest.raises(RigError, match="never overwritten"):
        export_nwb(folder, kept, Details())
    assert kept.read_text() == "precious"

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(activity, "add", lambda *_: [full_disk])
    with pytest.raises(RigError, match="No space left"):
        export_nwb(folder, tmp_path / "new.nwb", Details())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["kept.nwb", "session"]


def test_analysis_of_an_export_gives_the_sessions_own_results(tmp_path, capsys):
    (tmp_path / "protocol.toml").write_text(PROTOCOL)
    fcf_rig("run", "protocol.toml", "--out", "session", "--no-console", cwd=tmp_path)
    export = ["export", str(tmp_path / "session"), "--nwb", str(tmp_path / "a.nwb")]
    app([*export, "--sex", "F"], standalone_mode=False)
    assert "--subject-id, --species, --age" in capsys.readouterr().err
    assert_valid(tmp_path / "a.nwb")

    recording = read_recording(tmp_path / "a.nwb")
    results = analyze(recording, offline.shared_settings(recording.settings, "a"), "a")
    own, again = json.loads((tmp_path / "session/summary.json").read_text()), summary(results)
    assert len(own["sites"]) == 3
    for key in ("channels", "ranking", "sites", "shams", "predictors", "rest_s"):
        assert again[key] == own[key]
    flow, effects = (np.load(tmp_path / "session" / name) for name in ("flow.npz", "effects.npz"))
    np.testing.assert_equal(results.predictions.chosen.p_value, flow["p_value"])
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb") as reader:
        module = reader.read().processing["fcf_rig"]
        np.testing.assert_equal(module["flow_fcf"]["flow"].data[:], flow["flow"])
        np.testing.assert_equal(module["effects"]["ks"].data[:].T, effects["ks"])
        best = module["predictions"].to_dataframe().set_index("rank").loc[1, "channel"]
        assert best == own["ranking"][0]["channel"]
