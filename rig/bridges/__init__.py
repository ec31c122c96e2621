"""Bridges from vendors' interfaces to the wire: see docs/hardware.md."""

from rig.bridges.stimulators.base import Stimulator

__all__ = ["Stimulator"]
