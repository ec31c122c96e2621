"""The rates that a rest held for each length of time, and what kind of tissue it shows."""

import numpy as np

from rig.safety.tissue import lengths as rows
from rig.safety.tissue.excess import Judge, Levels
from rig.safety.tissue.lengths import Length
from rig.safety.tissue.steps import Rates, recurring, window_sums
from rig.safety.tissue.swing import all_without_swing, learn_swing

#: A limit is at least this multiple of what any few channels held.
_ABOVE_ANY = 1.6
#: Bursts that follow each other closely fill long windows with up to this share of their rate.
_BURST_S, _BURST_SHARE = 0.6, 0.6
#: A burst that nearly lasts as long as a discharge will some day do so.
_NEARLY, _ABOVE_LONG_BURST = 0.8, 1.25
_MOSTLY = 0.8
#: Tissue fires in waves if its rates over half a second stray by this share of their mean. If it
#: is this quiet, it may well: a short rest can fall between two.
_WAVY_SPREAD, _SPREAD_S, _QUIET_HZ = 0.7, 0.5, 1.5


def learn_levels(counts: Rates, judge: Judge, is_clean: bool) -> Levels:
    """Unless the counts are known to be free of discharges, a level must recur in half of the
    rest's stretches, and a long one in nearly all.
    """
    lengths, step_s = judge.lengths, judge.step_s
    usual, long = (1.0, 1.0) if is_clean else (0.5, 0.15)
    means = [part.mean(axis=0) for part in np.array_split(counts, min(len(counts), 8))]
    rate_hz = np.quantile(means, long / 2, axis=0) / step_s
    swing = learn_swing(counts[:, -1:], rate_hz[-1] * step_s, lengths[rows.STEADY].steps, is_clean)
    swing = min(swing, max(judge.settings.runaway_factor - 1, 0))
    is_wavy = _is_wavy(counts[:, :-1][:, judge.is_watched], step_s)
    # A slight swing stays within the margin anyway.
    is_levelled = (
        not is_wavy and swing * float(rate_hz[-1]) > judge.settings.discharge_margin_hz / 2
    )
    counts = all_without_swing(counts, judge.expected(rate_hz) * is_levelled, swing)

    def few_hz(held_hz: Rates) -> Rates:
        """How far above their rates any few channels were together, at each step."""
        above_hz = (held_hz - rate_hz)[:, :-1] * judge.is_watched
        return np.partition(above_hz, -judge.needed)[:, -judge.needed]

    def recurring_hz(length: Length, quantile: float) -> float:
        return float(recurring(few_hz(judge.held_hz(counts, length)), quantile))

    own_hz, floor_hz = np.zeros((len(lengths), len(rate_hz))), np.zeros(len(lengths))
    for row, length in enumerate(lengths):
        held_hz, quantile = judge.held_hz(counts, length), long if row == rows.LONG else usual
        own_hz[row], anywhere_hz = recurring(held_hz, quantile), few_hz(held_hz)
        if row < rows.ONE_WINDOW:  # a wave need not come where the rest's did
            floor_hz[row] = _ABOVE_ANY * recurring(anywhere_hz, min(quantile, 0.5))
        else:  # a train waits for a burst, unless they never end
            floor_hz[row] = _ABOVE_ANY * np.quantile(anywhere_hz, _MOSTLY)
    own_hz[rows.ONE_WINDOW :], floor_hz[rows.LINGERING] = own_hz[rows.LONG], 0

    burst_hz = recurring_hz(Length.tiled(_BURST_S, _BURST_S / 3, step_s), 0.5)
    peak_hz = recurring_hz(lengths[rows.PEAK], usual)
    long_burst = Length.sliding(_NEARLY * judge.settings.discharge_s, rows.PAUSE_S, step_s)
    long_hz = _ABOVE_LONG_BURST * recurring_hz(long_burst, 0.9 if is_clean and is_wavy else 0.5)
    for row, filled_hz in (rows.STEADY, 0), (rows.SUSTAINED, burst_hz), (rows.VOLLEYS, peak_hz):
        floor_hz[row] = max(floor_hz[row], long_hz, _BURST_SHARE * filled_hz)
    return Levels(rate_hz, own_hz.clip(0), floor_hz, swing, is_levelled, is_wavy)


def _is_wavy(counts: Rates, step_s: float) -> bool:
    """In most of the rest, so that one seizure does not make it so."""
    parts = np.array_split(window_sums(counts, max(round(_SPREAD_S / step_s), 1)), 4)
    if not all(map(np.size, parts)):
        return False
    means = np.array([part.mean(axis=0) for part in parts])
    beyond_chance = np.array([part.var(axis=0) for part in parts]) - means
    is_uneven = beyond_chance.sum(axis=1) > _WAVY_SPREAD**2 * (means**2).sum(axis=1)
    return bool(is_uneven.sum() > 2 or np.median(np.median(means, axis=1)) < _QUIET_HZ * _SPREAD_S)
