"""A device as a child process: configured on its standard input, and ended by its closing."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rig.device.base import Device
from rig.device.server import DeviceServer, DeviceSetup
from rig.errors import RigError


def run_as_child(build: Callable[[dict[str, Any]], Device]) -> None:
    """The `main` of a module that `Child` starts. `build` is given the child's options."""
    # Ctrl-C reaches the whole group, but the parent must stop the outputs first.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    order = json.loads(sys.stdin.readline())
    parent_is_gone = threading.Event()

    # On Windows, a read pending on standard input itself stalls the loading of libraries.
    lifeline = os.dup(sys.stdin.fileno())
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())

    def watch_parent() -> None:
        os.read(lifeline, 1)
        parent_is_gone.set()

    try:
        server = DeviceServer(build(order["options"]), DeviceSetup.model_validate(order["setup"]))
    except (RigError, ValueError) as error:
        print(json.dumps({"error": str(error)}), flush=True)
        sys.exit(1)
    threading.Thread(target=watch_parent, daemon=True).start()
    signal.signal(signal.SIGTERM, lambda *_: parent_is_gone.set())
    print(json.dumps({"address": server.address}), flush=True)
    try:
        server.serve(parent_is_gone.is_set)
    except RigError as error:
        sys.exit(str(error))


@contextmanager
def children_deaf_to_ctrl_c() -> Iterator[None]:
    """A process started within ignores Ctrl-C even while it imports, where the system allows."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class Child:
    def __init__(self, module: str, setup: DeviceSetup, options: dict[str, Any]) -> None:
        self._module = module
        # -P: a file called rig.py in the user's folder must not shadow the package.
        with children_deaf_to_ctrl_c():
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", module], stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
        assert self.process.stdin
        order = {"setup": setup.model_dump(), "options": options}
        self.process.stdin.write(json.dumps(order).encode() + b"\n")
        self.process.stdin.flush()

    def wait_for_address(self) -> str:
        assert self.process.stdout
        reply = json.loads(self.process.stdout.readline() or "{}")
        if "address" not in reply:
            raise RigError(reply.get("error", f"{self._module} ended before it was ready"))
        return str(reply["address"])

    def close(self) -> None:
        assert self.process.stdin and self.process.stdout
        with suppress(OSError):
            self.process.stdin.close()
        try:
            self.process.wait(timeout=3)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self.process.stdout.close()


@contextmanager
def launch(module: str, setup: DeviceSetup, options: dict[str, Any]) -> Iterator[Child]:
    child = Child(module, setup, options)
    try:
        yield child
    finally:
        child.close()


@contextmanager
def serve_in_thread(device: Device, setup: DeviceSetup) -> Iterator[tuple[str, threading.Thread]]:
    """Serve a device from this process. Gives its address and its thread."""
    server, finished = DeviceServer(device, setup), threading.Event()
    thread = threading.Thread(target=server.serve, args=[finished.is_set], daemon=True)
    thread.start()
    try:
        yield server.address, thread
    finally:
        finished.set()
        thread.join()
