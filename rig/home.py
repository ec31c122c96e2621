"""The folder in which this account keeps what outlasts a session."""

import os
from pathlib import Path


def home() -> Path:
    return Path(os.environ.get("FCF_RIG_HOME") or Path.home() / ".fcf-rig")
