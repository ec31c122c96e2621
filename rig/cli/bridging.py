"""What `bridge` and `doctor` do."""

import logging
import math
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rich.table import Table

from rig.bridges.assembly import open_bridge
from rig.bridges.doctor import Finding, diagnose
from rig.bridges.listening import Listener, NoAnswer
from rig.cli.screen import plain, screen
from rig.config.rig_file import RigSettings, load_rig
from rig.device import DeviceServer, DeviceSetup
from rig.device.process import launch, serve_in_thread
from rig.errors import RigError

#: How long a bridge that is already running has to answer, before `doctor` starts its own.
_RUNNING_BRIDGE_S = 1.0
_STYLES = {"ok": "green", "warning": "yellow", "fault": "red"}


def serve_bridge(name: str, path: Path, code: Path | None) -> None:
    rig = load_rig(path)
    systems = list(dict.fromkeys(each.system for each in (rig.acquisition, rig.stimulator) if each))
    if name not in systems:
        has = f"its systems are {' and '.join(systems)}" if systems else "add [acquisition] to it"
        raise RigError(f"{path} names no system {name!r}: {has}")
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    device = open_bridge(rig, code)
    try:
        server = DeviceServer(device, rig.device_setup())
    except BaseException:
        device.close()
        raise
    told_to_stop = threading.Event()
    for each in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, each, None)
        if number and (each != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
            signal.signal(number, lambda *_: told_to_stop.set())
    found = device.describe()
    print(f"{found.name}: {len(found.channels)} channels on {server.address}", flush=True)
    server.serve(told_to_stop.is_set)


def print_examination(rig: RigSettings, code: Path | None, seconds: float) -> None:
    if not math.isfinite(seconds):
        raise RigError("--seconds must be a number")
    findings: list[Finding] = []
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings_into(findings))
            listener = _reach(rig, code, stack, findings)
            findings = diagnose(listener.listen(seconds), rig) + findings
    except RigError as error:
        findings.append(Finding("connection", "fault", str(error)))
    print_findings(findings)
    if faults := [each for each in findings if each.verdict == "fault"]:
        raise RigError(f"the rig is not ready: {faults[0].text}")


def print_findings(findings: list[Finding]) -> None:
    table = Table.grid(padding=(0, 2))
    for each in findings:
        text = plain(each.text)
        if each.advice:
            text.append(f"\n{each.advice}", "dim")
        table.add_row(plain(each.verdict, _STYLES[each.verdict]), each.topic, text)
    screen.print(table)


def _reach(
    rig: RigSettings, code: Path | None, stack: ExitStack, findings: list[Finding]
) -> Listener:
    """The rig's running device, or else one that is started for the occasion."""
    if rig.device:
        keys = Path(rig.device.keys) if rig.device.keys else None
        timeout_s = _RUNNING_BRIDGE_S if rig.acquisition else rig.device.connect_timeout_s
        try:
            return stack.enter_context(Listener(rig.device.address, keys, timeout_s))
        except NoAnswer:
            if rig.acquisition is None:
                raise
    if rig.simulator:
        options = rig.simulator.model_dump() | {"seed": rig.simulator.seed or 0, "real_time": True}
        address = stack.enter_context(
            launch("sim_hardware", DeviceSetup(), options)
        ).wait_for_address()
    else:
        if rig.stimulator and rig.stimulator.system == "custom" and code is None:
            advice = "Give the file of its class with --code."
            findings.append(Finding("stimulator", "warning", "it was not opened", advice))
            rig = rig.model_copy(update={"stimulator": None})
        address, _ = stack.enter_context(serve_in_thread(open_bridge(rig, code), DeviceSetup()))
    return stack.enter_context(Listener(address, None, 10.0))


@contextmanager
def warnings_into(findings: list[Finding]) -> Iterator[None]:
    class Collect(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            findings.append(Finding("bridge", "warning", record.getMessage()))

    log, handler = logging.getLogger("rig.bridges"), Collect()
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
