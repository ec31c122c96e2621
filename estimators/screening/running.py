"""Screening at a constant cost: only the latest minutes are looked at, and older verdicts stand."""

from dataclasses import replace

import numpy as np

from estimators import intervals
from estimators.screening.findings import Screening, Stretch

_TOO_SLOW = ("dead", "nearly silent")


def spliced(
    earlier: Screening,
    latest: Screening,
    cut_tick: int,
    window_start_tick: int,
    is_active: np.ndarray,
) -> Screening:
    """The `earlier` verdicts on the time before `cut_tick`, and the `latest` on all else.

    A channel stays out for as long as its fault lies in the window. One that `is_active` in the
    window is not left out for a lull in the latest minutes.
    """
    faulty = [
        each
        for each in earlier.faulty
        if each.start_tick < cut_tick
        and each.stop_tick > window_start_tick
        and not any(each.channels == other.channels for other in latest.faulty)
    ]
    excluded = {
        channel: why
        for channel, why in latest.excluded.items()
        if not (why in _TOO_SLOW and is_active[channel])
    }
    excluded |= {each.channels[0]: each.cause for each in faulty}
    erased = earlier.erased.clip(max=cut_tick), latest.erased.clip(min=cut_tick)
    return replace(
        latest,
        masked=_joined(earlier.masked, latest.masked, cut_tick),
        doubtful=_joined(earlier.doubtful, latest.doubtful, cut_tick),
        erased=intervals.merge(np.vstack(erased)),
        faulty=faulty + latest.faulty,
        excluded=dict(sorted(excluded.items())),
    )


def _joined(earlier: list[Stretch], latest: list[Stretch], cut_tick: int) -> list[Stretch]:
    """One that spans the cut is kept whole, unless the earlier verdict already covers it."""
    kept = [each for each in earlier if each.start_tick < cut_tick]
    reach_tick = max([cut_tick, *(each.stop_tick for each in kept)])
    return kept + [
        replace(each, start_tick=max(each.start_tick, cut_tick))
        for each in latest
        if each.stop_tick > reach_tick
    ]
