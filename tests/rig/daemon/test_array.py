"""An array's record, across sessions, daemons and rig files."""

import asyncio
import json
import sqlite3
import sys
import time
from contextlib import closing
from itertools import pairwise

import pytest

from rig import wire
from rig.analysis.sessions import load_session
from rig.errors import RigError
from rig.home import home
from rig.replay.verify import verify
from rig.report.sections.dose import dose as dose_section
from rig.safety.ledger import Dose, Ledger
from rig.safety.limits import Limits
from rig.store.array_record import ArrayRecord, Identity
from rig.store.turns import Turn, TurnBook
from tests.rig.daemon.days import (
    Booth,
    armed,
    day,
    logged,
    record_of,
    rig_of,
    script,
    switched_on,
    trials_of,
)
from tests.rig.support import SHORT_PROTOCOL, TRAIN, daemon_on, eventually, fcf_rig

FIVE_TRAINS = {"max_electrode_dose_uc": 5 * TRAIN.dose}


@pytest.fixture
def booth():
    with switched_on(Booth()) as booth:
        yield booth


def real_record(name, *doses):
    identity = Identity(name, True, False)
    ArrayRecord.create(identity, identity.path())
    with ArrayRecord(identity.path()) as record:
        for dose in doses:
            record.add("earlier", dose)
    return identity.path()


async def test_dose_carries_over_and_each_session_still_verifies(booth, tmp_path):
    for name in "123":
        status = await day(booth, tmp_path / name, script("aaab"), current=FIVE_TRAINS)
        assert verify(tmp_path / name, script("aaab"))["trials"] == 4
    assert booth.sites == "aaab" + "aab" + "b"
    assert trials_of(tmp_path / "3")[0].breach == "array.max_electrode_dose_uc"
    assert status["dose"][0]["today"]["site_left"] == pytest.approx(0)
    assert "names no array" in logged(tmp_path / "1")
    rows = dose_section(load_session(tmp_path / "3", in_full=False)).blocks[0].rows
    assert [row["used"] / TRAIN.dose for row in rows] == pytest.approx([1, 1, 8, 5])
    assert not (home() / "arrays").exists()


async def test_a_protocol_that_cannot_fit_today_is_refused_before_it_begins(booth, tmp_path):
    total = {"max_session_dose_uc": 5 * TRAIN.dose}
    await day(booth, tmp_path / "1", script("abc"), current=total)
    with pytest.raises(RigError, match=r"train 3 would be refused.*24 hours"):
        await day(booth, tmp_path / "2", script("abc"), current=total)
    await day(booth, tmp_path / "3", script("abc"), current=total, array={"name": "Another"})
    assert "the unnamed array on bench" in logged(tmp_path / "3")


async def test_two_daemons_share_one_dose(booth, tmp_path):
    shared = {"current": FIVE_TRAINS, "array": {"name": "M1 left"}}
    alike = shared | {"array": {"name": "m1  LEFT"}}
    with switched_on(Booth(name="second")) as other:
        await asyncio.gather(
            day(booth, tmp_path / "1", script("aaaaa"), **shared),
            day(other, tmp_path / "2", script("aaaaa"), **alike),
        )
    # Two that reach for the last train at once may both give way.
    assert 4 <= len(booth.sites + other.sites) <= 5
    with record_of("M1 left", is_named=True) as record:
        assert sum(row.trains for row in record.days()) == len(booth.sites + other.sites)


async def test_two_daemons_share_the_gap(tmp_path):
    shared, onsets = {"current": {"min_gap_s": 0.3}, "array": {"name": "M1"}}, []
    with switched_on(Booth(False)) as one, switched_on(Booth(False, "second")) as other:
        async with (
            armed(one, tmp_path / "1", script("aaa", period_ms=350), **shared) as first,
            armed(other, tmp_path / "2", script("bbb", period_ms=350), **shared) as second,
        ):
            await eventually(lambda: len(one.delivered) + len(other.delivered) == 6)
    for booth in one, other:
        onsets += [booth._began + each.onset_tick / 1000 for each in booth.delivered]
    assert min(later - earlier for earlier, later in pairwise(sorted(onsets))) >= 0.32
    assert first.daemon.interlock.fault is second.daemon.interlock.fault is None


def test_a_turn_is_claimed_only_in_full_knowledge_of_the_others(tmp_path):
    book, now = TurnBook(tmp_path / "M1.sqlite"), time.time()
    book.path.write_bytes(b"\0" * 40)  # as a power cut may leave it
    ours, theirs = (Turn(name, "biphasic", now, now + 1, now, now + 99) for name in "ab")
    assert book.claim(theirs, [], None) == []
    assert book.claim(ours, [], None) == [theirs] and book.others("b") == []
    assert book.claim(ours, [theirs], None) == [theirs] and book.others("b") == [ours]
    book.correct(ours, ours._replace(expires=now - 1))
    book.correct(theirs, theirs._replace(entered=now + 3600))  # the clock was set back since
    assert book.others("c") == []


def test_the_trains_of_other_sessions_fill_the_duty_cycle():
    limits = Limits.model_validate({"current": {"min_gap_s": 0, "max_duty_cycle": 0.001}})
    ledger, spans = Ledger(limits, None, 1000), [("biphasic", at, at + 20) for at in (0, 50, 100)]
    assert ledger.crowding(TRAIN, 200, spans[1:]) is None
    assert ledger.crowding(TRAIN, 200, spans).limit.endswith("max_duty_cycle")


async def test_what_another_daemon_has_just_entered_stops_an_admitted_train(booth, tmp_path):
    async with armed(booth, tmp_path, script("a"), current=FIVE_TRAINS) as running:
        with record_of() as record:
            record.add("another", Dose("biphasic", "a", 4.5 * TRAIN.dose))
        await running.task
    assert not booth.delivered and trials_of(tmp_path)[0].status == "refused"
    with record_of() as record:
        assert sum(row.trains for row in record.days()) == 1


@pytest.mark.parametrize(("hours", "counts"), [(23.9, True), (24.1, False), (-48, True)])
def test_the_day_rolls_and_a_clock_set_back_forgives_nothing(monkeypatch, hours, counts):
    path, now = real_record("M1", Dose("biphasic", "7", 3.0)), time.time()
    monkeypatch.setattr(time, "time", lambda: now + 3600 * hours)
    with ArrayRecord(path) as record:
        assert record.standing().doses == [Dose("biphasic", "7", 3.0)] * counts
        assert [row.amount for row in record.days()] == [3.0]


async def test_a_bar_lasts_until_it_is_lifted(booth, tmp_path):
    async with armed(booth, tmp_path / "1", script("b" * 50)) as running:
        await running.daemon.obey("bar", "a")
        with record_of() as record:
            assert list(record.standing().barred) == ["a"]
    with pytest.raises(RigError, match=r"site a is barred since .* --unbar"):
        await day(booth, tmp_path / "2", script("a"))
    assert "no site 'z'" in fcf_rig("array", "bench", "--simulated", "--bar", "z", ok=False)
    page = fcf_rig("array", "bench", "--simulated", "--unbar", "a", "--why", "[b]rewired")
    assert "unbarred  a     [b]rewired" in page
    await day(booth, tmp_path / "3", script("a"))
    assert booth.sites.count("a") == 1


async def test_a_bar_can_come_before_the_first_session(booth, tmp_path):
    (tmp_path / "rig.toml").write_text(f'device.address = "{booth.address}"\narray.name = "M1"')
    words, named = ("array", "--rig", tmp_path / "rig.toml", "--simulated"), {"name": "M1"}
    fcf_rig(*words, "--bar", "a", "--bar", "z")
    with pytest.raises(RigError, match="bars 'z', which is no site"):
        async with armed(booth, tmp_path / "1", script("b"), array=named):
            pass
    with record_of("M1", is_named=True) as record:
        record.note(None, "unbarred", "z", "mistyped")
    with pytest.raises(RigError, match="site a is barred since"):
        await day(booth, tmp_path / "2", script("a"), array=named)


async def test_an_electrode_at_compliance_is_barred_counted_and_not_scored(booth, tmp_path):
    def answer(ack):
        fate = {"status": "unknown", "reason": f"{wire.messages.COMPLIANCE} 9 V"}
        return ack if booth.sites[-1] == "b" else ack.model_copy(update=fate)

    booth.answer = answer
    status = await day(booth, tmp_path / "1", script("abab"))
    assert booth.sites == "abb" and status["fault"] is None
    assert status["dose"][0]["session"] == pytest.approx(3 * TRAIN.dose)
    assert trials_of(tmp_path / "1")[0].outcome().span is None
    assert "alarm: site a is barred: compliance limit" in logged(tmp_path / "1")
    with record_of() as record:
        assert [event.kind for event in record.events()] == ["failed delivery", "barred"]
    status = await day(booth, tmp_path / "2", script("acdb"), array={"name": "loose lead"})
    assert booth.sites.endswith("acd") and "return lead" in status["fault"]


def altered(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"earlierbiphasic7") + 15] = ord("8")
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:9000]),
        lambda path: path.write_bytes(b"not a database" * 999),
        altered,
    ],
)
def test_damage_is_found_and_left_as_it_is(damage):
    damage(path := real_record("M1", Dose("biphasic", "7", 3.0)))
    before = path.read_bytes()
    assert "is damaged" in fcf_rig("array", "M1", ok=False)
    assert "is damaged" in fcf_rig("array")
    assert path.read_bytes() == before


async def test_without_its_record_the_rig_does_not_arm(booth, tmp_path):
    (home() / "simulated-arrays").touch()
    with pytest.raises(RigError, match=r"cannot arm.*cannot be written"):
        await day(booth, tmp_path, script("a"))
    assert not booth.delivered


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be deleted there")
async def test_a_record_that_fails_disarms_and_is_made_up_on_resuming(booth, tmp_path):
    async with armed(booth, tmp_path, script("a" * 20)) as running:
        await eventually(lambda: booth.delivered)
        Identity("bench", False, True).path().unlink()
        await eventually(lambda: "record" in (running.daemon.interlock.fault or ""))
    await day(booth, tmp_path, script("a" * 20), resume=True)
    with record_of() as record:
        assert record.standing().doses[0].amount == pytest.approx(len(booth.sites) * TRAIN.dose)


async def test_a_rehearsal_leaves_the_real_record_alone(booth, tmp_path):
    path = real_record("M1", Dose("biphasic", "a", 15.0))
    before = path.read_bytes()
    await day(booth, tmp_path, script("a"), array={"name": "M1", "folder": str(path.parent)})
    assert booth.sites == "a" and path.read_bytes() == before


async def test_a_real_stimulator_has_a_real_record_which_check_finds_by_its_address(tmp_path):
    with switched_on(Booth(lockstep=False)) as booth:
        async with daemon_on(rig_of(booth), booth.address, script("a"), tmp_path):
            pass
    with record_of(simulated=False) as record:
        record.add("earlier", Dose("biphasic", "7", 14.9))
    rig = f'device.address = "{booth.address}"\nlimits.current.electrode_area_um2 = 2000'
    (tmp_path / "rig.toml").write_text(rig)
    (tmp_path / "p.toml").write_text(SHORT_PROTOCOL)
    printed = fcf_rig("check", "p.toml", "--rig", "rig.toml", cwd=tmp_path)
    assert "60.1 of 75 µC left today" in printed and "names no array" in printed
    assert "Warning: too little dose is left today at 7" in printed
    (tmp_path / "p.toml").write_text(f"{SHORT_PROTOCOL}sites = [7]")
    assert "site 7's dose" in fcf_rig(
        "check", "p.toml", "--rig", "rig.toml", cwd=tmp_path, ok=False
    )
    found = json.loads(fcf_rig("array", "--rig", "rig.toml", "--json", cwd=tmp_path))
    assert [(row["site"], row["amount"]) for row in found["days"]] == [("7", 14.9)]


def test_a_newer_record_is_named():
    with closing(sqlite3.connect(real_record("M1"))) as database:
        database.execute("PRAGMA user_version = 2")
    assert "upgrade fcf-rig" in fcf_rig("array", "M1", ok=False)
