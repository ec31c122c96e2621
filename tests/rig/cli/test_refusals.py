"""Each mistake gets one line, a non-zero exit, and leaves nothing behind."""

import json
import socket
import subprocess

import pytest

from tests.rig.support import SHORT_PROTOCOL, command_line, fcf_rig


@pytest.fixture
def taken_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("analyze absent.csv --out out", "absent.csv"),
        ("run absent.toml --out out", "absent.toml"),
        ("report .", "holds no session.sqlite"),
        (
            "run typo.toml --out out",
            "(did you mean amplitude_ua?)",
        ),
        ("run strong.toml --out out --no-console", "max_current_ua"),
        ("run brief.toml --out out --no-console", "too little rest"),
        ("analyze brief.csv --out out", "too little rest"),
        ("replay brief.csv --out out", "too little rest"),
        ("run rest-only --rig mute.toml --out out", "no source answered"),
        ("run rest-only --rig busy.toml --out out", "port is in use"),
        ("sim --rig mute.toml", "port is in use"),
        ("ctl stop", "no daemon is running"),
    ],
)
def test_a_mistake_is_named(tmp_path, monkeypatch, taken_port, command, cause):
    files = {
        "typo.toml": SHORT_PROTOCOL.replace("amplitude_ua", "amplitude_uA"),
        "strong.toml": SHORT_PROTOCOL.replace("= 15", "= 150"),
        "brief.toml": SHORT_PROTOCOL.replace("= 40", "= 1"),
        "brief.csv": "time_s,channel\n0.1,a\n0.2,b\n0.9,a\n",
        "mute.toml": f'[device]\naddress = "tcp://127.0.0.1:{taken_port}"\nconnect_timeout_s = 0.3',
        "busy.toml": f"[simulator]\n[operator]\ncontrol_port = {taken_port}",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    monkeypatch.setenv("FCF_RIG_HOME", str(tmp_path / "home"))
    assert cause in fcf_rig(*command.split(), ok=False, cwd=tmp_path)
    assert not (tmp_path / "out").exists()


def test_a_refusal_reaches_the_shell_as_a_status_and_one_line():
    done = subprocess.run(command_line("preset", "none"), capture_output=True, text=True)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)


def test_check_prints_duration_and_dose(tmp_path):
    (tmp_path / "p.toml").write_text(fcf_rig("preset", "utah-microstim"), encoding="utf-8")
    printed = fcf_rig("check", tmp_path / "p.toml")
    assert "27." in printed and "180 of 15 µA" in printed and "13 of 75 µC" in printed


def test_info_counts_everything(tmp_path):
    (tmp_path / "s.csv").write_text("time_s,channel\n-0.5,007\n2.25,7\n1,007\n", encoding="utf-8")
    found = json.loads(fcf_rig("info", tmp_path / "s.csv", "--json"))
    assert found.items() >= {"channels": 2, "spikes": 3, "start_s": -0.5, "stop_s": 2.25}.items()
