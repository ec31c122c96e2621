"""Trains that nobody commanded, acknowledgements that change, and a clock that gains."""

import time
from itertools import pairwise

import pytest

from estimators.intervals import covers
from protocols.requests import Waited
from rig import wire
from rig.analysis.sessions import session_recording
from rig.replay.verify import verify
from rig.store import SessionReader
from rig.store.packing import unpack
from tests.rig.daemon.days import Booth, day, record_of, script, switched_on, trials_of
from tests.rig.daemon.test_faults import PATIENT
from tests.rig.support import TRAIN, asking_for

SIX = script("aaaaaa")
LARGEST_UC = 28 * 0.0032


@pytest.fixture
def booth():
    with switched_on(Booth()) as booth:
        yield booth


def marker(ms, **fields):
    def make(command):
        tick = command.onset_tick + ms
        return wire.Marker(onset_tick=tick, offset_tick=tick, **fields)

    return make


def ack(status, ms=0, id=None):
    return lambda sent: wire.Ack(id=id or sent.id, status=status, onset_tick=sent.onset_tick + ms)


def recorded_uc():
    with record_of() as record:
        return sum(dose.amount for dose in record.standing().doses)


@pytest.mark.parametrize(
    ("message", "extra_uc", "said"),
    [
        (marker(600, site="a", stimulus=TRAIN), TRAIN.dose, "nobody commanded"),
        (marker(600), LARGEST_UC, "nobody commanded"),
        (ack("delivered", ms=400), TRAIN.dose, "twice"),
        (ack("delivered", id=999), LARGEST_UC, "never sent"),
        (ack("rejected"), 0, "then the device said rejected"),
    ],
)
async def test_a_surprise_is_counted_and_disarms(booth, tmp_path, message, extra_uc, said):
    booth.after(2, 500, message)
    status = await day(booth, tmp_path, SIX)
    assert booth.sites == "aa" and said in status["fault"]
    with SessionReader(tmp_path) as session:
        counted = status["dose"][0]["site_dose"], session.ledger().dose()[0]["site_dose"]
    assert (*counted, recorded_uc()) == pytest.approx([2 * TRAIN.dose + extra_uc] * 3)
    verify(tmp_path, SIX)


@pytest.mark.parametrize("message", [ack("delivered"), marker(600, sham=True)])
async def test_a_repeated_acknowledgement_or_a_sham_is_harmless(booth, tmp_path, message):
    booth.after(2, 500, message)
    assert (await day(booth, tmp_path, SIX))["fault"] is None
    assert recorded_uc() == pytest.approx(6 * TRAIN.dose)


@pytest.mark.parametrize("ms", [20, 900])
async def test_a_rejection_that_is_taken_back_counts_and_disarms(booth, tmp_path, ms):
    booth.answer = lambda true: wire.Ack(id=true.id, status="rejected") if true.id == 2 else true
    booth.after(2, ms, ack("delivered"))
    status = await day(booth, tmp_path, SIX)
    assert booth.sites == "aa" and status["trials"] == {"delivered": 1, "unknown": 1}
    status = await day(booth, tmp_path, SIX, resume=True)
    assert [trial.counts_as_delivered for trial in trials_of(tmp_path)] == [True] * 6
    assert (status["dose"][0]["session"], recorded_uc()) == pytest.approx([6 * TRAIN.dose] * 2)
    assert verify(tmp_path, SIX)["trials"] == 6


async def test_an_expected_source_shares_the_gap_and_the_dose(booth, tmp_path):
    booth.after(1, 1400, marker(1500))
    other = {"site": "a", "stimulus": TRAIN.model_dump()}
    current = {"max_electrode_dose_uc": 6 * TRAIN.dose}
    status = await day(booth, tmp_path, SIX, other_source=other, current=current)
    assert status["fault"] is None and booth.sites == "a" * 5
    assert 2520 <= booth.delivered[1].onset_tick - booth.delivered[0].onset_tick < 2600
    assert verify(tmp_path, SIX)["trials"] == 6


async def test_an_expected_source_shares_the_duty_cycle(booth, tmp_path):
    booth.after(1, 400, marker(500, stimulus=TRAIN.model_copy(update={"duration_ms": 490.0})))
    await day(booth, tmp_path, script("aa"), other_source={}, limits={"duty_window_s": 10})
    assert booth.delivered[1].onset_tick - booth.delivered[0].onset_tick >= 10_490


async def test_a_train_of_unknown_fate_is_no_rest(booth, tmp_path):
    unsure = {"status": "unknown", "reason": wire.messages.COMPLIANCE, "onset_tick": None}
    booth.answer = lambda true: true.model_copy(update=unsure)
    await day(booth, tmp_path, script("a"))
    onset_tick = booth.delivered[0].onset_tick
    with SessionReader(tmp_path) as session:
        told = Waited.model_validate(unpack(list(session.steps("Wait"))[-1].answer)).stimulated
        observed = session_recording(session).spikes.observed
    assert told[0][0] <= onset_tick and onset_tick + 20 <= told[0][1]
    starts = [onset_tick - 500, onset_tick, onset_tick + 900]
    assert covers(observed, starts, [tick + 10 for tick in starts]).tolist() == [True, False, False]


async def test_what_a_clock_gains_is_no_gap(tmp_path):
    booth, sent_at = Booth(lockstep=False), []
    start = booth.start
    booth.start = lambda command: (sent_at.append(time.monotonic()), start(command))
    for number in (1, 2):  # 0.4 s of its time pass at once, a little after each train
        booth.after(number, 100, lambda _: gain(0.4))

    def gain(seconds):
        booth._began -= seconds
        return wire.Loaded()

    experiment = asking_for(*[("a", TRAIN)] * 3, period_ticks=700)
    watchdog = PATIENT | {"command_lead_s": 0.01}
    with switched_on(booth):
        await day(booth, tmp_path, experiment, current={"min_gap_s": 0.6}, watchdog=watchdog)
    assert len(sent_at) == 3 and min(b - a for a, b in pairwise(sent_at)) >= 0.6
