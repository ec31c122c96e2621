"""A passing doubt holds the next train, and a lasting one is an alarm."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rig.safety.tissue import lengths as rows
from rig.safety.tissue.baseline import LIKENESS_S, Baseline, likeness
from rig.safety.tissue.excess import Excess, ExcessWatch, Judge
from rig.safety.tissue.finding import Finding
from rig.safety.tissue.silence import Silence, SilenceWatch
from rig.safety.tissue.steps import Counts

#: A doubt outlasts its cause by this much, to bridge the pauses between volleys.
_LINGER_S = 0.7
_LONGEST_DOUBT_S = {"discharge": 15.0, "artefact": 8.0}
#: The pattern of rates is judged only if the rest's own kept this well, and must keep this share.
_LEAST_LIKENESS = 0.6


class TissueWatch:
    """Until it has a baseline, it knows only the limit on the array's mean, `runaway_rate_hz`.

    `is_artefact` says whether the last so many seconds held an electrical artefact.
    """

    def __init__(self, judge: Judge, is_artefact: Callable[[float], bool] = lambda s: False):
        self.doubt: Finding | None = None
        #: Once raised, it stands for as long as the doubt does.
        self.alarm: Finding | None = None
        self.baseline: Baseline | None = None
        self.steps = 0
        self._judge, self._is_artefact = judge, is_artefact
        self._excess = ExcessWatch(judge)
        self._silence: SilenceWatch | None = None
        self._high: Finding | None = None
        self._high_alarm: Finding | None = None
        self._high_steps = self._linger_steps = self._now_tick = 0
        self._since_train = 2**62
        self._compared: list[Counts] | None = None
        self._is_unlike = False

    @property
    def mean_hz(self) -> float:
        return self._excess.mean_hz

    def set_baseline(self, baseline: Baseline, after_a_break: bool = False) -> None:
        """`after_a_break`, this may be another array: trains wait until it has shown otherwise."""
        self.baseline = baseline
        self._judge.unwatch(baseline.noisy)
        self._excess.set_levels(baseline.levels, baseline.drifted_hz)
        if baseline.lulls:
            self._silence = SilenceWatch(baseline.lulls, baseline.levels, self._judge)
        if after_a_break and baseline.likeness >= _LEAST_LIKENESS:
            self._compared, self.doubt = [], self.doubt or Finding("unlike", self._now_tick, 0.0)

    def train_ended(self) -> None:
        self._since_train = 0

    def take(self, counts: Counts, end_tick: int) -> None:
        """One step of watched time."""
        self.steps, self._since_train = self.steps + 1, self._since_train + 1
        self._now_tick = end_tick
        is_calm = self._high_steps < self._judge.lengths[rows.STEADY].steps and not self._high_alarm
        self._judge_excess(self._excess.take(counts, is_calm))
        self.doubt, self.alarm = self._high, self._high_alarm
        if silence := self._silence:
            silence.take(counts)
            self.doubt = self.doubt or self._silent(silence.doubt)
            self.alarm = self.alarm or self._silent(silence.alarm)
        if self._compared is not None:
            self._compare(self._compared, counts)

    def _judge_excess(self, is_beyond: NDArray[np.bool_]) -> None:
        lengths, step_s, since = self._judge.lengths, self._judge.step_s, self._since_train
        found = []
        if is_beyond.any():
            # The responses to trains in quick succession would fill every window of a second.
            is_beyond[rows.VOLLEYS] &= since >= lengths[rows.VOLLEYS].steps
            # Just after a train, firing that has been high ever since has not recovered.
            is_beyond[rows.ONE_WINDOW] &= since < lengths[rows.TWO_WINDOWS].steps
            is_beyond[rows.TWO_WINDOWS] &= since < 3 * lengths[rows.ONE_WINDOW].steps
            found = np.flatnonzero(is_beyond).tolist()
        if not found:
            self._high_steps += self._high is not None
            self._linger_steps -= 1
            if self._linger_steps < 0:
                self._high, self._high_alarm, self._high_steps = None, None, 0
            return
        self._high_steps += 1
        self._linger_steps = round(_LINGER_S / step_s) if since * step_s > 1 else 0
        row, doubted_s = found[0], self._high_steps * step_s
        length_s, seen = lengths[row].steps * step_s, self._excess.describe(row)
        is_alarming = row < rows.PEAK and self._high_alarm is None
        kind = self._high.kind if self._high else "discharge"
        if is_alarming or (self._high is None and self._is_wide(seen)):
            kind = "artefact" if self._is_artefact(length_s) else "discharge"
        lasted_s = max(doubted_s, length_s)
        self._high = Finding(kind, self._ago(lasted_s), lasted_s, *seen)
        if self._high_alarm:
            self._high_alarm = replace(self._high_alarm, lasted_s=lasted_s)
        elif (is_alarming and kind == "discharge") or doubted_s >= _LONGEST_DOUBT_S[kind]:
            self._high_alarm = self._high

    def _is_wide(self, seen: Excess) -> bool:
        return not 0 < 4 * len(seen.channel_indices) < self._judge.is_watched.sum()

    def _compare(self, compared: list[Counts], counts: Counts) -> None:
        """Again and again until the pattern is the rest's, so that arming cannot get past it."""
        assert self.baseline
        if self.doubt is None:  # a discharge or a silence says nothing of which array this is
            compared.append(counts)
        if len(compared) * self._judge.step_s >= LIKENESS_S:
            resting_hz = self.baseline.levels.rate_hz[:-1]
            found = likeness(np.sum(compared, axis=0), resting_hz, self._judge.is_watched)
            self._is_unlike = found < _LEAST_LIKENESS * self.baseline.likeness
            self._compared = [] if self._is_unlike else None
        if self._compared is not None:
            finding = Finding("unlike", self._ago(LIKENESS_S), LIKENESS_S)
            self.doubt = self.doubt or finding
            self.alarm = self.alarm or (finding if self._is_unlike else None)

    def _silent(self, silence: Silence | None) -> Finding | None:
        if silence is None:
            return None
        return Finding("silence", self._ago(silence.lasted_s), *silence)

    def _ago(self, seconds: float) -> int:
        return self._now_tick - round(seconds * self._judge.ticks_per_second)
