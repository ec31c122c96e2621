"""A study: results beyond flow and effects, which only some experiments have."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from protocols.jobs import Predictions
from rig.recordings import Recording


@dataclass(frozen=True)
class Evidence:
    #: Gives the whole recording. For a session it is loaded on the first call.
    recording: Callable[[], Recording]
    #: The session's file, if there is one.
    session: Path | None = None
    #: Called with the work done and the work in all.
    progress: Callable[[float, float], None] = lambda done, total: None


class Study(ABC):
    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Top-level keys for `summary.json`."""

    def arrays(self) -> dict[str, dict[str, np.ndarray]]:
        """Files to save, as stem -> the arrays of `<stem>.npz`."""
        return {}

    def lines(self) -> list[str]:
        """What the terminal says of it."""
        return []

    def predictions(self) -> Predictions | None:
        """The matrix for `flow.npz` and the ranking, if the chosen estimator is this study's."""
        return None
