"""The device's side of the wire, shared by every bridge, the simulated rig and replay."""

from rig.device.base import Device
from rig.device.clock import CounterUnwrapper
from rig.device.faults import DIRTY, Faults
from rig.device.process import run_as_child
from rig.device.server import DeviceServer, DeviceSetup

__all__ = [
    "DIRTY",
    "CounterUnwrapper",
    "Device",
    "DeviceServer",
    "DeviceSetup",
    "Faults",
    "run_as_child",
]
