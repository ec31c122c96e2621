"""Short sessions in lockstep, on a bench that holds no limits of its own."""

from contextlib import asynccontextmanager, contextmanager

from protocols.base import Protocol
from protocols.requests import Trial, Trigger
from protocols.settings import ProtocolSettings
from rig.config.protocol_file import Experiment
from rig.config.rig_file import rig_settings
from rig.device import DeviceSetup
from rig.device.process import serve_in_thread
from rig.store import SessionReader
from rig.store.array_record import ArrayRecord, Identity
from tests.rig.support import TRAIN, Bench, daemon_on, eventually

WIDE = {"electrode_area_um2": 2000, "min_gap_s": 0, "max_duty_cycle": 1}


class Script(ProtocolSettings):
    sites: list[str]
    rest_ms: int = 0
    period_ms: int = 2000
    trigger: Trigger | None = None

    def named_channels(self):
        return []  # so that the dry run leaves each site's limit to the gate


class Scripted(Protocol):
    def run(self):
        onset_tick = self.now_tick + self.settings.rest_ms
        yield from self.wait(onset_tick)
        for site in self.settings.sites:
            onset_tick = max(onset_tick, self.now_tick) + self.settings.period_ms
            timing = {"onset_tick": onset_tick, "trigger": self.settings.trigger}
            yield from self.ask(Trial(site=site, stimulus=TRAIN, **timing))
        yield from self.wait(self.now_tick + 1500)


def script(sites, **timing):
    return Experiment(Scripted, Script(sites=list(sites), **timing))


class Booth(Bench):
    """`after(n, ms, message)` sends a message so long after its nth train began."""

    def __init__(self, lockstep=True, name="bench"):
        super().__init__(lockstep)
        self.name, self.address, self._later = name, None, []
        self.answer = lambda ack: ack

    def describe(self):
        return super().describe().model_copy(update={"name": self.name})

    def after(self, number, ms, message):
        self._later.append((number, ms, message))

    def read(self, until_tick):
        until_tick = until_tick and min(until_tick, self._tick + 100)
        messages = list(super().read(until_tick))
        for item in list(self._later):
            number, ms, message = item
            if len(self.delivered) >= number:
                command = self.delivered[number - 1]
                if self._tick >= command.onset_tick + ms:
                    self._later.remove(item)
                    messages.append(message(command))
        return messages

    def outcome(self):
        ack = super().outcome()
        return ack and self.answer(ack)

    @property
    def sites(self):
        return "".join(command.site for command in self.delivered)


@contextmanager
def switched_on(booth):
    setup = DeviceSetup.model_validate({"limits": {"current": WIDE}})
    with serve_in_thread(booth, setup) as (booth.address, _):
        yield booth


def rig_of(booth, current=None, limits=None, **sections):
    limits = {"current": {"electrode_area_um2": 2000} | (current or {})} | (limits or {})
    return rig_settings({"device": {"address": booth.address}, "limits": limits} | sections, "")


@asynccontextmanager
async def armed(booth, folder, experiment, resume=False, **sections):
    rig = rig_of(booth, **sections)
    async with daemon_on(rig, booth.address, experiment, folder, resume=resume) as running:
        running.daemon.operate("arm")
        yield running


async def day(booth, folder, experiment, until=lambda: False, **options):
    """Arm once, and run to the end or to a fault. Gives the last status."""
    async with armed(booth, folder, experiment, **options) as running:
        daemon = running.daemon
        await eventually(lambda: daemon.ending or daemon.interlock.fault or until())
        assert not (daemon.ending and daemon.ending.status == "failed"), daemon.ending.reason
        return daemon.status()


def record_of(name="bench", is_named=False, simulated=True):
    return ArrayRecord(Identity(name, is_named, simulated).path())


def logged(folder):
    with SessionReader(folder) as session:
        return "\n".join(f"{entry.level}: {entry.text}" for entry in session.log())


def trials_of(folder):
    with SessionReader(folder) as session:
        return session.trials()
