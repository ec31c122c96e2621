"""Stands in for `cerestim`, the SWIG wrapper of Blackrock's library, which exists for Windows."""

import json
import socket
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any

from sim_hardware.emulators.cerestim import RESULTS

_CONSTANTS = {
    "BINTERFACE_DEFAULT": 0,
    "BWF_ANODIC_FIRST": 0,
    "BWF_CATHODIC_FIRST": 1,
    "BSEQ_STOP": 0,
    "BSEQ_PAUSE": 1,
    "BSEQ_PLAYING": 2,
    "BSEQ_WRITING": 3,
    "BSEQ_TRIGGER": 4,
} | {f"BOCVOLT{dv // 10}_{dv % 10}": code for code, dv in enumerate(range(47, 96, 6), start=7)}
_STRUCTURES = ("BSequenceStatus", "BMaximumValues", "BMaxOutputVoltage")


def fake_module(port: int) -> ModuleType:
    """For `sys.modules["cerestim"]`: every call goes to the emulator on a loopback port."""

    def call(name: str, *arguments: Any) -> Any:
        structures = [each for each in arguments if isinstance(each, SimpleNamespace)]
        numbers = [each for each in arguments if each is not None and each not in structures]
        if not all(type(each) is int and each >= 0 for each in numbers):
            raise TypeError(f"in method 'BStimulator_{name}', an argument is no unsigned integer")
        with socket.create_connection(("127.0.0.1", port)) as usb, usb.makefile("rb") as replies:
            usb.sendall(json.dumps([name, *numbers]).encode() + b"\n")
            result, fields = json.loads(replies.readline())
        for structure in structures:
            vars(structure).update(fields)
        return result

    class BStimulator:
        @staticmethod
        def scanForDevices() -> Any:
            return call("scanForDevices")

        def __getattr__(self, name: str) -> Callable[..., Any]:
            return lambda *arguments: call(name, *arguments)

    module = ModuleType("cerestim")
    vars(module).update(RESULTS | _CONSTANTS, BStimulator=BStimulator)
    vars(module).update(dict.fromkeys(_STRUCTURES, SimpleNamespace))
    return module
