"""The names that a lab's own protocol may rely on: see docs/how-to/write-a-protocol.md."""

from protocols.base import Steps, StimulationProtocol
from protocols.requests import Conclude, Note, Phase, Prepare
from protocols.settings import StimulationSettings
from protocols.strict import ProtocolError, Strict

__all__ = [
    "Conclude",
    "Note",
    "Phase",
    "Prepare",
    "ProtocolError",
    "Steps",
    "StimulationProtocol",
    "StimulationSettings",
    "Strict",
]
