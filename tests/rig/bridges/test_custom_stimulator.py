"""A lab's own class, written against the first release, on a fake of its vendor's library."""

import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest

from rig import wire
from rig.bridges.assembly import open_bridge
from rig.config.rig_file import rig_settings
from rig.errors import RigError
from sim_hardware.emulators.bench import Output
from tests.rig.bridges import rigs
from tests.rig.bridges.rigs import RATE

EXAMPLE = Path(__file__).parents[3] / "examples" / "cerestim.py"
SECTION = {
    "system": "custom",
    "kind": "biphasic",
    "current_step_ua": 1,
    "time_step_us": 1,
    "options": {"device": 0},
    "ranges": {"amplitude_ua": [1, 215], "interphase_us": [53, 65535]},
}
TRAIN = wire.BiphasicTrain(amplitude_ua=14.6, interphase_us=53, duration_ms=50)


class FakeLibrary:
    def __init__(self, bench):
        self.calls, self.threads, self.failing, self.bench = [], set(), None, bench
        self.may_return = threading.Event()
        self.may_return.set()

    def __getattr__(self, name):
        def call(*arguments):
            self.calls.append((name, *arguments))
            self.threads.add(threading.current_thread())
            self.may_return.wait()
            if name == "manualStimulus":
                self.bench.put_out([Output(0, 12, line=0)])
            return -3 if name == self.failing else 0

        return call

    def count(self, name):
        return [call[0] for call in self.calls].count(name)


@pytest.fixture
def rack(tmp_path, monkeypatch):
    with rigs.emulated(tmp_path, "blackrock") as rack:
        rack.rig["stimulator"] = dict(SECTION)
        rack.rig["acquisition"]["sync_line"] = 0
        rack.library = FakeLibrary(rack.bench)
        names = {"BINTERFACE_DEFAULT": 0, "BWF_ANODIC_FIRST": 0, "BWF_CATHODIC_FIRST": 1}
        fake = SimpleNamespace(BStimulator=lambda: rack.library, **names)
        monkeypatch.setitem(sys.modules, "cerestim", fake)
        yield rack


def test_a_class_gets_limits_steps_and_acknowledgements(rack):
    library = rack.library
    with rigs.bridged(rack, EXAMPLE) as client:
        client.arm()
        ack = client.deliver("12", TRAIN)
        assert (ack.status, ack.onset_tick) == ("delivered", rack.bench.outputs[0].onset_tick)
        assert library.calls[3:] == [
            ("configureStimulusPattern", 1, 1, 10, 15, 15, 200, 200, 200, 53),
            ("manualStimulus", 12, 1),
            ("stop",),
        ]
        assert "max_current_ua" in client.deliver("12", TRAIN.with_strength(40.0)).reason
        assert "range of 53" in client.deliver("12", wire.BiphasicTrain(amplitude_ua=5)).reason

        library.failing = "configureStimulusPattern"
        ack = client.deliver("12", TRAIN)
        assert ack.status == "rejected" and "returned -3 (cerestim.py, line" in ack.reason
        assert library.count("manualStimulus") == 1
        library.failing = "manualStimulus"
        assert client.deliver("12", TRAIN).status == "unknown"
    assert client.device.name == "Blackrock Cerebus with CereStim"
    assert library.calls[-2:] == [("stop",), ("disconnect",)] and len(library.threads) == 1


def test_a_class_can_report_the_compliance_limit(rack, tmp_path):
    code = EXAMPLE.read_text(encoding="utf-8").replace("import St", "import ComplianceLimit, St")
    code = code.replace("self.library.stop()", "raise ComplianceLimit('9.5 V')")
    (path := tmp_path / "limited.py").write_text(code, encoding="utf-8")
    with rigs.bridged(rack, path) as client:
        client.arm()
        ack = client.deliver("12", TRAIN)
    assert (ack.status, ack.reason) == ("unknown", "compliance limit: 9.5 V") and ack.hit_compliance


def test_a_library_that_hangs_stalls_no_frames_and_never_fires_late(rack):
    rack.rig["watchdog"] = rack.rig["watchdog"] | {"ack_timeout_s": 0.3}
    with rigs.bridged(rack, EXAMPLE) as client:
        client.arm()
        rack.library.may_return.clear()
        command = client.command("12", TRAIN, lead_s=0.5, tolerance_s=0.2)
        ack = client.fate(command)
        client.until(lambda: client.now_tick > command.deadline_tick + 0.3 * RATE)
        rack.library.may_return.set()
        client.listen(0.1)
    assert ack.status == "rejected" and not rack.library.count("manualStimulus")


def test_code_runs_only_from_the_command_line(rack, tmp_path):
    rig = rig_settings(rack.rig, "rig")
    with pytest.raises(RigError, match="give it with --code"):
        open_bridge(rig)
    (empty := tmp_path / "empty.py").write_text("from rig.bridges import Stimulator\n")
    with pytest.raises(RigError, match="must define one class"):
        open_bridge(rig, empty)
    rack.rig["stimulator"]["code"] = str(EXAMPLE)
    with pytest.raises(RigError, match=r"unknown key stimulator\.code"):
        rig_settings(rack.rig, "rig")
