"""Run as a process, it keeps vendors' libraries from real hardware, and then runs a device."""

import os
import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from rig.device import Device, run_as_child
from sim_hardware.emulators import fake_cerestim, fake_pycbsdk


def fake_modules(ports: dict[str, int]) -> dict[str, ModuleType]:
    """For `sys.modules`. `ports` holds the port of each library's emulator."""
    makers = {"pycbsdk": fake_pycbsdk.fake_module, "cerestim": fake_cerestim.fake_module}
    return {name: makers[name](port) for name, port in ports.items()}


def build(options: dict[str, Any]) -> Device:
    os.environ.update(options["environment"])
    sys.modules.update(fake_modules(options["library_ports"]))
    device: Device = import_module(f"{options['module']}.__main__").build(options)
    return device


if __name__ == "__main__":
    run_as_child(build)
