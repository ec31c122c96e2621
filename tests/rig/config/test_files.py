import tomllib

import pytest

from rig.config.demo_rigs import demo_rig_text
from rig.config.protocol_file import experiment_from, preset_text, presets, protocol_fields
from rig.config.rig_file import load_rig, rig_settings
from rig.config.toml import changed
from rig.daemon.rehearsal import rehearse, stand_in
from rig.errors import RigError
from rig.wire.sockets import is_loopback


@pytest.mark.parametrize("name", presets())
def test_every_preset_is_within_the_limits_of_its_simulated_rig(name):
    experiment = experiment_from(protocol_fields(name), name)
    rig = rig_settings(tomllib.loads(demo_rig_text(name)), name)
    assert rehearse(experiment, stand_in(experiment, rig), rig).duration_s > 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    text = 'note = "15 µA"\n' + preset_text("utah-microstim")
    (tmp_path / "p.toml").write_bytes(text.replace("\n", ending).encode(encoding))
    assert protocol_fields(tmp_path / "p.toml") == tomllib.loads(text)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("stimulus.amplitude_ua=nan", "stimulus.amplitude_ua = nan should be a finite"),
        ("stimulus.amplitude_ua=-15", "stimulus.amplitude_ua = -15 should be greater"),
        ("stimulus.amplitude_ua=true", "stimulus.amplitude_ua = True"),
        ('stimulus.amplitude_ua="15"', "stimulus.amplitude_ua = '15'"),
        ("limits.current.max_current_ua=500", "unknown key limits"),
        ("estimator.name=fcff", "'fcff' is not one of fcf"),
        ("timing.jitter_s=4.9", "scoring windows"),
        ("protocol=os.system", "no protocol is called"),
    ],
)
def test_a_bad_protocol_setting_is_named(change, message):
    with pytest.raises(RigError) as refusal:
        experiment_from(changed(protocol_fields("utah-microstim"), [change]), "p.toml")
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[simulator]\n[limits.current]\nmax_current_ua = inf", "max_current_ua = inf"),
        ("[simulator]\n[limits.current]\nmin_gap_s = -1", "min_gap_s = -1"),
        ("[simulator]\n[limits.light]\nmax_power = 1", "did you mean max_power_mw"),
        ("[simulator]\n[limits]\nmax_current_ua = 1", "belongs in another section"),
        ("[simulator]\n[limits.current]\nmin_gap_s = 0,5", "decimal point"),
        ("[limits]\nbarred = []", "no source"),
        ('[device]\naddress = "tcp://rig.invalid:5570"', "needs keys"),
    ],
)
def test_a_bad_rig_file_is_named(tmp_path, text, message):
    (tmp_path / "rig.toml").write_text(text, encoding="utf-8")
    with pytest.raises(RigError, match=message):
        load_rig(tmp_path / "rig.toml")


def test_only_loopback_counts_as_loopback():
    hosts = {"127.0.0.1": True, "localhost": True, "*": False, "0.0.0.0": False}
    hosts |= {"127.0.0.1.invalid": False}
    assert {host: is_loopback(f"tcp://{host}:5570") for host in hosts} == hosts
