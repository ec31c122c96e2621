"""The one form that every recording takes once it is read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from estimators.spikes import Spikes

Progress = Callable[[int, int], None]
"""Called with the bytes read so far and the bytes in all."""


@dataclass(frozen=True)
class Stimulation:
    """One train or pulse. `site` is None where unknown, and may be no recorded channel."""

    onset_tick: int
    offset_tick: int
    site: str | None
    sham: bool = False
    stimulus: dict[str, Any] | None = None
    triggered: bool = False


@dataclass(frozen=True)
class Signal:
    """A continuous signal that stays on disk until `read(first, stop)` asks for samples.

    `read` gives `microvolts[sample, channel]`.
    """

    channels: tuple[str, ...]
    rate_hz: float
    start_s: float
    n_samples: int
    read: Callable[[int, int], NDArray[np.float32]]


@dataclass(frozen=True)
class Recording:
    """Spikes on the file's own clock, and whatever else is known about them.

    `electrodes` names the electrode of each channel, where channels are sorted units.
    `lfp` has one signal for each unbroken stretch of field potential.
    """

    channels: tuple[str, ...]
    spikes: Spikes
    positions_um: NDArray[np.float64] | None = None
    stimulations: tuple[Stimulation, ...] = ()
    rest_ticks: tuple[int, int] | None = None
    settings: dict[str, Any] | None = None
    notices: tuple[str, ...] = ()
    electrodes: tuple[str, ...] | None = None
    lfp: tuple[Signal, ...] = ()

    def noting(self, *notices: str) -> Self:
        return replace(self, notices=(*self.notices, *notices))


def describe(recording: Recording) -> dict[str, Any]:
    """What `info --json` prints. `start_s` and `stop_s` are the first and last spike."""
    spikes = recording.spikes
    start_s = stop_s = None
    if len(spikes.ticks):
        start_s, stop_s = (spikes.ticks[[0, -1]] / spikes.ticks_per_second).tolist()
    return {
        "channels": len(recording.channels),
        "spikes": int(spikes.count.sum(dtype=np.int64)),
        "start_s": start_s,
        "stop_s": stop_s,
        "stimulations": len(recording.stimulations),
    }
