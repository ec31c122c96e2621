"""The watch on the tissue, in whole sessions."""

import json
from collections import deque

import numpy as np
import pytest

from protocols.requests import Trigger
from rig import wire
from rig.analysis.sessions import load_session
from rig.console import panels
from rig.console.scene import Scene
from rig.errors import RigError
from rig.replay.verify import verify
from rig.report.cautions import cautions
from rig.report.sections.tissue import tissue as section
from tests.rig.daemon.days import Booth, armed, day, logged, record_of, script, switched_on
from tests.rig.daemon.days import trials_of as trials
from tests.rig.safety.firing import (
    CHANNELS,
    EVERYWHERE,
    FOCUS,
    cortex,
    culture,
    fire,
    with_rate,
)
from tests.rig.support import eventually, fcf_rig

#: Its trains begin at about 24, 28, 32 s and so on.
SCRIPT = script("12345678", rest_ms=20_000, period_ms=4000)


class Preparation(Booth):
    def __init__(self, tissue, lockstep=True):
        super().__init__(lockstep)
        self.channels, self.tissue = CHANNELS, tissue
        self.tamper = self._fire

    def _fire(self, frame):
        span = frame.start_tick, frame.stop_tick
        return [wire.SpikeFrame.of(*span, *fire(self.tissue, *span, self._rng))]


async def test_an_after_discharge_disarms_and_is_told_everywhere(tmp_path):
    with switched_on(Preparation(with_rate(cortex, 32.2, 60, FOCUS, 150, 8))) as booth:
        async with armed(booth, tmp_path, SCRIPT) as running:
            fault = await eventually(lambda: running.daemon.interlock.fault)
            with pytest.raises(RigError, match="cannot arm: after-discharge"):
                running.daemon.operate("arm")
            status = json.loads(json.dumps(running.daemon.status(), allow_nan=False))
            flagged = panels.array(Scene(running.daemon, None, deque()))["flagged"]
    assert booth.sites == "123" and fault.endswith("straight after the train at site 3")
    assert status["hazard"] and sorted(flagged["channels"]) == ["10", "11", "18", "19"]
    with record_of() as record:
        assert [event[2:] for event in record.events()] == [("after-discharge", "3", fault)]
    assert "after-discharge" in fcf_rig("array", "bench", "--simulated")
    results = load_session(tmp_path, in_full=False)
    assert any("provoked 1 after-discharge, at site 3" in each for each in cautions(results, []))
    assert section(results).blocks[1].rows[0]["start_s"] == pytest.approx(32.2, abs=0.5)
    assert verify(tmp_path, SCRIPT)["trials"] == 3


async def test_a_passing_doubt_delays_a_train_and_loses_none(tmp_path):
    with switched_on(Preparation(with_rate(cortex, 31, 32.3, FOCUS, 150))) as booth:
        status = await day(booth, tmp_path, SCRIPT)
    assert booth.sites == "12345678" and status["fault"] is None
    assert 32_300 < booth.delivered[2].onset_tick < 34_500
    assert "held: raised firing on channels" in logged(tmp_path)
    assert verify(tmp_path, SCRIPT)["trials"] == 8


async def test_a_seizure_at_rest_needs_a_new_consent_and_hides_no_later_one(tmp_path):
    tissue = with_rate(with_rate(cortex, 6, 13, EVERYWHERE, 150), 28.5, 60, EVERYWHERE, 100)
    with switched_on(Preparation(tissue)) as booth:
        async with armed(booth, tmp_path, SCRIPT) as running:
            daemon = running.daemon
            assert "looks like a seizure" in await eventually(lambda: daemon.interlock.fault)
            assert not booth.delivered
            daemon.operate("arm")
            assert "after-discharge" in await eventually(lambda: daemon.interlock.fault)
            assert "looks like a seizure" in daemon.status()["tissue"]["warning"]
    assert booth.sites == "12"


async def test_a_bursting_culture_runs_until_it_discharges(tmp_path):
    with switched_on(Preparation(with_rate(culture, 48.5, 99, EVERYWHERE, 80))) as booth:
        status = await day(booth, tmp_path, SCRIPT)
    assert booth.sites == "1234567" and "site 7" in status["fault"]


@pytest.mark.parametrize("lost", [EVERYWHERE, EVERYWHERE[16:]])
async def test_no_train_goes_into_a_silent_array(tmp_path, lost):
    with switched_on(Preparation(with_rate(cortex, 28.5, 99, lost, 0))) as booth:
        status = await day(booth, tmp_path, SCRIPT)
    assert booth.sites == "12" and status["fault"].startswith("silence on")


async def test_a_protocol_with_no_rest_learns_between_its_first_trains(tmp_path):
    with switched_on(Preparation(with_rate(cortex, 28.5, 99, FOCUS, 150))) as booth:
        status = await day(booth, tmp_path, script("123456789", period_ms=4000))
    assert booth.sites == "1234567" and "site 7" in status["fault"]


async def test_a_discharge_does_not_fire_a_trigger(tmp_path):
    trigger = Trigger(
        state="active", channel_indices=FOCUS, window_ticks=1500, threshold=700, timeout_ticks=9000
    )
    experiment = script("1", rest_ms=20_000, trigger=trigger)
    with switched_on(Preparation(with_rate(cortex, 23, 99, FOCUS, 150))) as booth:
        await day(booth, tmp_path, experiment)
    assert not booth.delivered and [each.status for each in trials(tmp_path)] == ["withdrawn"]


@pytest.mark.parametrize("is_another", [False, True])
async def test_a_resumed_session_keeps_its_baseline_and_knows_its_array(tmp_path, is_another):
    with switched_on(Preparation(with_rate(cortex, 28.5, 31, FOCUS, 150))) as booth:
        await day(booth, tmp_path, SCRIPT)
        order = np.arange(len(CHANNELS))[:: -1 if is_another else 1]
        booth.tissue = lambda seconds: cortex(seconds)[:, order]
        status = await day(booth, tmp_path, SCRIPT, resume=True)
    assert booth.sites == ("12" if is_another else "12345678")
    assert ("may be another array" in (status["fault"] or "")) == is_another
    assert status["tissue"]["incidents"] == 1 + is_another
