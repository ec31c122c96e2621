"""Fires the bench's trains, each through the gate and the bridge's own guard."""

import itertools
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import zmq

from protocols.stimuli import Stimulus
from rig import wire
from rig.bridges.acquisition.probe import Probe
from rig.bridges.assembly import open_bridge
from rig.bridges.bench.shot import Shot, read_shot
from rig.bridges.bridge import Bridge
from rig.config.rig_file import RigSettings
from rig.device import DeviceSetup
from rig.device.process import serve_in_thread
from rig.errors import RigError
from rig.recordings.names import listing
from rig.safety.gate import Gate, Permit
from rig.safety.ledger import Ledger
from rig.safety.limits import Breach, LightLimits
from rig.wire.sockets import DeviceSocket, connect_daemon

T = TypeVar("T")
LEAST_SHOTS = 8
STOP_ATTEMPTS = 3
#: The recording before a trigger, as a baseline, and after a train, for its artefact.
_BEFORE_S, _AFTER_S = 0.15, 0.2
#: Far more than any stimulator should need, so that a late train is measured and not cut.
_LATENCY_MS = 100.0
_LONG_MS = 500.0
_TOLERANCE_S = 1.0
_PATIENCE_S = 10.0
_LOAD_S = 60.0
_HEARTBEAT_S = 0.05


@dataclass(frozen=True)
class Series:
    device: wire.Description
    stimulus: Stimulus
    shots: list[Shot]
    #: The long trains that were told to stop. None: this stimulator has no abort.
    stopped: list[Shot] | None
    loads_s: list[float]


def fire_series(
    rig: RigSettings,
    code: Path | None,
    sites: Sequence[str],
    stimulus: Stimulus | None,
    on_shot: Callable[[int, int], None] = lambda done, of: None,
) -> Series:
    """With no `sites`, at every site that is not barred. With no `stimulus`, a modest one."""
    with _connected(rig, code) as rack:
        capabilities = rack.device.stimulator
        assert capabilities
        if unknown := [site for site in sites if site not in capabilities.sites]:
            known = listing(capabilities.sites)
            raise RigError(f"the stimulator has no site {listing(unknown)}: its sites are {known}")
        sites = [each for each in sites or capabilities.sites if each not in rig.limits.barred]
        if not (sites := list(dict.fromkeys(sites))):
            raise RigError("every site is barred")
        stimulus = rack.first_allowed(sites[0], [stimulus] if stimulus else _modest(capabilities))
        order = list(itertools.islice(itertools.cycle(sites), max(len(sites), LEAST_SHOTS)))
        shots: list[Shot] = []
        for number, site in enumerate(order):
            rack.hold(order[number:], stimulus)
            shots.append(rack.fire(site, stimulus))
            on_shot(number + 1, len(order))
        stopped = _try_to_stop(rack, shots, stimulus) if rack.bridge.can_abort else None
        return Series(rack.device, stimulus, shots, stopped, rack.loads_s)


def _try_to_stop(rack: "_Rack", shots: list[Shot], stimulus: Stimulus) -> list[Shot]:
    sound = next((each for each in shots if each.artefact_span), shots[0])
    limits = rack.ledger.limits
    of_kind = limits.of_kind(stimulus.kind)[1]
    most_ms = min(
        of_kind.max_duration_ms if isinstance(of_kind, LightLimits) else of_kind.max_train_ms,
        1000 * limits.duty_window_s * of_kind.max_duty_cycle / 2,
        _LONG_MS,
    )
    # Rounding to the stimulator's steps can take the longest past its limit.
    longer = (
        stimulus.model_copy(update={"duration_ms": most_ms * share}) for share in (1, 0.9, 0.5)
    )
    long = rack.first_allowed(sound.site, [*longer, stimulus])
    rack.hold([sound.site], long)
    starts_s = [span[0] for span in (sound.artefact_span, *sound.line_spans.values()) if span]
    after_s = max([0.0, *starts_s]) + long.length_ms / 5000
    stopped: list[Shot] = []
    while len(stopped) < STOP_ATTEMPTS and not (stopped and stopped[-1].was_cut):
        stopped.append(rack.fire(sound.site, long, stop_after_s=after_s))
    return stopped


def _modest(capabilities: wire.Capabilities) -> Iterator[Stimulus]:
    """Like an experiment's, and then weaker and slower."""
    least = {key: float(bounds[0]) for key, bounds in capabilities.ranges.items()}
    if "biphasic" not in capabilities.kinds:
        for power_mw in (2.0, 1.0, 0.5, 0.1, least.get("power_mw") or 0.01):
            yield wire.LightPulse(power_mw=power_mw, duration_ms=20)
        return
    strengths = (15.0, 10.0, 5.0, 2.0, least.get("amplitude_ua") or 1.0)
    for amplitude_ua, frequency_hz in itertools.product(strengths, (200, 100, 50)):
        yield wire.BiphasicTrain(
            amplitude_ua=amplitude_ua,
            interphase_us=least.get("interphase_us", 0),
            frequency_hz=frequency_hz,
            duration_ms=50,
        )


@contextmanager
def _connected(rig: RigSettings, code: Path | None) -> Iterator["_Rack"]:
    assert rig.stimulator and rig.device
    try:
        DeviceSocket(rig.device.address, Path(rig.device.keys) if rig.device.keys else None).close()
    except RigError as error:
        raise RigError(
            f"{error}; run the bench on the bridge's computer, with no bridge"
        ) from error
    patient = {
        "stimulator": rig.stimulator.model_copy(update={"latency_ms": _LATENCY_MS}),
        "watchdog": rig.watchdog.model_copy(update={"ack_timeout_s": _PATIENCE_S / 2}),
    }
    bridge = open_bridge(rig.model_copy(update=patient), code, probe=(probe := Probe()))
    setup = DeviceSetup(limits=rig.limits, heartbeat_timeout_s=rig.watchdog.heartbeat_timeout_s)
    with (
        serve_in_thread(bridge, setup) as (address, _),
        closing(_Rack(rig, bridge, probe, address)) as rack,
    ):
        yield rack


class _Rack:
    """Speaks to the bridge as a daemon does, and also looks at what the bridge is given."""

    def __init__(self, rig: RigSettings, bridge: Bridge, probe: Probe, address: str) -> None:
        self.bridge, self.device = bridge, bridge.describe()
        self.ledger = Ledger(rig.limits, self.device.stimulator, self.device.ticks_per_second)
        self.loads_s: list[float] = []
        self._rig, self._probe = rig, probe
        self._gate = Gate(self.ledger, self._transmit)
        self._ids = itertools.count()
        self._loaded: list[tuple[str, Stimulus]] = []
        self._reply: wire.Ack | wire.Loaded | None = None
        self._socket = connect_daemon(zmq.Context.instance(), address, None)
        self._socket.send(wire.encode(wire.Hello(session=uuid.uuid4().hex)))

    def first_allowed(self, site: str, stimuli: Iterable[Stimulus]) -> Stimulus:
        assert self._rig.stimulator
        reasons = []
        for stimulus in stimuli:
            try:
                if isinstance(vetted := self.ledger.vet_alone(site, stimulus), Breach):
                    raise ValueError(vetted.reason)
                self._rig.stimulator.check_train(vetted)
            except ValueError as error:
                reasons.append(str(error))
            else:
                return vetted
        raise RigError(f"the bench's train would be refused: {reasons[-1]}")

    def hold(self, sites: list[str], stimulus: Stimulus) -> None:
        """See that the first of these is loaded, with as many of the others as fit."""
        room = self.device.stimulator.max_loaded if self.device.stimulator else None
        if room and (sites[0], stimulus) not in self._loaded:
            self._loaded = [(site, stimulus) for site in list(dict.fromkeys(sites))[:room]]
            trains = [wire.Train(site=site, stimulus=stimulus) for site, _ in self._loaded]
            began_at, self._reply = time.perf_counter(), None
            self._send(wire.Load(trains=trains))
            loaded = self._until(lambda: self._reply, _LOAD_S)
            if isinstance(loaded, wire.Loaded) and loaded.error:
                raise RigError(f"the stimulator could not be loaded: {loaded.error}")
            self.loads_s.append(time.perf_counter() - began_at)

    def fire(self, site: str, stimulus: Stimulus, stop_after_s: float | None = None) -> Shot:
        gate, probe, rate = self._gate, self._probe, self.device.ticks_per_second
        gate.arm()
        permit = self._until(
            lambda: self._admit(site, stimulus), 2 * self.ledger.limits.duty_window_s + _PATIENCE_S
        )
        permit.recorded, self._reply = True, None  # no tissue, so no dose to keep on disk
        gate.send(permit.earliest_tick, permit.latest_tick)
        stop_tick = None
        if stop_after_s is not None:
            self._until(
                lambda: self.bridge.now_tick() >= permit.earliest_tick + stop_after_s * rate
            )
            gate.disarm()
            self._beat()
            stop_tick = self.bridge.now_tick()
        ack = self._until(lambda: self._reply, stimulus.length_ms / 1000 + _PATIENCE_S)
        assert isinstance(ack, wire.Ack)
        gate.settle(ack)
        if ack.status != "rejected":
            end_tick = probe.trigger_tick + (stimulus.length_ms / 1000 + _AFTER_S) * rate
            self._until(lambda: probe.recorded_tick >= end_tick)
        return read_shot(probe, self.device, site, stimulus, ack, stop_tick)

    def close(self) -> None:
        self._send(wire.Goodbye())
        self._socket.close()

    def _admit(self, site: str, stimulus: Stimulus) -> Permit | None:
        """None while it is too soon after the last train."""
        rate = self.device.ticks_per_second
        self._probe.clear()
        onset_tick = self.bridge.now_tick() + round(_BEFORE_S * rate)
        deadline_tick = onset_tick + round(_TOLERANCE_S * rate)
        verdict = self._gate.admit(next(self._ids), site, stimulus, onset_tick, deadline_tick)
        if isinstance(verdict, Permit):
            return verdict
        if not verdict.limit.endswith(("min_gap_s", "max_duty_cycle")):
            raise RigError(f"the bench's train at {site} is refused: {verdict.reason}")
        return None

    def _transmit(self, permit: Permit, onset_tick: int, deadline_tick: int) -> bool:
        self._beat()
        command = wire.Command(
            id=permit.id,
            stream=self.device.stream,
            site=permit.site,
            stimulus=permit.stimulus,
            onset_tick=onset_tick,
            deadline_tick=deadline_tick,
        )
        self._send(command)
        return True

    def _beat(self) -> None:
        self._send(wire.Heartbeat(armed=self._gate.open))

    def _send(self, message: wire.Heartbeat | wire.Load | wire.Command | wire.Goodbye) -> None:
        with suppress(zmq.Again):  # the bridge has ended, and the wait for its answer will say so
            self._socket.send(wire.encode(message), zmq.NOBLOCK)

    def _until(self, condition: Callable[[], T | None], patience_s: float = _PATIENCE_S) -> T:
        give_up_at, beaten_at = time.perf_counter() + patience_s, 0.0
        while not (value := condition()):
            if (now_s := time.perf_counter()) > give_up_at:
                raise RigError(f"{self.device.name} stopped answering: run `fcf-rig doctor`")
            if now_s - beaten_at > _HEARTBEAT_S:
                beaten_at = now_s
                self._beat()
            if self._socket.poll(2):
                self._take(wire.decode_from_device(self._socket.recv()))
        return value

    def _take(self, message: object) -> None:
        if isinstance(message, wire.Ack | wire.Loaded):
            self._reply = message
        elif isinstance(message, wire.Refusal):
            raise RigError(message.reason)
        elif isinstance(message, wire.Description) and message.stream != self.device.stream:
            raise RigError("acquisition was restarted during the bench: leave it running")
