"""`bench`, as a user runs it, on emulated rigs that are sound and that are not."""

import io
import itertools
import json
import re
import socket
import tomllib
from types import SimpleNamespace

import pytest

from rig.bridges.bench import series
from rig.bridges.bench.record import bench_notice, save_record
from rig.bridges.bench.verdicts import Verdicts
from rig.bridges.doctor import Finding
from rig.config.rig_file import rig_settings
from sim_hardware.emulators.rack import SYNC_LINE
from tests.rig.bridges import rigs
from tests.rig.support import fcf_rig


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setenv("FCF_RIG_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(series, "LEAST_SHOTS", 4)

    def run(rack, *sites, typed="Test load, no tissue\n", ok=True):
        """What was printed, or the refusal; and by topic, the texts of the recorded faults."""
        monkeypatch.setattr("sys.stdin", io.StringIO(typed))
        path = rigs.write_rig(tmp_path / "rig.toml", rack.rig)
        printed = fcf_rig("bench", "--rig", path, *(f"--site={site}" for site in sites), ok=ok)
        records = sorted(tmp_path.glob("home/bench/*/*.json"))
        run.record = json.loads(records[-1].read_text("utf-8")) if records else {"findings": []}
        faults = [each for each in run.record["findings"] if each["verdict"] == "fault"]
        return printed, {each["topic"]: each["text"] for each in faults}

    return run


def notice(rack):
    return bench_notice(rig_settings(rack.rig, "rig"))


def test_nothing_is_touched_without_the_words_or_beside_a_running_bridge(bench, tmp_path):
    with rigs.emulated(tmp_path, "blackrock", "cerestim") as rack:
        for typed in ("", "yes\n", "test load\n"):
            assert "nothing was fired" in bench(rack, typed=typed, ok=False)[0]
        with socket.create_server(("127.0.0.1", 0)) as taken:
            rack.rig["device"] = {"address": f"tcp://127.0.0.1:{taken.getsockname()[1]}"}
            assert "with no bridge" in bench(rack, ok=False)[0]
    assert not rack.stimulator.calls and "no bench record" in notice(rack)


def test_a_sound_rig_passes_within_its_limits_and_gets_a_record(bench, tmp_path):
    with rigs.emulated(tmp_path, "blackrock", "cerestim", continuous=True) as rack:
        current = rack.rig["limits"]["current"] | {"max_current_ua": 12, "min_gap_s": 0.5}
        rack.rig["limits"] = {"current": current, "barred": ["9"]}
        rack.rig["stimulator"]["latency_ms"] = 50  # for a busy computer
        rack.bench.recovery_s = 0.0015
        printed, faults = bench(rack, 2, 9, 11)
    assert not faults and "Note: 13 of this rig's 16 sites have not passed" in printed
    rack.rig["limits"]["barred"] = sorted({*rack.recorder.channel_ids()} - {"2", "11"})
    assert notice(rack) is None
    for line in ("sites +2 of 2 show", "artefact +it outlasts .* by 1.5 ms", "stop +the artefact"):
        assert re.search(f"^ok +{line}", printed, re.MULTILINE), printed
    assert "-100 mV for 200 µs" in printed
    values = tomllib.loads(printed.partition("For the rig file:")[2].partition("Record")[0])
    assert values["acquisition"] == {"sync_line": SYNC_LINE, "sync_inverted": False}
    assert values["stimulator"]["recovery_ms"] == 3
    trains = [each for each in rack.bench.outputs if each.phases]
    assert {(each.channel_index, each.phases[0][0]) for each in trains} == {(1, -10), (10, -10)}
    assert all(b.onset_tick - a.offset_tick >= 15_000 for a, b in itertools.pairwise(trains))

    rack.rig["stimulator"] |= values["stimulator"]
    assert notice(rack) is None
    rack.rig["stimulator"]["wiring"] = {"2": 34}
    assert "no bench record" in notice(rack)


def test_sites_add_up_over_the_checks_since_the_last_fault(bench, tmp_path):
    with rigs.emulated(tmp_path, "open-ephys", "pulse-pal") as rack:
        rig = rig_settings(rack.rig, "rig")
    device = SimpleNamespace(name="", stimulator=SimpleNamespace(sites=["2", "8", "14"]))

    def check(*sites, verdict="ok"):
        shots = [SimpleNamespace(site=site) for site in sites]
        fired = series.Series(device, rigs.TRAIN, shots, None, [])
        check.path = save_record(rig, fired, Verdicts([Finding("sites", verdict, "")]))
        return bench_notice(rig)

    assert "2 of this rig's 3 sites have not passed a bench check (8, 14)" in check("2")
    assert check("8", "14") is None
    assert "failed its bench check" in check("2", "8", "14", verdict="fault")
    assert "(2, 14)" in check("8")
    assert check("2", "8", "14") is None
    record = json.loads(check.path.read_text("utf-8"))
    del record["stimulator_sites"]  # as in the first records
    check.path.write_text(json.dumps(record), "utf-8")
    assert "does not say whether it covers every site" in bench_notice(rig)
    check.path.write_text("[]", "utf-8")
    assert "cannot be read" in bench_notice(rig)


def test_each_fault_is_named_though_a_rig_has_them_all(bench, tmp_path):
    with rigs.emulated(tmp_path, "blackrock", "cerestim", continuous=True) as rack:
        rack.bench.miswired = {0: 8, 8: 0, 3: None}
        rack.bench.inverted_lines, rack.bench.late_s = 1 << SYNC_LINE, 0.03
        rack.bench.recovery_s = 0.006
        rack.bench.cut_outputs = lambda outputs: None
        rack.rig["limits"] = {"current": rack.rig["limits"]["current"] | {"max_train_ms": 200}}
        refusal, faults = bench(rack, 1, 4, 6, 9, ok=False)
    assert faults.keys() == {"sync line", "latency", "electrodes", "sites", "artefact", "stop"}
    assert "it is inverted" in faults["sync line"] and "1 on 9, 9 on 1" in faults["sites"]
    assert faults["electrodes"] == "trains at 4 left no artefact"
    assert bench.record["values"]["stimulator"]["latency_ms"] > 30
    assert "failed the bench check" in refusal and "failed its bench check of 20" in notice(rack)


@pytest.mark.parametrize(("line", "words"), [(None, "followed 0 of 4"), (2, "line 2 goes high")])
def test_a_sync_line_that_is_missing_or_elsewhere_is_found_out(bench, tmp_path, line, words):
    with rigs.emulated(tmp_path, "open-ephys", "pulse-pal") as rack:
        rack.stimulator.sync_line, rack.bench.miswired = line, {1: 7}
        rack.rig["stimulator"]["latency_ms"] = 50
        _, faults = bench(rack, 2, ok=False)
    assert faults.keys() == {"sync line", "sites"} and words in faults["sync line"]
    assert "2 on 8" in faults["sites"]  # from spikes alone


def test_an_rhs_is_reloaded_and_its_open_electrode_is_at_the_compliance_limit(bench, tmp_path):
    with rigs.emulated(tmp_path, "intan", "intan") as rack:
        rack.bench.miswired = {8: None}
        rack.rig["stimulator"]["latency_ms"] = 50
        _, faults = bench(rack, *rack.recorder.channel_ids()[:9], ok=False)
    assert faults == {"electrodes": "trains at A-008 hit the compliance limit"}
    assert bench.record["values"]["stimulator"]["recovery_ms"] == 2  # the default, for 0 ms seen
    assert [each.channel_index for each in rack.bench.outputs] == list(range(9))
    assert all(each["StimEnabled"] == "False" for each in rack.recorder.uploaded.values())
