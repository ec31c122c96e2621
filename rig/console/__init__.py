"""The live page for the person at the rig."""

from rig.console.server import Console

__all__ = ["Console"]
