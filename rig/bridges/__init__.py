"""Bridges from vendors' interfaces to the wire: see docs/how-to/connect-acquisition.md."""

from rig.bridges.contract import check_stimulator
from rig.bridges.stimulators.base import ComplianceLimit, Stimulator

__all__ = ["ComplianceLimit", "Stimulator", "check_stimulator"]
