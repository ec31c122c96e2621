"""Recordings as they came off the rig, read into one form.

Names load on first use, so that a command which only needs `ReadOptions` starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rig.recordings.options import ReadOptions

if TYPE_CHECKING:
    from rig.recordings.layout import read_layout, read_positions
    from rig.recordings.reader import read_recording
    from rig.recordings.recording import Recording, Stimulation, describe
    from rig.recordings.selection import select

__all__ = [
    "ReadOptions",
    "Recording",
    "Stimulation",
    "describe",
    "read_layout",
    "read_positions",
    "read_recording",
    "select",
]

_HOMES = {
    "Recording": "recording",
    "Stimulation": "recording",
    "describe": "recording",
    "read_layout": "layout",
    "read_positions": "layout",
    "read_recording": "reader",
    "select": "selection",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
