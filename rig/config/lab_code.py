"""A lab's own Python file, and the words for an exception that nobody expected."""

import importlib.util
import sys
import traceback
from pathlib import Path

from rig.errors import RigError

_LAB_MODULE = "fcf_rig_lab_protocol"


def load_code(path: Path) -> object:
    spec = importlib.util.spec_from_file_location(_LAB_MODULE, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise RigError(f"{path} is not a Python file")
    module = sys.modules[_LAB_MODULE] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise RigError(f"{path} cannot be loaded: {describe_fault(error)}") from error
    return module


def describe_fault(error: BaseException) -> str:
    """An unexpected exception in one line, with the place where it was raised."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"
