"""How a method adds to an analysis: it examines the results so far, and gives a study."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from protocols.jobs import Predictions
from rig.recordings import Recording

if TYPE_CHECKING:
    from rig.analysis.results import Results


@dataclass(frozen=True)
class Evidence:
    #: Gives the whole recording. For a session it is loaded on the first call.
    recording: Callable[[], Recording]
    #: The session's file, if there is one.
    session: Path | None = None
    #: Called with the work done and the work in all.
    progress: Callable[[float, float], None] = lambda done, total: None
    #: Where a method puts what it assumed or could not do. They join the results after its step.
    notices: list[str] = field(default_factory=list)


class FieldEvents(NamedTuple):
    """Events of one `kind` that a method found in the LFP, for any other to use."""

    kind: str
    #: The ticks in which one could have been seen.
    observed: np.ndarray
    times_s: dict[str, np.ndarray]
    #: How often noise alone gives one.
    false_rate_hz: float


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

    def field_events(self) -> list[FieldEvents]:
        return []


#: Gives None if it has nothing to say.
Examine = Callable[["Results", Evidence], Study | None]


@dataclass(frozen=True)
class Analysis:
    #: Run before the trials are scored. It may supply the chosen estimator's matrix.
    estimate: Examine | None = None
    #: Run afterwards. Where it gives nothing, the estimate is what is reported.
    describe: Examine | None = None
