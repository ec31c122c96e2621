"""The protocol between a device and the daemon: see docs/wire.md."""

from protocols.stimuli import BiphasicTrain, LightPulse, Stimulus, length_ticks
from rig.wire.capabilities import Capabilities
from rig.wire.codec import MalformedMessage, decode_from_daemon, decode_from_device, encode
from rig.wire.messages import (
    Ack,
    Advance,
    Command,
    CountFrame,
    Description,
    End,
    Frame,
    Gap,
    Goodbye,
    Heartbeat,
    Hello,
    Load,
    Loaded,
    Marker,
    Refusal,
    SpikeFrame,
    Train,
)

__all__ = [
    "Ack",
    "Advance",
    "BiphasicTrain",
    "Capabilities",
    "Command",
    "CountFrame",
    "Description",
    "End",
    "Frame",
    "Gap",
    "Goodbye",
    "Heartbeat",
    "Hello",
    "LightPulse",
    "Load",
    "Loaded",
    "MalformedMessage",
    "Marker",
    "Refusal",
    "SpikeFrame",
    "Stimulus",
    "Train",
    "decode_from_daemon",
    "decode_from_device",
    "encode",
    "length_ticks",
]
