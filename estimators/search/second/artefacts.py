"""Tells a long stimulus artefact from the network burst that a good site may set off."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from estimators.screening import Artefact, measure_artefact
from estimators.screening.rises import BRIEF_MS
from estimators.spikes import Spikes

#: So many of the latest trials are looked at one by one.
_LOOKED_AT = 12
#: On tissue that bursts by itself, it takes this many trials with no exception.
_FEWEST_AMID_BURSTS = 8
_WIDE_SHARE = 0.1


def artefact_in(
    spikes: Spikes, trials: np.ndarray, usable: NDArray[np.bool_], bursts_at_rest: bool
) -> Artefact:
    """As `measure_artefact`, on the usable channels. An artefact follows every train, so a long,
    wide one that some trains lack is a response, and the other trains show the true artefact.
    """

    def measure(some: np.ndarray) -> Artefact:
        found = measure_artefact(spikes, some, usable)
        return replace(found, after_ms=found.after_ms * usable)

    def is_like_a_burst(found: Artefact) -> bool:
        is_wide = (found.after_ms > BRIEF_MS).sum() > _WIDE_SHARE * usable.sum()
        return bool(found.cause == "crossings" and is_wide)

    if not is_like_a_burst(found := measure(trials)):
        return found
    calm = [trial for trial in trials[-_LOOKED_AT:] if not is_like_a_burst(measure(trial))]
    if calm and not is_like_a_burst(among_calm := measure(np.array(calm))):
        return among_calm
    is_in_doubt = bursts_at_rest and len(trials) < _FEWEST_AMID_BURSTS
    return Artefact.none(spikes.n_channels) if is_in_doubt else found
