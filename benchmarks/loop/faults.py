"""Random kills and disconnections, judged from the simulated stimulator's own log.

A greedy protocol runs in real time. The stimulator's own limits are set wide, so that it logs
whatever the daemon's gate lets through.
"""

import argparse
import asyncio
import json
import math
import os
import random
import sys
import tempfile
from collections import Counter
from contextlib import suppress
from pathlib import Path

from rig.config.rig_file import SimulatorSettings
from rig.control.client import order
from rig.daemon.history import stored_setup
from rig.device import DeviceSetup
from rig.device.process import Child
from rig.errors import RigError
from rig.replay.verify import verify
from rig.store import SessionReader

CODE = Path(__file__).with_name("greedy.py")
PROTOCOL = """protocol = "Greedy"
stimulus = { kind = "biphasic", amplitude_ua = 15, duration_ms = 60 }"""
#: Low enough that most sessions reach both, and then go on being killed and resumed.
SITE_UC, SESSION_UC = 0.17, 0.9
RIG = """device = {{ address = "tcp://127.0.0.1:{port}" }}
[limits]
barred = [8]
duty_window_s = 2
[limits.current]
electrode_area_um2 = 2000
min_gap_s = 0.1
max_duty_cycle = 0.2
max_electrode_dose_uc = {site_uc}
max_session_dose_uc = {session_uc}"""
WIDE = {"max_current_ua": 1e3, "max_charge_per_phase_nc": 1e3, "max_charge_density_uc_cm2": 1e6}
WIDE |= {"electrode_area_um2": 2000, "min_gap_s": 0, "max_duty_cycle": 1}
FAULTS = {"daemon killed": 9, "link cut": 5, "link frozen": 4, "source killed": 2}


class Cable:
    """A TCP relay on loopback that can be cut, or frozen with its bytes still in it."""

    def __init__(self) -> None:
        self.target_port, self.flowing = 0, asyncio.Event()
        self._ends: set[asyncio.StreamWriter] = set()
        self.flowing.set()

    async def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
            self._ends |= {writer, far_writer}
            await asyncio.gather(self._relay(reader, far_writer), self._relay(far_reader, writer))
        writer.close()

    def cut(self) -> None:
        while self._ends:
            self._ends.pop().transport.abort()

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while data := await reader.read(65_536):
                await self.flowing.wait()
                if not writer.is_closing():
                    writer.write(data)
        finally:
            writer.close()


class Trial:
    """One session, kept going through fault after fault."""

    def __init__(self, folder: Path, rng: random.Random) -> None:
        self.folder, self.out, self.rng = folder, folder / "out", rng
        self.cable, self.tally = Cable(), Counter[str]()

    async def run(self, faults: int) -> Counter[str]:
        server = await asyncio.start_server(self.cable.accept, "127.0.0.1", 0)
        port = server.sockets[0].getsockname()[1]
        rig = RIG.format(port=port, site_uc=SITE_UC, session_uc=SESSION_UC)
        (self.folder / "rig.toml").write_text(rig)
        (self.folder / "protocol.toml").write_text(PROTOCOL)
        await self.start_source()
        await self.start_daemon()
        try:
            for fault in self.rng.choices(list(FAULTS), list(FAULTS.values()), k=faults):
                # One fault in six comes while the daemon is starting or recovering.
                if self.rng.random() > 1 / 6:
                    await self.arm()
                await asyncio.sleep(self.rng.uniform(0, 1.5))
                await self.inflict(fault)
        finally:
            await self.kill_daemon()
            self.source.close()
        server.close()
        self.cable.cut()
        self.judge()
        return self.tally

    async def inflict(self, fault: str) -> None:
        self.tally[fault] += 1
        print(".", end="", flush=True)
        if fault == "daemon killed":
            await self.kill_daemon()
            await self.start_daemon()
        elif fault == "link cut":
            self.cable.cut()
        elif fault == "link frozen":
            self.cable.flowing.clear()
            await asyncio.sleep(self.rng.uniform(0.05, 1.6))
            self.cable.flowing.set()
        else:
            self.source.process.kill()
            self.source.close()
            await self.start_source()

    async def start_source(self) -> None:
        log = str(self.folder / "pulses.jsonl")
        options = SimulatorSettings(seed=0, real_time=True, log=log).model_dump()
        setup = DeviceSetup.model_validate({"limits": {"current": WIDE}})
        self.source = Child("sim_hardware", setup, options)
        address = await asyncio.to_thread(self.source.wait_for_address)
        self.cable.target_port = int(address.rpartition(":")[2])

    async def start_daemon(self) -> None:
        resume = ["--resume"] if (self.out / "session.sqlite").exists() else []
        self.daemon = await asyncio.create_subprocess_exec(
            *[sys.executable, "-m", "rig", "run", "protocol.toml", "--rig", "rig.toml"],
            *["--code", CODE, "--out", "out", "--no-console", *resume],
            cwd=self.folder,
            stdout=asyncio.subprocess.DEVNULL,
        )

    async def kill_daemon(self) -> None:
        with suppress(ProcessLookupError):
            self.daemon.kill()
        await self.daemon.wait()
        if (self.out / "session.sqlite").exists():
            try:
                await asyncio.to_thread(lambda: verify(self.out, stored_setup(self.out, CODE)[0]))
            except RigError as error:
                print(error)
                self.tally["UNREADABLE OR UNVERIFIED SESSIONS"] += 1

    async def arm(self) -> None:
        for _ in range(1500):
            if self.daemon.returncode is not None:  # it found no source while it was starting
                await self.start_daemon()
            try:
                await asyncio.to_thread(order, "arm", session=self.out)
            except RigError as error:
                cause = error
                await asyncio.sleep(0.1)
            else:
                return
        raise RuntimeError(f"the rig could not be armed again: {cause}")

    def judge(self) -> None:
        lines = map(json.loads, (self.folder / "pulses.jsonl").read_text().splitlines())
        trains = []
        for line in lines:
            if line["event"] == "start":
                trains.append(line | {"stop_tick": line["tick"] + 1800})
            else:
                trains[-1]["stop_tick"] = line["tick"]
        with SessionReader(self.out) as session:
            records = session.trials()
        recorded = {
            (r.id, r.site, r.stimulus.amplitude_ua) for r in records if r.counts_as_delivered
        }
        self.tally.update(record.breach or record.status for record in records)
        self.tally["trains put out"] += len(trains)
        self.tally["REPEATED PULSES"] += len(trains) - len({train["id"] for train in trains})
        self.tally["UNRECORDED PULSES"] += sum(
            (t["id"], t["site"], t["stimulus"]["amplitude_ua"]) not in recorded for t in trains
        )
        self.tally["LIMIT VIOLATIONS"] += violations(trains)


def violations(trains: list[dict]) -> int:
    """Plain arithmetic on the log. Across a restart of the source, times come from the wall."""
    count, dose, spans = 0, Counter[str](), []
    first_of_stream: dict[str, float] = {}
    for train in trains:
        amplitude_ua = train["stimulus"]["amplitude_ua"]
        dose.update(dict.fromkeys([train["site"], "all"], 12 * amplitude_ua * 200e-6))
        zero_s = first_of_stream.setdefault(train["stream"], train["time"] - train["tick"] / 30_000)
        start_s, stop_s = (zero_s + train[key] / 30_000 for key in ("tick", "stop_tick"))
        gap_s = start_s - spans[-1][1] if spans else math.inf
        spans.append((start_s, stop_s))
        on_s = sum(max(stop - max(start, stop_s - 2), 0) for start, stop in spans)
        count += (
            amplitude_ua > 16 or train["site"] == "8" or gap_s < 0.1 - 1e-5 or on_s > 0.4 + 1e-5
        )
        count += dose[train["site"]] > SITE_UC + 1e-9 or dose["all"] > SESSION_UC + 1e-9
    return count


async def run_all(sessions: int, faults: int, at_once: int, seed: int) -> Counter[str]:
    turn, tally = asyncio.Semaphore(at_once), Counter[str]()

    async def one(number: int) -> None:
        async with turn:
            with tempfile.TemporaryDirectory() as folder:
                tally.update(await Trial(Path(folder), random.Random(seed + number)).run(faults))

    await asyncio.gather(*map(one, range(sessions)))
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=14)
    parser.add_argument("--faults", type=int, default=15, help="in each session")
    parser.add_argument("--at-once", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as home:
        os.environ["FCF_RIG_HOME"] = home
        tally = asyncio.run(
            run_all(options.sessions, options.faults, options.at_once, options.seed)
        )
    tally["UNREADABLE OR UNVERIFIED SESSIONS"] += 0
    print()
    for name, count in sorted(tally.items()):
        print(f"{count:6}  {name}")
    sys.exit(any(count for name, count in tally.items() if name.isupper()))


if __name__ == "__main__":
    main()
