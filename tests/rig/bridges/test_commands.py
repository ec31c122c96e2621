"""`doctor`, `bridge` and `demo --via`, as a user runs them."""

import re
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest

from rig import wire
from rig.bridges.doctor import diagnose
from rig.bridges.listening import Heard, Listener
from rig.config.rig_file import load_rig, rig_settings
from rig.device import DeviceSetup
from rig.device.process import launch
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import RATE, wait_for
from tests.rig.support import command_line, fcf_rig

BRIEFEST = {
    "rest": {"duration_s": 4},
    "estimator": {"name": "correlation", "bin_ms": 10, "surrogates": 0, "compare": []},
    "effects": {"window_ms": 50},
    "timing": {"period_s": 0.5, "jitter_s": 0},
    "trials": {"top_sites": 1, "control_sites": 0, "per_site": 1, "shams": 0},
}


def test_doctor_passes_a_sound_rig_and_fires_nothing(tmp_path):
    with rigs.emulated(tmp_path, "open-ephys", "pulse-pal") as rack:
        path = rigs.write_rig(tmp_path / "rig.toml", rack.rig)
        printed = fcf_rig("doctor", "--rig", path, "--seconds", 1)
    for topic in ("connection", "channel map", "stimulator", "rates", "silent channels", "loss"):
        assert re.search(f"^ok +{topic}", printed, re.MULTILINE)
    assert "Open Ephys with Pulse Pal, 16 channels" in printed
    assert not rack.bench.outputs and bytes([213, 77]) not in rack.stimulator.received


def test_doctor_says_how_to_reach_a_system_that_does_not_answer(tmp_path):
    with rigs.emulated(tmp_path, "intan") as rack:
        rack.recorder.command_port.is_open = False
        path = rigs.write_rig(tmp_path / "rig.toml", rack.rig)
        assert "press Connect" in fcf_rig("doctor", "--rig", path, ok=False)
        assert "its systems are intan" in fcf_rig("bridge", "spikeglx", "--rig", path, ok=False)


def heard(speed=1.0, stall_s=0.0, spikes=(50, 50), **changes):
    stimulator = wire.Capabilities(kinds=["light"], sites=["0"])
    device = wire.Description(
        name="x", stream="x", channels=["0", "1"], ticks_per_second=RATE, now_tick=0
    ).model_copy(update={"stimulator": stimulator})
    due_s = np.arange(1, 1001) / 100 / speed
    arrived_s = np.where(abs(due_s - 5 - stall_s / 2) < stall_s / 2, 5 + stall_s, due_s)
    arrivals = [(300 * n, 300 * n + 300, at) for n, at in enumerate(arrived_s)]
    return Heard(device, 10 / speed, np.array(spikes), 10 * RATE, arrivals=arrivals, **changes)


@pytest.mark.parametrize(
    ("what", "sections", "expected"),
    [
        (heard(), {}, {}),
        (heard(speed=0.99), {}, {"clock": "fault", "latency": "warning"}),
        (heard(jumps=1), {}, {"clock": "fault"}),
        (heard(stall_s=0.8), {}, {"latency": "fault"}),
        (heard(lost_ticks=RATE), {}, {"loss": "fault"}),
        (heard(markers=10), {}, {"sync line": "fault"}),
        (heard(spikes=(0, 3500)), {}, {"rates": "warning", "silent channels": "warning"}),
        (heard(spikes=(0, 0)), {}, {"silent channels": "fault"}),
        (heard(), {"layout": "from_1.csv"}, {"channel map": "fault"}),
        (heard(), {"limits": {}}, {"limits": "fault"}),
    ],
)
def test_doctor_names_each_fault_with_advice(what, sections, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for base in (0, 1):
        rows = f"channel,x_um,y_um\n{base},0,0\n{base + 1},0,20\n"
        (tmp_path / f"from_{base}.csv").write_text(rows, encoding="utf-8")
    sound = {"acquisition": {"system": "spikeglx"}, "layout": "from_0.csv"} | rigs.ROOMY
    findings = diagnose(what, rig_settings(sound | {"watchdog": {}} | sections, "rig"))
    assert {each.topic: each.verdict for each in findings if each.verdict != "ok"} == expected
    assert all(each.advice for each in findings if each.verdict != "ok")


def test_doctor_gives_the_bins_of_counts_and_no_sample_rate():
    counts = heard()
    counts.device = counts.device.model_copy(update={"bin_ticks": 150})
    rig = rig_settings({"acquisition": {"system": "spikeglx"}}, "rig")
    assert diagnose(heard(), rig)[0].text == "x, 2 channels at 30,000 Hz"
    assert diagnose(counts, rig)[0].text == "x, 2 channels of spike counts in bins of 5 ms"


# The bridges of these two start in different ways. The other two have the tests around this one.
@pytest.mark.parametrize("via", ["intan", "blackrock"])
def test_a_demo_closes_the_loop_and_says_that_it_was_emulated(via, tmp_path):
    changes = [
        f"--set={section}.{key}={value!r}"
        for section, keys in BRIEFEST.items()
        for key, value in keys.items()
    ]
    printed = fcf_rig("demo", "--via", via, "--no-console", "--out", tmp_path, *changes)
    assert "Dose: 0.072 of 75 µC" in printed and "unknown" not in printed
    assert f"ran on an emulator of {via}" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_real_bridge_waits_to_be_armed_and_outlives_a_daemon_killed_in_mid_train(tmp_path):
    def start(*arguments):
        process = subprocess.Popen(
            command_line(*arguments), stdout=subprocess.PIPE, encoding="utf-8"
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    protocol = BRIEFEST | {
        "protocol": "predict-and-test",
        "stimulus": {"kind": "biphasic", "amplitude_ua": 10, "duration_ms": 250},
    }
    rigs.write_rig(tmp_path / "protocol.toml", protocol)
    with ExitStack() as stack:
        rack = stack.enter_context(rigs.emulated(tmp_path, "spikeglx", "pulse-pal"))
        rack.rig["watchdog"] = rack.rig["watchdog"] | {"onset_tolerance_s": 1, "clock_jump_s": 10}
        path = rigs.write_rig(tmp_path / "rig.toml", rack.rig)
        bridge = start("bridge", "spikeglx", "--rig", path)
        rack.rig["device"]["address"] = bridge.stdout.readline().split()[-1]
        rigs.write_rig(path, rack.rig)
        out = tmp_path / "out"
        daemon = start(
            "run", tmp_path / "protocol.toml", "--rig", path, "--out", out, "--no-console"
        )
        next(line for line in daemon.stdout if "no bench record" in line)
        next(line for line in daemon.stdout if "ctl arm" in line)
        assert not rack.bench.outputs
        fcf_rig("ctl", "arm", "--session", out)
        wait_for(lambda: rack.tissue.stimuli)
        daemon.kill()

        (train,) = rack.tissue.stimuli
        wait_for(lambda: rack.tissue.now_tick > train.onset + 0.25 * RATE)
        assert not rack.bench.is_stimulating() and len(rack.tissue.stimuli) == 1
        wait_for(lambda: rack.stimulator.parameters[train.index // 6 + 1][2] == 32_768)
        assert bridge.poll() is None


def test_doctor_screens_what_it_hears(tmp_path):
    rig = tmp_path / "rig.toml"
    rig.write_text("[simulator]\nmodel = 'wide-pause'\nfaults.shorted_pairs = 1", encoding="utf-8")
    settings = load_rig(rig)
    options = settings.simulator.model_dump() | {"seed": 0, "real_time": True}
    with (
        launch("sim_hardware", DeviceSetup(), options) as child,
        Listener(child.wait_for_address(), None, 60) as listener,
    ):
        findings = diagnose(listener.listen(3), settings)
    (found,) = [each for each in findings if each.topic == "screening"]
    assert found.verdict == "warning" and "carry the same spikes" in found.text
