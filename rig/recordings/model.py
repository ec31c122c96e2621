"""The one form that every recording takes once it is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from estimators.spikes import Spikes

Progress = Callable[[int, int], None]
"""Called with the bytes read so far and the bytes in all."""


@dataclass(frozen=True)
class Stimulation:
    """One train or pulse. `site` is None where unknown, and may be no recorded channel.

    `role` says why a session chose the site: top, control, confirm and so on.
    """

    onset_tick: int
    offset_tick: int
    site: str | None
    sham: bool = False
    stimulus: dict[str, Any] | None = None
    triggered: bool = False
    role: str | None = None

    def reaches(self, start_tick: int, stop_tick: int) -> bool:
        """Whether any of it lies in `[start, stop)`."""
        return self.offset_tick >= start_tick and self.onset_tick < stop_tick


@dataclass(frozen=True)
class Events:
    """Marked times in a file, which may or may not be stimulation. An unknown site is ''."""

    onsets_s: NDArray[np.float64]
    offsets_s: NDArray[np.float64] | None = None
    sites: Sequence[str] | None = None
    shams: Sequence[bool] | None = None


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

    @classmethod
    def of(
        cls,
        channels: tuple[str, ...],
        rate_hz: float,
        start_s: float,
        samples: NDArray,
        gains_uv: NDArray,
        columns: list[int] | None = None,
    ) -> Self:
        """From a memory-mapped `samples[sample, column]`."""

        def read(first: int, stop: int) -> NDArray[np.float32]:
            block = samples[first:stop] if columns is None else samples[first:stop, columns]
            return np.multiply(block, gains_uv, dtype=np.float32)

        return cls(channels, rate_hz, start_s, len(samples), read)


@dataclass(frozen=True)
class Recording:
    """Spikes on the file's own clock, and whatever else is known about them.

    Where channels are sorted units, `electrodes` and `labels` (good, noise) describe each.
    `lfp` has one signal for each unbroken stretch of field potential.
    `whole` has every spike in the file, where the file itself marks some as not to be used.
    `wells` has each channel's well, where the file is of a plate. No neuron connects two wells.
    """

    channels: tuple[str, ...]
    spikes: Spikes
    positions_um: NDArray[np.float64] | None = None
    stimulations: tuple[Stimulation, ...] = ()
    rest_ticks: tuple[int, int] | None = None
    settings: dict[str, Any] | None = None
    notices: tuple[str, ...] = ()
    electrodes: tuple[str, ...] | None = None
    labels: tuple[str, ...] | None = None
    events: Mapping[str, Events] = field(default_factory=dict)
    lfp: tuple[Signal, ...] = ()
    whole: Spikes | None = None
    wells: tuple[str, ...] | None = None

    def noting(self, *notices: str) -> Self:
        return replace(self, notices=(*self.notices, *notices))


def describe(recording: Recording) -> dict[str, Any]:
    """What `info --json` prints. `start_s` and `stop_s` are the first and last spike."""
    spikes = recording.whole or recording.spikes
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
