"""The watch, fed with spikes and told of trains."""

from collections import deque

import numpy as np

from estimators import intervals
from estimators.screening.coincidences import coincident_instants
from estimators.screening.timing import is_fine
from estimators.spikes import Spikes
from rig.safety.tissue.excess import Judge
from rig.safety.tissue.finding import Finding
from rig.safety.tissue.steps import Stepper, step_ticks
from rig.safety.tissue.watch import TissueWatch
from rig.safety.watchdog import WatchdogSettings
from rig.wire import Description

#: Screening sees no more than this, since it runs in the event loop.
_SCREENED_S, _MOST_SCREENED = 2.0, 30_000
#: It is an artefact if this share of the spikes above the resting rate come in coincidences.
_COINCIDENT_SHARE, _PART_S = 0.5, 0.4
#: A coincidence takes this share of the channels, within bounds: a connector may carry only 16.
_KNOCKED_SHARE, _KNOCKED_CHANNELS = 0.4, (6, 12)
#: Laxer than screening's, which a rattle on 16 channels would not meet: here it takes many.
_KNOCKED_CHANCE = 1e-3
#: Gaps this long hold a train, and this long are an alarm.
_BLIND_DOUBT_S, _BLIND_ALARM_S = 1.0, 20.0


def judge_for(device: Description, settings: WatchdogSettings) -> Judge:
    return Judge(
        settings,
        step_ticks(device.ticks_per_second, device.bin_ticks),
        device.ticks_per_second,
        ~np.isin(device.channels, settings.unwatched),
        None if device.positions_um is None else np.array(device.positions_um),
    )


class Lookout:
    def __init__(self, device: Description, settings: WatchdogSettings) -> None:
        self.judge = judge_for(device, settings)
        self.watch = TissueWatch(self.judge, self._is_artefact)
        self.stepper = Stepper(len(device.channels), device.ticks_per_second, device.bin_ticks)
        self._offset_ticks: list[int] = []
        self._recent: deque[Spikes] = deque()
        self._now_tick = 0
        self._screened: tuple[int, bool] | None = None
        self._seen_tick: int | None = None
        self._blind: Finding | None = None

    @property
    def doubt(self) -> Finding | None:
        return self._blind or self.watch.doubt

    @property
    def alarm(self) -> Finding | None:
        blind = self._blind
        return blind if blind and blind.lasted_s > _BLIND_ALARM_S else self.watch.alarm

    @property
    def watched_s(self) -> float:
        return self.watch.steps * self.judge.step_s

    def stimulated(self, onset_tick: int, offset_tick: int) -> None:
        """Before the spikes that follow it."""
        self.stepper.mask(onset_tick, offset_tick)
        self._offset_ticks.append(offset_tick)

    def take(self, spikes: Spikes, until_tick: int) -> list[Finding]:
        """The stream's next piece, whose spikes need not be in order. Gives the alarms that it
        raised, some of which may be over by its end.
        """
        was_alarmed, rate = self.alarm is not None, spikes.ticks_per_second
        raised = self._watch(spikes) if len(spikes.observed) else []
        if len(spikes.observed) or self._seen_tick is None:
            self._seen_tick = spikes.stop_tick if len(spikes.observed) else until_tick
        blind_s = (until_tick - self._seen_tick) / rate
        self._blind = (
            Finding("blind", self._seen_tick, blind_s) if blind_s > _BLIND_DOUBT_S else None
        )
        return raised or ([self.alarm] if self.alarm and not was_alarmed else [])

    def _watch(self, spikes: Spikes) -> list[Finding]:
        recent, reach = self._recent, _SCREENED_S * spikes.ticks_per_second
        recent.append(spikes)
        while recent[0].stop_tick < spikes.start_tick - reach:
            recent.popleft()
        counts, end_ticks = self.stepper.take(spikes)
        watch, raised = self.watch, []
        for step, self._now_tick in zip(counts, end_ticks.tolist(), strict=True):
            if any(tick < self._now_tick for tick in self._offset_ticks):
                self._offset_ticks = [tick for tick in self._offset_ticks if tick >= self._now_tick]
                watch.train_ended()
            before = watch.alarm
            watch.take(step, self._now_tick)
            if watch.alarm and not (before and before.kind == watch.alarm.kind):
                raised.append(watch.alarm)
        return raised

    def _is_artefact(self, seconds: float) -> bool:
        last = self._recent[-1]
        if self._screened and self._now_tick - self._screened[0] < 0.3 * last.ticks_per_second:
            return self._screened[1]
        ticks, channel_index, count, observed = (
            np.concatenate([getattr(each, key) for each in self._recent])
            for key in ("ticks", "channel_index", "count", "observed")
        )
        order = np.argsort(ticks, kind="stable")
        order = order[: np.searchsorted(ticks[order], self._now_tick)][-_MOST_SCREENED:]
        start_tick = self._now_tick - round(seconds * last.ticks_per_second)
        start_tick = max(start_tick, ticks[order[0]]) if len(order) else start_tick
        events = ticks[order], channel_index[order], count[order], intervals.merge(observed)
        spikes = Spikes(*events, last.n_channels, last.ticks_per_second, last.resolution_ticks)
        spikes = spikes.within([start_tick, self._now_tick]).without(self.stepper.masks)
        self._screened = self._now_tick, self._is_coincident(spikes)
        return self._screened[1]

    def _is_coincident(self, spikes: Spikes) -> bool:
        """In any part: a knock that meets a burst makes no discharge of the two."""
        if not len(spikes.ticks) or not is_fine(spikes):
            return False
        fewest = int(np.clip(_KNOCKED_SHARE * spikes.n_channels, *_KNOCKED_CHANNELS))
        margin = round(spikes.ticks_per_second / 2000) * np.array([-1, 1])
        instants = intervals.merge(coincident_instants(spikes, fewest, _KNOCKED_CHANCE) + margin)
        is_coincident = intervals.contains(instants, spikes.ticks)
        part = ((spikes.stop_tick - spikes.ticks) / (_PART_S * spikes.ticks_per_second)).astype(int)
        baseline = self.watch.baseline
        at_rest = baseline.levels.rate_hz[:-1].sum() * _PART_S if baseline else 0
        coincident, above_rest = np.bincount(part, is_coincident), np.bincount(part) - at_rest
        # One stray coincidence is not why the rates are high.
        enough = _PART_S * fewest * self.judge.settings.discharge_margin_hz / 2
        return bool((coincident >= np.maximum(_COINCIDENT_SHARE * above_rest, enough)).any())
