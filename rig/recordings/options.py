"""What a user can say about a recording that the file does not."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from rig.errors import RigError

TimeUnit = Literal["s", "ms", "us", "samples"]
DecimalMark = Literal["point", "comma"]
ChannelAxis = Literal["rows", "columns"]
IdKind = Literal["electrodes", "units"]
Polarity = Literal["high", "low"]
AtRestarts = Literal["join", "ignore"]

_CHOICES = {
    "time_unit": TimeUnit,
    "stim_time_unit": TimeUnit,
    "decimal": DecimalMark,
    "channel_axis": ChannelAxis,
    "site_ids": IdKind,
    "ttl_polarity": Polarity,
    "restarts": AtRestarts,
}
_RANGES = {
    "sample_rate_hz": ("--sample-rate", 1, 1e9),
    "bin_width_ms": ("--bin-width-ms", 1e-3, 3.6e6),
    "stim_duration_ms": ("--stim-duration-ms", 0, 3.6e6),
    "train_gap_ms": ("--train-gap-ms", 0, 3.6e6),
    "threshold_sd": ("--threshold-sd", 1, 100),
    "start_s": ("--start-s", -1e12, 1e12),
    "stop_s": ("--stop-s", -1e12, 1e12),
}


@dataclass(frozen=True)
class ReadOptions:
    """Each field is a flag of `info`, `analyze` and `replay`. Times are on the file's clock."""

    stim: Path | None = None
    layout: Path | None = None

    start_s: float | None = None
    stop_s: float | None = None
    rest_s: tuple[float, float] | None = None
    channels: tuple[str, ...] = ()
    cluster_labels: tuple[str, ...] = ()
    pool_units: bool = False

    time_unit: TimeUnit | None = None
    sample_rate_hz: float | None = None
    bin_width_ms: float | None = None
    arrays: tuple[str, ...] = ()
    channel_axis: ChannelAxis | None = None
    time_column: str | None = None
    channel_column: str | None = None
    decimal: DecimalMark | None = None
    threshold_sd: float | None = None

    ttl_line: int | None = None
    stim_events: str | None = None
    stim_time_unit: TimeUnit | None = None
    stim_duration_ms: float | None = None
    stim_site: str | None = None
    external_sites: bool = False
    site_ids: IdKind | None = None
    ttl_polarity: Polarity | None = None
    train_gap_ms: float | None = None

    electrodes: tuple[str, ...] = ()
    restarts: AtRestarts | None = None
    wells: tuple[str, ...] = ()
    ignore_wells: bool = False

    def __post_init__(self) -> None:
        for name, (flag, low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise RigError(f"{flag} is {value:g}: it must be from {low:g} to {high:g}")
        for name, kind in _CHOICES.items():
            if getattr(self, name) not in (None, *get_args(kind)):
                raise RigError(
                    f"--{name.replace('_', '-')} is {getattr(self, name)!r}: "
                    f"it must be {' or '.join(get_args(kind))}"
                )
        if self.start_s is not None and self.stop_s is not None and self.stop_s <= self.start_s:
            raise RigError(f"--stop-s {self.stop_s:g} must be after --start-s {self.start_s:g}")
        if self.rest_s and not -math.inf < self.rest_s[0] < self.rest_s[1] < math.inf:
            raise RigError(f"--rest {self.rest_s[0]:g}:{self.rest_s[1]:g} must end after it begins")
        if self.stim and (self.stim_events or self.ttl_line is not None):
            raise RigError("give stimulation once: --stim, or else --stim-events or --ttl-line")
