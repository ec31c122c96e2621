"""Arbitrary requests and faults, judged from what reaches the tissue by arithmetic of its own."""

import math
from collections import Counter

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from rig import wire
from rig.device.guard import Guard
from rig.safety.gate import Gate, Permit
from rig.safety.ledger import Ledger
from rig.safety.limits import Limits
from rig.store import TrialRecord

SITES = ["1", "2", "3"]
LIMITS = Limits.model_validate(
    {
        "barred": ["3"],
        "duty_window_s": 1,
        "current": {
            "electrode_area_um2": 2000,
            "min_gap_s": 0.1,
            "max_duty_cycle": 0.3,
            "max_electrode_dose_uc": 0.25,
            "max_session_dose_uc": 0.4,
        },
        "light": {"fiber_core_um": 200, "max_duty_cycle": 0.25, "max_session_dose_mj": 0.7},
    }
)
DEVICE = wire.Description(
    name="model",
    stream="s",
    channels=SITES,
    ticks_per_second=1000,
    now_tick=0,
    stimulator=wire.Capabilities(kinds=["biphasic", "light"], sites=SITES, current_step_ua=1.0),
)
SAFE = [
    wire.BiphasicTrain(amplitude_ua=15),
    wire.BiphasicTrain(amplitude_ua=4.6, duration_ms=130),
    wire.LightPulse(power_mw=2, duration_ms=100),
]
odd = (
    st.sampled_from([math.nan, math.inf, -1.0, 0.0, 5e-324, 16.4, 131.0, 211.0, 1e300])
    | st.floats()
)
stimuli = st.one_of(
    *[st.sampled_from(SAFE)] * 3,
    st.sampled_from(SAFE).flatmap(
        lambda safe: st.dictionaries(
            st.sampled_from(sorted(set(vars(safe)) - {"kind", "cathodic_first"})), odd, max_size=2
        ).map(lambda changes: safe.model_copy(update=changes))
    ),
)
sites = st.sampled_from(["1", "1", "2", "2", "3", "9"])
waits = st.sampled_from([0, 10, 60, 110, 230, 600])


def assert_within_limits(tissue):
    """`tissue` is every `(id, site, stimulus, onset_ms)` that was put out."""
    assert len({id for id, *_ in tissue}) == len(tissue)
    dose, on = Counter(), {kind: np.zeros(200_000) for kind in ("biphasic", "light")}
    ended = {"biphasic": -math.inf, "light": -math.inf}
    for _, site, stimulus, onset in tissue:
        assert site in ("1", "2")
        assert 0 < stimulus.duration_ms <= 130.001
        if stimulus.kind == "light":
            assert 0 < stimulus.power_mw <= 2.2001
            dose["light"] += stimulus.power_mw * stimulus.duration_ms / 1e3
        else:
            currents = stimulus.amplitude_ua, stimulus.second_amplitude_ua or stimulus.amplitude_ua
            widths = (
                stimulus.phase_width_us,
                stimulus.second_phase_width_us or stimulus.phase_width_us,
            )
            first, second = np.multiply(currents, widths) / 1e3
            assert min(currents) > 0 and max(currents) <= 16 and stimulus.frequency_hz <= 210.001
            assert max(first, second) <= 3.2001 and abs(first - second) <= 0.0101 * max(
                first, second
            )
            pulses = math.ceil(stimulus.duration_ms * stimulus.frequency_hz / 1e3 - 1e-9)
            dose.update({site: pulses * first / 1e3, "session": pulses * first / 1e3})
        assert onset >= max(ended.values()) - 1e-3
        assert onset - ended[stimulus.kind] >= (20 if stimulus.kind == "light" else 100) - 1e-3
        ended[stimulus.kind] = onset + stimulus.duration_ms
        on[stimulus.kind][onset : int(ended[stimulus.kind])] = 1
    assert max(dose["1"], dose["2"]) <= 0.25001 and dose["session"] <= 0.40001
    assert dose["light"] <= 0.70001
    for kind, most_ms in [("biphasic", 300), ("light", 250)]:
        so_far = np.cumsum(np.r_[np.zeros(1000), on[kind][: int(max(0, *ended.values())) + 1]])
        assert (so_far[1000:] - so_far[:-1000]).max() <= most_ms


class GateWithATrustingDevice(RuleBasedStateMachine):
    """The device obeys every command, so the gate alone must hold."""

    def __init__(self):
        super().__init__()
        self.now, self.tissue, self.disk, self.sent = 0, [], {}, []
        self.start_daemon()

    def start_daemon(self):
        ledger = Ledger(LIMITS, DEVICE.stimulator, 1000)
        for record in self.disk.values():
            record.book(ledger, by_tick=self.now)
        self.gate = Gate(ledger, self.transmit)

    def transmit(self, permit, onset_tick, deadline_tick):
        assert self.gate.armed and not self.gate.paused
        assert self.disk[permit.id].status == "pending"
        self.sent.append((permit, onset_tick, deadline_tick))
        return True

    def admit(self, site, stimulus, wait):
        id = len(self.disk) + 1
        permit = self.gate.admit(id, site, stimulus, self.now, self.now + wait + 50)
        if isinstance(permit, Permit):
            self.disk[id] = TrialRecord(
                id=id,
                step=id,
                site=site,
                role="chosen",
                stimulus=permit.stimulus,
                earliest_tick=permit.earliest_tick,
                latest_tick=permit.latest_tick,
                status="pending",
            )
            permit.recorded = True

    @rule(site=sites, stimulus=stimuli, wait=waits)
    def request(self, site, stimulus, wait):
        self.admit(site, stimulus, wait)

    @rule(wait=waits)
    def send(self, wait):
        self.gate.send(self.now + wait, self.now + wait + 50)

    @rule(
        fate=st.sampled_from(["acknowledged"] * 3 + ["ack lost", "lost", "rejected", "crash"]),
        late=st.sampled_from([0, 50]),
    )
    def conclude(self, fate, late):
        ack = None
        while self.sent:
            permit, onset, deadline = self.sent.pop()
            onset = min(onset + late, deadline)
            self.now = max(self.now, onset)
            if fate == "rejected":
                ack = wire.Ack(id=permit.id, status="rejected")
            elif fate != "lost":
                self.tissue.append((permit.id, permit.site, permit.stimulus, onset))
            if fate == "acknowledged":
                ack = wire.Ack(id=permit.id, status="delivered", onset_tick=onset)
            if ack:
                fields = {"status": ack.status, "onset_tick": ack.onset_tick}
                self.disk[permit.id] = self.disk[permit.id].model_copy(update=fields)
        if fate == "crash":
            self.start_daemon()
        else:
            self.gate.settle(ack)

    @rule(trains=st.lists(st.tuples(sites, stimuli, waits), min_size=3, max_size=8))
    def whole_trials(self, trains):
        self.gate.arm()
        self.gate.resume()
        for site, stimulus, wait in trains:
            self.conclude("acknowledged", 0)
            self.now += wait
            self.admit(site, stimulus, 0)
            self.send(0)

    @rule(action=st.sampled_from(["arm", "arm", "resume", "resume", "disarm", "pause"]))
    def operate(self, action):
        getattr(self.gate, action)()

    @precondition(lambda self: not self.sent)
    @rule(wait=waits)
    def time_passes(self, wait):
        self.now += wait

    @invariant()
    def tissue_is_safe(self):
        assert_within_limits(self.tissue)


class GuardWithARogueDaemon(RuleBasedStateMachine):
    """The daemon checks nothing and repeats itself, so the device's guard alone must hold."""

    def __init__(self):
        super().__init__()
        self.now, self.tissue, self.last_id = 0, [], 0
        self.guard = Guard(LIMITS, DEVICE)
        self.guard.begin("session")

    @rule(
        commands=st.lists(
            st.tuples(
                sites,
                stimuli,
                waits,
                st.sampled_from([1, 1, 1, 0, -2]),
                st.sampled_from([0, 30, -80]),
            ),
            min_size=1,
            max_size=8,
        ),
        confirmed=st.booleans(),
    )
    def command(self, commands, confirmed):
        for site, stimulus, wait, id_step, ahead in commands:
            self.now, self.last_id = self.now + wait, max(self.last_id + id_step, 0)
            command = wire.Command.model_construct(
                id=self.last_id,
                stream="s",
                site=site,
                stimulus=stimulus,
                onset_tick=self.now + ahead,
                deadline_tick=self.now + ahead + 50,
            )
            admitted = self.guard.admit(command, self.now)
            if isinstance(admitted, wire.Command):
                assert self.guard.armed and self.now <= admitted.onset_tick <= command.deadline_tick
                self.now = onset = admitted.onset_tick if confirmed else command.deadline_tick
                self.tissue.append((command.id, site, admitted.stimulus, onset))
                fate = (
                    {"status": "delivered", "onset_tick": onset}
                    if confirmed
                    else {"status": "unknown"}
                )
                self.guard.settle(wire.Ack(id=command.id, **fate))

    @rule(armed=st.sampled_from([True, True, True, False]))
    def daemon_reconnects(self, armed):
        self.guard.begin("session")
        self.guard.armed = armed

    @invariant()
    def tissue_is_safe(self):
        assert_within_limits(self.tissue)


TestGate, TestGuard = GateWithATrustingDevice.TestCase, GuardWithARogueDaemon.TestCase
TestGate.settings = TestGuard.settings = settings(max_examples=60, stateful_step_count=40)
