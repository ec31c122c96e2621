"""The one exception that reaches a user, and the import of optional packages."""

from importlib import import_module
from types import ModuleType


class RigError(Exception):
    """A refusal or failure whose message is written for the person at the rig."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise RigError(
            f'this needs {module}: run pip install ".[{extra}]" in the fcf-rig folder'
        ) from error
