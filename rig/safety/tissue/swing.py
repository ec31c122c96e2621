"""The rise and fall of the whole array together, as with arousal or anaesthesia.

It is taken out of the counts, so that a few channels stand out from it and it is not itself
taken for a discharge. Only as much is taken out as the rest makes plausible.
"""

import numpy as np

from rig.safety.tissue.steps import Rates, window_sums

#: A short rest may show a third of the true deviation, and a day goes beyond three of those.
_DEVIATIONS = 10.0
_QUARTILES_APART = 1.35
#: Some channels follow a rise more steeply than the array does.
_STEEPEST = 1.2
#: In the array's gain, no channel counts for more than this multiple of its share, and a spike.
_MOST_SHARE = 2.0
#: One that has lately been this far above the calmest quarter does not count at all, so that a
#: discharge on half of a small array is not taken for a rise.
RECENT_STEPS, _STANDS_OUT, _BY_CHANCE = 10, 4.0, 10
#: Nor does one that has gone dead, unless more than this share have: then the tissue is quiet.
_MOST_DEAD = 0.65


def learn_swing(mean: Rates, expected: float, steps: int, is_clean: bool) -> float:
    """How far the array's gain may stray from 1, by its `mean[step, 1]` over so many steps."""
    sums = window_sums(mean, min(steps, len(mean))) / steps
    lower, upper = np.quantile(sums, [0.25, 0.75])
    deviation = sums.std() if is_clean else (upper - lower) / _QUARTILES_APART
    return float(_DEVIATIONS * deviation / expected) if expected else 0.0


def without_swing(counts: Rates, recent: Rates, expected: Rates, swing: float) -> Rates:
    """`counts[..., channel]` as they would be at a gain of 1. `recent` is their sum over the last
    `RECENT_STEPS`. Where nothing is `expected`, a channel is left as it is.
    """
    has_say = expected > 0
    if not has_say.any():
        return counts
    calm = _calm_gain(recent[..., has_say] / expected[has_say]) * expected
    is_dead = (recent == 0) & (calm > _BY_CHANCE / 2)
    has_say = has_say & (recent <= _STANDS_OUT * calm + _BY_CHANCE) & ~is_dead
    total = (expected * has_say).sum(axis=-1, keepdims=True)
    gain = (counts * has_say).sum(axis=-1, keepdims=True) / total
    credited = np.minimum(counts, _MOST_SHARE * gain * expected + 1) * has_say
    rise = np.minimum(np.maximum(credited.sum(axis=-1, keepdims=True) / total - 1, -swing), swing)
    levelled: Rates = counts - np.maximum(rise, _STEEPEST * rise) * expected
    return levelled


def all_without_swing(counts: Rates, expected: Rates, swing: float) -> Rates:
    """The same for each of `counts[step, channel]`."""
    recent = window_sums(np.pad(counts, [(RECENT_STEPS - 1, 0), (0, 0)]), RECENT_STEPS)
    return without_swing(counts, recent, expected, swing)


def _calm_gain(gains: Rates) -> Rates:
    """The lower quartile of the live channels."""
    count, dead = gains.shape[-1], (gains == 0).sum(axis=-1, keepdims=True)
    dead *= dead <= _MOST_DEAD * count
    return np.take_along_axis(np.sort(gains), dead + (count - dead) // 4, axis=-1)
