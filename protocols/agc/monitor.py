"""The monitor: follows the signed links, and notices when they leave the rest's."""

from typing import Any

import numpy as np

from estimators.agc import live
from estimators.agc.design import RESPONSE_MS, as_stimuli
from estimators.agc.drift import MIN_PIECES
from estimators.agc.tracking import MAX_SITES
from estimators.screening import Rules, Screening
from protocols.agc.jobs import CheckLinks, LinkCheck
from protocols.agc.settings import MonitorSettings
from protocols.jobs import Predictions
from protocols.requests import (
    Answer,
    Note,
    Outcome,
    Phase,
    Preparation,
    Request,
    Span,
    Trial,
    Waited,
)
from protocols.strict import ProtocolError

#: A warning ends when every channel's drift has fallen below this.
_CALM_DRIFT = 0.5


class Monitor:
    """An `Overseer`."""

    def __init__(
        self,
        settings: MonitorSettings,
        preparation: Preparation,
        channel_indices: list[int],
        rest_s: float,
        rules: Rules | None = None,
    ) -> None:
        self._rules = rules
        self._at_rest: Screening | None = None
        self._settings, self._preparation = settings, preparation
        self._indices = sorted(set(channel_indices or range(len(preparation.channels))))
        if not 2 <= len(self._indices) <= live.MAX_LIVE_CHANNELS:
            raise ProtocolError(
                f"the monitor follows 2 to {live.MAX_LIVE_CHANNELS} channels, not "
                f"{len(self._indices)}: choose them with monitor.channels"
            )
        if rest_s < MIN_PIECES * settings.memory_s:
            raise ProtocolError(
                f"too little rest for the monitor: rest.duration_s is {rest_s:g}, and "
                f"monitor.memory_s = {settings.memory_s:g} needs {MIN_PIECES * settings.memory_s:g}"
            )
        refresh_s = settings.refresh_s or (5 if preparation.lockstep else 1)
        self._refresh_ticks = preparation.ticks(refresh_s)
        self._baseline_ticks = preparation.ticks(live.BASELINE_MEMORIES * settings.memory_s)
        self.due_tick = self._due_after(preparation.start_tick)
        #: Whether the links have left those of the rest, and have not come back.
        self._changed = False
        self._rests_left = settings.max_rests if settings.on_change == "rest" else 0
        self._rest: Span | None = None
        self._phase = Phase(name="stimulate")
        self._blind = False
        self._stimuli: list[tuple[int, int, int]] = []
        self._kinds: dict[object, int] = {}

    @property
    def wants_rest(self) -> bool:
        return self._changed and self._rests_left > 0

    def overhear(self, request: Request[Any], answer: Answer) -> None:
        """Learn of rests, phases and stimuli from whatever the protocol asks."""
        match request, answer:
            case Phase() as phase, _:
                self._phase = phase
            case _, Predictions(rest_span=(start_tick, stop_tick), screening=found):
                self._at_rest = found
                self._rest = max(start_tick, stop_tick - self._baseline_ticks), stop_tick
                self._changed = False
            case _, Waited(stimulated=spans):
                for span in spans:
                    self._stimulated(span, "by the source")
            case Trial(site=site, stimulus=stimulus), Outcome(span=span):
                if self._phase.trials:
                    self._phase = self._phase.model_copy(update={"trials": self._phase.trials - 1})
                if site is not None and span:
                    self._stimulated(span, (site, stimulus))

    def begin_another_rest(self) -> Phase:
        """Returns what is left of the phase that it interrupts."""
        self._rests_left -= 1
        self._rest, self._changed = None, False
        return self._phase

    def job(self, now_tick: int) -> CheckLinks:
        settings, ticks = self._settings, self._preparation.ticks
        start_tick = now_tick - ticks(live.WINDOW_MEMORIES * settings.memory_s)
        span = max(start_tick, self._preparation.start_tick), now_tick
        reach = ticks(RESPONSE_MS[-1] / 1000)
        # Until a rest has ended, any recent stretch may yet become the baseline.
        rest = self._rest or (now_tick - self._baseline_ticks, now_tick)
        self._stimuli = [
            (onset, offset, number)
            for onset, offset, number in self._stimuli
            if any(onset < b and offset + reach > a for a, b in (span, rest))
        ]
        return CheckLinks(
            span=span,
            rest=self._rest,
            stimuli=as_stimuli(self._stimuli),
            channel_indices=self._indices,
            memory_s=settings.memory_s,
            false_discovery_rate=settings.false_discovery_rate,
            false_warnings_per_hour=settings.false_warnings_per_hour,
            rules=self._rules,
            at_rest=self._at_rest,
        )

    def take(self, check: LinkCheck, now_tick: int) -> Note | None:
        """What the operator should be told, if anything is new."""
        self.due_tick = self._due_after(now_tick)
        if self._rest is None:
            return None
        was_blind, self._blind = self._blind, bool(np.isnan(check.drift).all())
        if self._blind:
            text = "the monitor cannot judge change: too few spikes were seen at rest, or lately"
            return None if was_blind else Note(text=text, warning=True)
        drift = np.nan_to_num(check.drift)
        if not self._changed and drift.max() >= 1:
            self._changed = True
            channels = [self._preparation.channels[self._indices[i]] for i in moved_most(drift)]
            return Note(
                text="connectivity has changed since the rest, most in the links from channel "
                f"{', '.join(channels)}: the predictions may be stale",
                warning=True,
            )
        if self._changed and drift.max() < _CALM_DRIFT:
            self._changed = False
            return Note(text="connectivity is back to what it was at rest")
        return None

    def _stimulated(self, span: Span, kind: object) -> None:
        """Stimuli of one `kind` are taken to have one effect."""
        number = self._kinds.setdefault(kind, len(self._kinds) % MAX_SITES)
        self._stimuli.append((*span, number))

    def _due_after(self, tick: int) -> int:
        return (tick // self._refresh_ticks + 1) * self._refresh_ticks


def moved_most(drift: np.ndarray) -> list[int]:
    """Up to five of the channels that have passed the warning level, farthest first."""
    return [int(index) for index in np.argsort(-drift, kind="stable")[:5] if drift[index] >= 1]
