"""The rise and fall of the whole array together, as with arousal or anaesthesia.

It is taken out of the counts, so that a few channels stand out from it and it is not itself
taken for a discharge. Only as much is taken out as the rest makes plausible.
"""

import numpy as np

from rig.safety.tissue.steps import Counts, Rates, window_sums

#: A short rest may show a third of the true deviation, and a day goes beyond three of those.
_DEVIATIONS = 10.0
_QUARTILES_APART = 1.35
#: Some channels follow a rise more steeply than the array does.
_STEEPEST = 1.2
#: In the array's gain, no channel counts for more than this multiple of its share, and a spike.
_MOST_SHARE = 2.0


def learn_swing(mean: Rates, expected: float, steps: int, is_clean: bool) -> float:
    """How far the array's gain may stray from 1, by its `mean[step, 1]` over so many steps."""
    sums = window_sums(mean, min(steps, len(mean))) / steps
    lower, upper = np.quantile(sums, [0.25, 0.75])
    deviation = sums.std() if is_clean else (upper - lower) / _QUARTILES_APART
    return float(_DEVIATIONS * deviation / expected) if expected else 0.0


def without_swing(counts: Counts | Rates, expected: Rates, swing: float) -> Rates:
    """`counts[..., channel]` as they would be at a gain of 1. Where nothing is `expected`, a
    channel has no say and is left as it is.
    """
    total = max(expected.sum(), 1e-9)
    has_say = expected > 0
    gain = (counts @ has_say)[..., None] / total
    gain = (np.minimum(counts, _MOST_SHARE * gain * expected + 1) @ has_say)[..., None] / total
    rise = np.minimum(np.maximum(gain - 1, -swing), swing)
    return counts - np.maximum(rise, _STEEPEST * rise) * expected
