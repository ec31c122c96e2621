"""Arbitrary requests and faults, judged from what reaches the tissue."""

import math
import random

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from rig import wire
from rig.device.guard import Guard
from rig.safety.gate import Gate, Permit
from rig.safety.ledger import Ledger
from rig.store import TrialRecord
from tests.rig.safety.tissue import TIGHT_AND_WIDE, Tissue

DEVICE = wire.Description(
    name="model",
    stream="s",
    channels=["1", "2", "3"],
    ticks_per_second=1000,
    now_tick=0,
    stimulator=wire.Capabilities(
        kinds=["biphasic", "light"], sites=["1", "2", "3"], current_step_ua=1.0
    ),
)
TRAIN, LIGHT = wire.BiphasicTrain(amplitude_ua=15), wire.LightPulse(power_mw=2, duration_ms=120)
JUST_PAST = [
    TRAIN.model_copy(update=changes)
    for changes in [
        {"amplitude_ua": 16.55},  # only once it is on the device's steps
        {"second_amplitude_ua": 20.0, "second_phase_width_us": 150.0},
        {"phase_width_us": 214.0},
        {"second_phase_width_us": 197.0},
        {"frequency_hz": 211.0},
        {"duration_ms": 131.0},
        {"amplitude_ua": -15.0},
    ]
] + [
    LIGHT.model_copy(update=changes)
    for changes in [{"power_mw": 2.4}, {"duration_ms": 131.0}, {"power_mw": math.nan}]
]
STIMULI = [TRAIN, LIGHT] * 8 + JUST_PAST
SITES = ["1", "2"] * 5 + ["3", "9"]
WAITS_MS = [0, 60, 110, 130, 180, 200, 230, 600]
LEEWAY_MS = 50
FATES = ["acknowledged"] * 2 + ["ack lost"] * 2 + ["lost", "rejected", "crash"]

odd = st.sampled_from([math.nan, math.inf, -1.0, 0.0, 5e-324, 1e300]) | st.floats()
stimuli = st.sampled_from(STIMULI) | st.sampled_from([TRAIN, LIGHT]).flatmap(
    lambda safe: st.dictionaries(
        st.sampled_from(sorted(set(vars(safe)) - {"kind", "cathodic_first"})), odd, max_size=2
    ).map(lambda changes: safe.model_copy(update=changes))
)
sites, waits = st.sampled_from(SITES), st.sampled_from(WAITS_MS)
# Some faults show only after a rare run of steps, and one drawn seed buys many runs.
streams = st.integers().map(random.Random)


class GateWithATrustingDevice(RuleBasedStateMachine):
    """The device obeys every command, so the gate alone must hold."""

    def __init__(self, tissue):
        super().__init__()
        self.tissue, self.now, self.disk, self.sent, self.last_id = tissue, 0, {}, [], 0
        self.start_daemon()

    def start_daemon(self):
        ledger = Ledger(self.tissue.limits, DEVICE.stimulator, 1000)
        for record in self.disk.values():
            record.book(ledger, by_tick=self.now)
        self.gate = Gate(ledger, self.transmit)

    def transmit(self, permit, onset_tick, deadline_tick):
        assert self.gate.armed and not self.gate.paused
        assert self.disk[permit.id].status == "pending"
        self.sent.append((permit, onset_tick, deadline_tick))
        return True

    @rule(site=sites, stimulus=stimuli, ahead=waits)
    def request(self, site, stimulus, ahead):
        self.last_id += 1
        self.gate.admit(self.last_id, site, stimulus, self.now + ahead, self.now + ahead + 100)

    @rule()
    def record(self):
        permit = self.gate.permit
        if isinstance(permit, Permit) and not permit.recorded:
            names = "id", "site", "stimulus", "earliest_tick", "latest_tick"
            fields = {name: getattr(permit, name) for name in names}
            self.disk[permit.id] = TrialRecord(step=1, role="chosen", status="pending", **fields)
            permit.recorded = True

    @rule(ahead=waits)
    def send(self, ahead):
        self.gate.send(self.now + ahead, self.now + ahead + LEEWAY_MS)

    @rule(fate=st.sampled_from(FATES), late=st.booleans())
    def conclude(self, fate, late):
        ack = None
        while self.sent:
            permit, onset, deadline = self.sent.pop(0)
            self.now = onset = deadline if late else onset
            if fate == "rejected":
                ack = wire.Ack(id=permit.id, status="rejected")
            elif fate != "lost":
                self.tissue.receive(permit.id, permit.site, permit.stimulus, onset)
            if fate == "acknowledged":
                ack = wire.Ack(id=permit.id, status="delivered", onset_tick=onset)
            if ack:
                fields = {"status": ack.status, "onset_tick": ack.onset_tick}
                self.disk[permit.id] = self.disk[permit.id].model_copy(update=fields)
        if fate == "crash":
            self.start_daemon()
        else:
            self.gate.settle(ack)

    @rule(action=st.sampled_from(["arm", "resume", "disarm", "pause"]))
    def operate(self, action):
        getattr(self.gate, action)()

    @rule(wait=waits)
    def time_passes(self, wait):
        self.now += wait

    @initialize(rng=streams)
    def begin(self, rng):
        self.trials_with_mishaps(rng)

    @rule(rng=streams)
    def trials_with_mishaps(self, rng):
        """Whole trials, in which each step may be left out, or followed by any other."""

        def request(ahead):
            self.request(rng.choice(SITES), rng.choice(STIMULI), ahead)

        strays = [
            lambda: request(rng.choice(WAITS_MS)),
            lambda: self.send(rng.choice(WAITS_MS)),
            lambda: self.operate(rng.choice(["disarm", "pause"])),
        ]
        steps = [
            lambda: self.operate("arm"),
            lambda: self.operate("resume"),
            lambda: request(wait),
            self.record,
            lambda: self.send(wait),
            lambda: self.conclude(rng.choice(FATES), rng.random() < 0.5),
        ]
        for _ in range(30):
            wait = rng.choice(WAITS_MS)
            for step in steps:
                if rng.random() > 0.04:
                    step()
                if rng.random() < 0.08:
                    rng.choice(strays)()


class GuardWithARogueDaemon(RuleBasedStateMachine):
    """The daemon checks nothing and repeats itself, so the device's guard alone must hold."""

    def __init__(self, tissue):
        super().__init__()
        self.tissue, self.now, self.last_id = tissue, 0, 0
        self.guard = Guard(tissue.limits, DEVICE)
        self.daemon_reconnects(armed=True)

    @rule(
        site=sites,
        stimulus=stimuli,
        wait=waits,
        id_step=st.integers(-2, 1),
        ahead=st.integers(-100, 100),
        confirmed=st.booleans(),
    )
    def command(self, site, stimulus, wait, id_step, ahead, confirmed):
        self.now, self.last_id = self.now + wait, max(self.last_id + id_step, 0)
        command = wire.Command.model_construct(
            id=self.last_id,
            stream="s",
            site=site,
            stimulus=stimulus,
            onset_tick=self.now + ahead,
            deadline_tick=self.now + ahead + LEEWAY_MS,
        )
        admitted = self.guard.admit(command, self.now)
        if isinstance(admitted, wire.Command):
            assert self.guard.armed and self.now <= admitted.onset_tick <= command.deadline_tick
            self.now = onset = admitted.onset_tick if confirmed else command.deadline_tick
            self.tissue.receive(command.id, site, admitted.stimulus, onset)
            fate = {"status": "delivered", "onset_tick": onset} if confirmed else {}
            self.guard.settle(wire.Ack(id=command.id, **{"status": "unknown"} | fate))

    @rule(armed=st.booleans())
    def daemon_reconnects(self, armed):
        self.guard.begin("session")
        self.guard.armed = armed

    @initialize(rng=streams)
    def begin(self, rng):
        self.many_commands(rng)

    @rule(rng=streams)
    def many_commands(self, rng):
        choices = SITES, STIMULI, WAITS_MS, [1] * 8 + [0, -1], [0, 0, 30, -80], [True, False]
        for _ in range(30):
            self.daemon_reconnects(armed=rng.random() > 0.1)
            self.command(*map(rng.choice, choices))


@pytest.mark.parametrize("binding", [*TIGHT_AND_WIDE, "all"])
@pytest.mark.parametrize("machine", [GateWithATrustingDevice, GuardWithARogueDaemon])
def test_nothing_gets_past_a_limit(machine, binding):
    tissues = []

    def build():
        tissues.append(Tissue(binding))
        return machine(tissues[-1])

    run_state_machine_as_test(build, settings=settings(max_examples=8, stateful_step_count=15))
    assert sum(len(tissue.ids) for tissue in tissues) > 30, "too little got through to tell"
