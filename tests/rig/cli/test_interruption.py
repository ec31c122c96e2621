"""Real processes, killed and interrupted, judged from the simulated stimulator's own log."""

import json
import os
import signal
import subprocess
import time
from contextlib import suppress

import psutil
import pytest

from rig.control.client import order
from rig.errors import RigError
from rig.store import SessionReader
from tests.rig.support import command_line, fcf_rig

PROTOCOL = """
protocol = "predict-and-test"
rest = { duration_s = 20 }
estimator = { name = "correlation", compare = [] }
stimulus = { kind = "biphasic", amplitude_ua = 15 }
timing = { period_s = 3, jitter_s = 0.2 }
trials = { top_sites = 2, control_sites = 0, per_site = 8, shams = 0 }
"""
#: Eight channels, which are quick to simulate and to draw.
RIG = 'simulator = { model = "steady-hub", log = "pulses.jsonl" }'


def eventually(condition):
    for _ in range(12_000):
        with suppress(RigError, OSError):
            if value := condition():
                return value
        time.sleep(0.01)
    raise AssertionError("the condition never came about")


@pytest.fixture
def start(tmp_path):
    (tmp_path / "protocol.toml").write_text(PROTOCOL, encoding="utf-8")
    (tmp_path / "rig.toml").write_text(RIG, encoding="utf-8")
    started = []

    def start(*options):
        arguments = "run", "protocol.toml", "--rig", "rig.toml", "--out", "out", "--no-console"
        started.append(
            subprocess.Popen(
                command_line(*arguments, *options),
                cwd=tmp_path,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stderr.close()


def pulses(folder):
    lines = map(json.loads, (folder / "pulses.jsonl").read_text("utf-8").splitlines())
    return [line["id"] for line in lines if line["event"] == "start"]


def test_a_killed_session_opens_verifies_and_resumes_disarmed(tmp_path, start):
    out, daemon = tmp_path / "out", start("--speed", "10")
    eventually(lambda: len(pulses(tmp_path)) >= 3)
    psutil.Process(daemon.pid).suspend()
    assert "another daemon" in fcf_rig("run", out, "--resume", ok=False)
    daemon.kill()
    daemon.wait()
    assert "cut short" in fcf_rig("report", out)
    assert "Verified" in fcf_rig("replay", out, "--verify")

    daemon = start("--resume")
    status = eventually(lambda: (s := order("status", session=out))["awaiting_operator"] and s)
    assert not status["armed"]
    assert status["dose"][0]["session"] >= len(pulses(tmp_path)) * 0.072 - 1e-9
    assert "ARMED" in fcf_rig("ctl", "arm", "--session", out)
    assert daemon.wait(200) == 0, daemon.stderr.read()

    with SessionReader(out) as session:
        recorded = [trial.id for trial in session.trials() if trial.counts_as_delivered]
    assert len(recorded) == 16
    assert len(set(pulses(tmp_path))) == len(pulses(tmp_path)) >= 15
    assert set(pulses(tmp_path)) <= set(recorded)
    assert "16 trials" in fcf_rig("replay", out, "--verify")


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("presses", [1, 5])
def test_ctrl_c_stops_the_outputs_and_closes_the_session(tmp_path, start, presses):
    daemon = start("--speed", "5")
    eventually(lambda: pulses(tmp_path))
    for _ in range(presses):
        os.killpg(daemon.pid, signal.SIGINT)
        time.sleep(0.02)
    assert "Traceback" not in daemon.communicate(timeout=200)[1]
    assert daemon.returncode == 0 or presses > 1
    assert not (tmp_path / "out/session.sqlite-wal").exists()
    with SessionReader(tmp_path / "out") as session:
        assert session.meta("ending") == {"status": "stopped", "reason": "stopped by Ctrl-C"}
        assert set(pulses(tmp_path)) <= {trial.id for trial in session.trials()}
        assert "pending" not in {trial.status for trial in session.trials()}
