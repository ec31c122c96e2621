"""What the watch has seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    #: `unlike`: the rates are not the pattern of the rest, or have yet to be compared with it.
    #: `blind`: frames bring only gaps.
    kind: Literal["discharge", "artefact", "silence", "unlike", "blind"]
    start_tick: int
    lasted_s: float
    #: The worst first. Empty if it is about the array as a whole.
    channel_indices: Sequence[int] = ()
    rate_hz: float = math.nan
    resting_hz: float = math.nan
