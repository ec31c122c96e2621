"""A daemon on real sockets, in real time, while things go wrong."""

import asyncio
import sqlite3
import sys
import time
from contextlib import asynccontextmanager

import msgpack
import pytest

from protocols.observe import Observe, ObserveSettings
from protocols.requests import Trigger
from rig import wire
from rig.config.protocol_file import Experiment
from rig.control import client
from rig.control.directory import running as listings
from rig.daemon import link, workers
from rig.errors import RigError
from rig.replay.verify import verify
from rig.store import SessionReader
from tests.rig.support import (
    TRAIN,
    Bench,
    asking_for,
    daemon_on,
    eventually,
    fork_workers_warm,
    served,
)

#: Slack for a busy computer, in every test that is not about one of these.
PATIENT = {"stale_s": 10, "ack_timeout_s": 10, "heartbeat_timeout_s": 10, "clock_jump_s": 10}
PATIENT |= {"onset_tolerance_s": 1.0}
#: On a frozen clock each is refused at once, and a few hundred would be over within a second.
ENDLESS = asking_for(*[("a", TRAIN)] * 100_000)


@asynccontextmanager
async def stimulating(folder, experiment=ENDLESS, **watchdog):
    """An armed rig that has delivered a train."""
    bench = Bench()
    with served(bench, watchdog=PATIENT | watchdog) as (rig, address):
        async with daemon_on(rig, address, experiment, folder) as running:
            running.daemon.operate("arm")
            await eventually(lambda: running.daemon.status()["trials"])
            yield bench, running


async def assert_disarms(bench, daemon, why):
    await eventually(lambda: why in (daemon.status()["fault"] or ""))
    assert not daemon.status()["armed"]
    await asyncio.sleep(0.1)
    delivered = len(bench.delivered)
    await asyncio.sleep(0.5)
    assert len(bench.delivered) == delivered


def stored_trials(folder):
    with SessionReader(folder) as stored:
        return stored.trials()


async def test_a_real_stimulator_waits_to_be_armed(tmp_path):
    bench, experiment = Bench(), asking_for(("a", TRAIN))
    with served(bench, watchdog=PATIENT) as (rig, address):
        async with daemon_on(rig, address, experiment, tmp_path, auto_arm=True) as running:
            await asyncio.sleep(0.6)
            assert running.daemon.status()["awaiting_operator"] and not bench.delivered
            await asyncio.to_thread(client.order, "arm", session=tmp_path)
            assert (await running.task).status == "complete"
    assert [trial.onset_tick for trial in stored_trials(tmp_path)] == [
        bench.delivered[0].onset_tick
    ]


async def test_a_command_is_on_disk_before_the_device_sees_it(tmp_path):
    seen = []
    async with stimulating(tmp_path) as (bench, _):
        start = bench.start
        bench.start = lambda command: (
            seen.append((command, stored_trials(tmp_path)[-1])),
            start(command),
        )
        await eventually(lambda: seen)
    command, record = seen[0]
    assert (record.id, record.status, record.stimulus) == (command.id, "pending", command.stimulus)


async def test_unsafe_requests_are_refused_and_recorded_never_clipped(tmp_path):
    unsafe = [TRAIN.model_copy(update={"amplitude_ua": value}) for value in (80.0, float("nan"))]
    experiment = asking_for(*[("a", train) for train in (*unsafe, TRAIN)])
    async with stimulating(tmp_path, experiment) as (bench, running):
        await running.task
    assert [command.stimulus for command in bench.delivered] == [TRAIN]
    breaches = [trial.breach for trial in stored_trials(tmp_path)]
    assert breaches == ["limits.current.max_current_ua", "stimulus", None]


async def test_stale_data_disarm_and_the_rig_stays_disarmed(tmp_path):
    async with stimulating(tmp_path, stale_s=1.0) as (bench, running):
        bench.tamper = lambda frame: []
        await assert_disarms(bench, running.daemon, "stale data")
        with pytest.raises(RigError, match="cannot arm: stale"):
            running.daemon.operate("arm")
        bench.tamper = lambda frame: [frame]
        await eventually(lambda: not running.daemon.status()["hazard"])
        status = running.daemon.status()
        assert not status["armed"] and status["stream"]["masked_s"] > 1


async def test_a_counter_that_wraps_disarms(tmp_path):
    def wrapped(frame):
        ticks = {"start_tick": frame.start_tick - 2**32, "stop_tick": frame.stop_tick - 2**32}
        return [frame.model_copy(update=ticks)]

    async with stimulating(tmp_path) as (bench, running):
        bench.tamper = wrapped
        await assert_disarms(bench, running.daemon, "clock jumped")


async def test_a_source_that_restarts_disarms_and_can_be_armed_again(tmp_path):
    async with stimulating(tmp_path) as (bench, running):
        bench.restart()
        await assert_disarms(bench, running.daemon, "restarted")
        before = running.daemon.status()["trials"].get("delivered", 0)
        running.daemon.operate("arm")
        await eventually(lambda: running.daemon.status()["trials"].get("delivered", 0) > before)
    with SessionReader(tmp_path) as stored:
        assert len(stored.epochs()) == 2
    assert verify(tmp_path, ENDLESS)["trials"] >= 2


async def test_a_source_that_comes_back_different_ends_the_session(tmp_path):
    async with stimulating(tmp_path) as (bench, running):
        bench.channels = ["a", "b", "c", "x"]
        bench.restart()
        assert "other channels" in (await running.task).reason


async def test_a_missing_acknowledgement_disarms_and_counts_as_delivered(tmp_path):
    async with stimulating(tmp_path, ack_timeout_s=1.0) as (bench, running):
        bench.acknowledges = False
        await assert_disarms(bench, running.daemon, "no acknowledgement")
        (dose, _) = running.daemon.status()["dose"]
        assert dose["session"] == pytest.approx(len(bench.delivered) * TRAIN.dose)
    assert stored_trials(tmp_path)[-1].status == "unknown"


async def test_a_daemon_that_froze_wakes_up_disarmed(tmp_path):
    async with stimulating(tmp_path, stale_s=1.0) as (bench, running):
        time.sleep(1.5)  # noqa: ASYNC251
        await assert_disarms(bench, running.daemon, "stale data")


async def test_a_stimulator_that_keeps_rejecting_does_not_use_up_the_protocol(tmp_path):
    async with stimulating(tmp_path) as (bench, running):
        bench.start = lambda command: (Bench.start(bench, command), bench.stop())
        await assert_disarms(bench, running.daemon, "keeps rejecting")
        assert running.daemon.status()["trials"]["rejected"] == 3


async def test_a_restarted_stimulator_is_loaded_again(tmp_path):
    bench, loads = Bench(), []
    bench.max_loaded = 8
    bench.load = lambda trains: loads.append(trains) or []
    with served(bench, watchdog=PATIENT) as (rig, address):
        async with daemon_on(rig, address, ENDLESS, tmp_path) as running:
            running.daemon.operate("arm")
            # Between trains: one that is cut short would disarm first, as unconfirmed.
            await eventually(lambda: running.daemon.status()["trials"])
            bench.restart()
            await assert_disarms(bench, running.daemon, "restarted")
            running.daemon.operate("arm")
            await eventually(lambda: len(loads) == 2)


async def test_runaway_activity_disarms(tmp_path):
    async with stimulating(tmp_path) as (bench, running):
        bench.rate_hz = 2000
        await assert_disarms(bench, running.daemon, "runaway")


async def test_a_full_disk_ends_the_session_with_every_pulse_on_record(tmp_path):
    async with stimulating(tmp_path) as (bench, running):
        writer = running.daemon.journal.writer
        writer._submit(lambda: writer._connection.execute("PRAGMA max_page_count = 1"))
        ending = await running.task
    assert ending.status == "failed" and "disk is full" in ending.reason
    assert {command.id for command in bench.delivered} <= {t.id for t in stored_trials(tmp_path)}
    assert verify(tmp_path, ENDLESS)["trials"]


async def test_a_store_that_is_held_up_sends_nothing(tmp_path):
    async with stimulating(tmp_path) as (bench, running):
        other = sqlite3.connect(tmp_path / "session.sqlite", isolation_level=None)
        other.execute("BEGIN IMMEDIATE")
        await assert_disarms(bench, running.daemon, "the disk is")
        other.close()


async def test_pause_and_bar_hold_trains_back(tmp_path):
    async with stimulating(tmp_path) as (bench, running):
        daemon = running.daemon
        daemon.operate("pause")
        await asyncio.sleep(0.2)
        delivered = len(bench.delivered)
        await eventually(lambda: daemon.status()["stream"]["masked_s"] > 0.6)
        daemon.operate("bar", "a")
        daemon.operate("resume")
        await eventually(lambda: daemon.status()["trials"].get("refused"))
    assert len(bench.delivered) == delivered
    assert verify(tmp_path, ENDLESS)["trials"]


async def test_a_bar_is_confirmed_only_from_disk_and_holds_up_no_other_order(tmp_path):
    async with stimulating(tmp_path) as (_, running):
        other = sqlite3.connect(tmp_path / "session.sqlite", isolation_level=None)
        other.execute("BEGIN IMMEDIATE")
        barring = asyncio.create_task(asyncio.to_thread(client.order, "bar", "b", tmp_path))
        await eventually(lambda: running.daemon.status()["barred"])
        await asyncio.to_thread(client.order, "disarm", session=tmp_path)
        assert not barring.done()
        other.close()
        await barring
        with SessionReader(tmp_path) as stored:
            assert stored.meta("barred") == ["b"]


async def test_junk_and_floods_are_counted_and_stop_still_works(tmp_path, monkeypatch):
    monkeypatch.setattr(link, "MAX_MESSAGES_PER_S", 500)
    junk = [b"", b"\xc1", msgpack.packb({"v": 1, "type": "spikes"}), bytes(5 * 2**20)]
    encode = wire.encode
    monkeypatch.setattr(wire, "encode", lambda m: m if isinstance(m, bytes) else encode(m))
    async with stimulating(tmp_path) as (bench, running):
        bench.tamper = lambda frame: [frame, *([junk.pop()] if junk else [])]
        dropped = running.daemon.stream.link.dropped
        await eventually(lambda: dropped["malformed"] == 4)
        assert running.daemon.status()["armed"]
        bench.tamper = lambda frame: [frame, *[b"\xc1"] * 200]
        await eventually(lambda: dropped["flooding"])
        await asyncio.to_thread(client.order, "stop", session=tmp_path)
        assert (await running.task).status == "stopped"


async def test_the_link_comes_back_after_a_message_too_large_to_take(tmp_path, monkeypatch):
    encode, huge = wire.encode, [bytes(17 * 2**20)]
    monkeypatch.setattr(wire, "encode", lambda m: m if isinstance(m, bytes) else encode(m))
    async with stimulating(tmp_path) as (bench, running):
        bench.tamper = lambda frame: [frame, *([huge.pop()] if huge else [])]
        await eventually(lambda: running.daemon.status()["stream"]["lost_frames"])


async def test_a_trigger_fires_trains_and_shams_only_in_its_state(tmp_path):
    trigger = Trigger(
        state="active", channel_indices=[0, 1], window_ticks=50, threshold=5, timeout_ticks=60_000
    )
    experiment = asking_for(("a", TRAIN), (None, TRAIN), ("b", TRAIN), trigger=trigger)
    async with stimulating(tmp_path, experiment) as (_, running):
        await running.task
    with SessionReader(tmp_path) as stored:
        assert [trial.status for trial in stored.trials()] == ["delivered", "sham", "delivered"]
        for trial in stored.trials():
            assert (
                stored.spikes([trial.trigger_tick - 50, trial.trigger_tick]).totals()[:2].sum() >= 5
            )
    assert verify(tmp_path, experiment)["trials"] == 3


async def test_a_dead_worker_is_replaced(tmp_path, monkeypatch):
    fork_workers_warm()
    monkeypatch.setattr(workers, "START_METHOD", "spawn")  # as on a rig
    fields = {"rest": {"duration_s": 30.0, "refresh_s": 10.0}}
    fields["estimator"] = {"name": "correlation", "compare": []}
    experiment = Experiment(Observe, ObserveSettings.model_validate(fields))
    with served(Bench(lockstep=True)) as (rig, address):
        async with daemon_on(rig, address, experiment, tmp_path) as running:
            (await eventually(lambda: running.daemon._conductor._worker._process)).kill()
            assert (await running.task).status == "complete"
    with SessionReader(tmp_path) as stored:
        assert stored.predictions() and any("worker died" in line.text for line in stored.log())


async def test_control_needs_the_secret_which_only_this_account_can_read(tmp_path, monkeypatch):
    monkeypatch.setenv("FCF_RIG_HOME", str(tmp_path / "home"))
    async with stimulating(tmp_path) as (_, running):
        (listing,) = listings()
        (file,) = (tmp_path / "home/running").glob("*.json")
        if sys.platform != "win32":  # where the profile folder's own permissions do this
            assert not (file.stat().st_mode | file.parent.stat().st_mode) & 0o077
        for secret in ("", "guess", "é", None):
            guess = type(listing)(**vars(listing) | {"secret": secret})
            monkeypatch.setattr(client, "running", lambda guess=guess: [guess])
            with pytest.raises(RigError, match="secret"):
                await asyncio.to_thread(client.order, "stop")
        assert running.daemon.ending is None
    assert not listings()
