"""The one form that every recording takes once it is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from estimators.spikes import Spikes
from rig.recordings.options import IdKind

Progress = Callable[[int, int], None]
"""Called with the bytes read so far and the bytes in all."""


@dataclass(frozen=True)
class Stimulation:
    """One train or pulse. `site` is None where unknown, and may be no recorded channel.

    `role` says why a session chose the site: top, control, confirm and so on.
    `electrode` is set where the channels are sorted units and the site is an electrode. The site
    is then no unit's id, whatever it looks like: `sites.as_channels` finds its units.
    `well` is set on a plate, unless the stimulus is given to every well.
    """

    onset_tick: int
    offset_tick: int
    site: str | None
    sham: bool = False
    stimulus: dict[str, Any] | None = None
    triggered: bool = False
    role: str | None = None
    electrode: str | None = None
    well: str | None = None

    def reaches(self, start_tick: int, stop_tick: int) -> bool:
        """Whether any of it lies in `[start, stop)`."""
        return self.offset_tick >= start_tick and self.onset_tick < stop_tick


@dataclass(frozen=True)
class Line:
    """A digital line's level from each of these times on."""

    times_s: NDArray[np.float64]
    high: NDArray[np.bool_]


@dataclass(frozen=True)
class Events:
    """Marked times in a file, which may or may not be stimulation. An unknown site is ''.

    Those of a `line` are its high pulses, until its polarity is settled.
    `site_ids` is what the file says its sites are. `fault` is why the times cannot be used.
    """

    onsets_s: NDArray[np.float64]
    offsets_s: NDArray[np.float64] | None = None
    sites: Sequence[str] | None = None
    shams: Sequence[bool] | None = None
    site_ids: IdKind | None = None
    line: Line | None = None
    fault: str | None = None
    wells: Sequence[str] | None = None


@dataclass(frozen=True)
class Part:
    """One of several joined files or segments: its span on its own clock, and its shift."""

    name: str
    start_s: float
    stop_s: float
    shift_s: float


@dataclass(frozen=True)
class Restarts:
    """Signs that spike times are on several clocks, and the `segments` if they can be parted."""

    evidence: str
    segments: tuple[Spikes, ...] = ()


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

    A channel is an electrode or, if `is_sorted`, a unit. `electrodes` and `labels` (good, noise)
    then describe each unit, and `all_electrodes` includes those on which no unit lies.
    `lfp` has one signal for each unbroken stretch of field potential.
    `whole` has every spike in the file, where the file itself marks some as not to be used.
    `wells` has each channel's well, where the file is of a plate. No neuron connects two wells.
    With `has_pulses` the stimulations are single phases of current, still to be made trains.
    `heeded` and `restarts` are a format's word to `read_recording`: the options that it used,
    and a doubt about its clock.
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
    is_sorted: bool = False
    all_electrodes: tuple[str, ...] = ()
    has_pulses: bool = False
    parts: tuple[Part, ...] = ()
    heeded: frozenset[str] = frozenset()
    restarts: Restarts | None = None

    @property
    def span_s(self) -> tuple[float, float]:
        rate = self.spikes.ticks_per_second
        return self.spikes.start_tick / rate, self.spikes.stop_tick / rate

    def heeding(self, *options: str) -> Self:
        """Name fields of `ReadOptions`, or for `arrays` each `chosen(name)`, that took effect."""
        return replace(self, heeded=self.heeded.union(options))

    def noting(self, *notices: str) -> Self:
        return replace(self, notices=(*self.notices, *notices))


def chosen(name: str) -> str:
    return f"arrays={name}"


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
