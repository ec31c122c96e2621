"""Which channels are not worth ranking."""

import numpy as np

from estimators.spikes import Spikes

MIN_SPIKES = 30


def screen_channels(
    spikes: Spikes, *, min_spikes: int = MIN_SPIKES, max_rate_hz: float = 300.0
) -> dict[int, str]:
    """Channel index -> its fault, for the channels that have one.

    A channel is "dead" with no spike, "nearly silent" with fewer than `min_spikes`, and
    "runaway" with a mean rate over the observed time above `max_rate_hz`.
    """
    totals = spikes.totals()
    faults = np.select(
        [totals == 0, totals > max_rate_hz * spikes.observed_s, totals < min_spikes],
        ["dead", "runaway", "nearly silent"],
        default="",
    )
    return {index: str(fault) for index, fault in enumerate(faults) if fault}
