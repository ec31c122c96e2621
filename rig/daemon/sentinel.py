"""The watch on the tissue, in a session: fed from the stream, and heard in the log and records."""

from collections import deque
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from estimators import intervals
from protocols.requests import Span
from rig.daemon.history import History
from rig.daemon.journal import Journal
from rig.daemon.keeper import Keeper
from rig.daemon.stream import Stream
from rig.daemon.workers import Worker, WorkerDied
from rig.recordings.names import listing
from rig.safety.tissue.baseline import SHORTEST_REST_S, Baseline
from rig.safety.tissue.finding import Finding
from rig.safety.tissue.incident import Incident, Train, in_words, incident_of
from rig.safety.tissue.lookout import Lookout, judge_for
from rig.safety.tissue.rest import LATEST_S, learn_rest, longest_rest_s, with_drift
from rig.safety.watchdog import WatchdogSettings
from rig.store import SessionReader
from rig.store.array_record import EventKind
from rig.store.chunks import Block, spikes_of

#: With no rest, the baseline comes from this much of the time between the first trains.
_BETWEEN_TRAINS_S = 20.0
_MOST_INCIDENTS = 200
_RECORDED_AS: dict[str, EventKind] = {
    "after-discharge": "after-discharge",
    "discharge": "discharge",
    "discharge at rest": "discharge",
}


class Sentinel:
    def __init__(
        self,
        stream: Stream,
        journal: Journal,
        keeper: Keeper,
        worker: Worker,
        settings: WatchdogSettings,
        history: History,
    ) -> None:
        self.on_alarm: Callable[[str], None] = lambda text: None
        self.on_doubt: Callable[[str], None] = lambda text: None
        self._stream, self._journal, self._keeper = stream, journal, keeper
        self._worker, self._settings = worker, settings
        self._lookout = Lookout(history.header.device, settings)
        self._start_tick = history.header.device.now_tick
        self._blocks: list[Block] = []
        #: Blocks are looked at a step at a time, or in larger batches where no time is lost by it.
        self._batch_ticks = stream.ticks(1.0) if stream.device.lockstep else 0
        self._due_tick = stream.now_tick
        self._trains: deque[Train] = deque(maxlen=1000)
        self._tried_at_s = 0.0
        self._is_resumed = history.rest_ended_tick is not None
        self._stored = history.tissue or {"rest": None, "incidents": [], "held": 0}
        self._rest_ended_tick, self._break_tick = history.rest_ended_tick, history.stop_tick

    @property
    def doubt(self) -> str | None:
        """Why no train should go out now."""
        finding = self._lookout.doubt
        channels = self._stream.device.channels
        return in_words(finding, channels, is_lasting=False) if finding else None

    def is_clear(self) -> bool:
        """Quick enough to stand between a trigger and its command."""
        if self._batch_ticks:
            self.catch_up()
        return self._lookout.doubt is None

    @property
    def alarm(self) -> str | None:
        """Why the rig must not be armed now."""
        finding = self._lookout.alarm
        return self._incident(finding).text if finding else None

    @property
    def rate_hz(self) -> float:
        return self._lookout.watch.mean_hz

    def take(self, block: Block) -> None:
        self._blocks.append(block)
        if block.stop_tick >= self._due_tick:
            self.catch_up()

    def catch_up(self) -> None:
        if not self._blocks:
            return
        lookout, blocks, self._blocks = self._lookout, self._blocks, []
        was_clear, now_tick = lookout.doubt is None, blocks[-1].stop_tick
        alarms = lookout.take(spikes_of(blocks, self._stream.device), now_tick)
        self._due_tick = now_tick + max(lookout.stepper.unfilled_ticks, self._batch_ticks)
        for finding in alarms if self._stream.device.stimulator else ():
            incident = self._incident(finding)
            self.on_alarm(incident.text)
            self._record(incident)
        if was_clear and (doubt := self.doubt):
            self.on_doubt(doubt)

    def stimulated(self, site: str | None, span: Span) -> None:
        """A train is going out, or is now known to have."""
        self._trains.append(Train(site, *span))
        self._lookout.stimulated(*span)

    def count_hold(self) -> None:
        self._stored["held"] += 1
        self._store()

    async def learn(self) -> str | None:
        """Fix the baseline, if it is time. Gives a warning if the rest held a discharge."""
        watch = self._lookout.watch
        if watch.baseline:
            return None
        self.catch_up()
        rest = self._rest_span()
        if rest is None:
            return None
        await self._journal.flush()
        arguments = (
            learn_baseline,
            self._journal.writer.path,
            rest,
            self._break_tick,
            self._settings,
        )
        try:
            baseline = await self._worker.call(*arguments)
        except WorkerDied:
            baseline = await self._worker.call(*arguments)
        if baseline is None:
            self._is_resumed, self._rest_ended_tick = False, None
            return None
        self.catch_up()
        watch.set_baseline(baseline, after_a_break=self._is_resumed)
        if self._stored["rest"]:
            return None
        self._stored["rest"] = rest
        self._tell_blind_spots(baseline)
        for episode in baseline.episodes:
            self._record(self._at_rest(episode))
        self._store()
        return self.rest_warning

    @property
    def rest_warning(self) -> str | None:
        found = [each for each in self._stored["incidents"] if each["kind"] == "discharge at rest"]
        if not found:
            return None
        more = f", and {len(found) - 1} more" if len(found) > 1 else ""
        return (
            f"the rest held what looks like a seizure: {found[0]['text']}{more}. It is left out of "
            "what counts as normal. Look at the preparation before you arm"
        )

    def status(self) -> dict[str, Any]:
        lookout, channels = self._lookout, self._stream.device.channels
        finding, incidents = lookout.alarm or lookout.doubt, self._stored["incidents"]
        return {
            "has_baseline": lookout.watch.baseline is not None,
            "doubt": self.doubt,
            "alarm": self.alarm,
            "kind": finding.kind if finding else None,
            "channels": [channels[index] for index in finding.channel_indices] if finding else [],
            "warning": self.rest_warning,
            "incidents": len(incidents),
            "last_incident": incidents[-1] if incidents else None,
        }

    def _rest_span(self) -> Span | None:
        if self._stored["rest"]:
            start_tick, stop_tick = self._stored["rest"]
            return start_tick, stop_tick
        stream, watched_s = self._stream, self._lookout.watched_s
        if self._rest_ended_tick is None:
            if watched_s - self._tried_at_s < (
                _BETWEEN_TRAINS_S if self._trains else SHORTEST_REST_S
            ):
                return None
            self._tried_at_s = watched_s
        stop_tick = stream.now_tick if self._rest_ended_tick is None else self._rest_ended_tick
        return self._start_tick, stop_tick

    def _tell_blind_spots(self, baseline: Baseline) -> None:
        channels = self._stream.device.channels
        self._stored["noisy"] = noisy = [channels[index] for index in baseline.noisy]
        if noisy:
            text = f"turned noisy during the rest, and not watched for discharges: {listing(noisy)}"
            self._journal.log(text, "warning")
        if unknown := [each for each in self._settings.unwatched if each not in channels]:
            self._journal.log(f"watchdog.unwatched: no such channel: {listing(unknown)}", "warning")
        if baseline.lulls is None:
            text = "nothing fired during the rest, so a silent array cannot be noticed"
            self._journal.log(text, "warning")

    def _incident(self, finding: Finding) -> Incident:
        device = self._stream.device
        return incident_of(finding, device.channels, self._trains, device.ticks_per_second)

    def _at_rest(self, episode: Finding) -> Incident:
        device = self._stream.device
        incident = incident_of(episode, device.channels, [], device.ticks_per_second)
        at_s = (episode.start_tick - self._start_tick) / device.ticks_per_second
        text = f"{incident.text}, {at_s:.0f} s into the session"
        return replace(incident, kind="discharge at rest", text=text)

    def _record(self, incident: Incident) -> None:
        if len(incidents := self._stored["incidents"]) < _MOST_INCIDENTS:
            incidents.append(asdict(incident))
            self._store()
            kind = _RECORDED_AS.get(incident.kind, "recording fault")
            site = incident.site if incident.kind == "after-discharge" else None
            self._keeper.note(kind, site, incident.text)

    def _store(self) -> None:
        self._journal.writer.put_meta("tissue", self._stored)


def learn_baseline(
    path: Path, span: Span, break_tick: int, settings: WatchdogSettings
) -> Baseline | None:
    """For a worker. Of a long rest, only the end is read."""
    with SessionReader(path) as session:
        device = session.header.device
        rate, observed = device.ticks_per_second, session.observed(*span).clip(*span)
        unread_ticks = intervals.total_ticks(observed) - round(
            longest_rest_s(len(device.channels)) * rate
        )
        if unread_ticks > 0:
            span = int(intervals.tick_after(observed, np.array(unread_ticks))), span[1]
        rest = session.spikes(span)
        trains = [exposed for trial in session.trials() if (exposed := trial.exposure(rate))]
        latest = session.spikes([max(break_tick - round(LATEST_S * rate), span[1]), break_tick])
    judge = judge_for(device, settings)
    baseline = learn_rest(rest, sorted(trains), judge)
    return with_drift(baseline, latest, sorted(trains), judge) if baseline else None
