"""Any acquisition system and any stimulator, as the one device that the daemon sees."""

import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from dataclasses import replace
from typing import Literal

import numpy as np

from rig import wire
from rig.bridges.acquisition.base import SYNC, Batch, log
from rig.bridges.acquisition.feed import Feed, Pause
from rig.bridges.delivery import Delivery, Timing
from rig.bridges.stimulators.base import Stimulator
from rig.bridges.worker import Worker
from rig.config.lab_code import describe_fault
from rig.device import Device
from rig.device.clock import ClockModel
from rig.errors import RigError

_FIRST_BATCH_S = 10.0
_LOAD_S = 55.0
_UNLOAD_S = 20.0
_STOP_S = 0.1
_PAUSE_FRAME_S = 0.01
#: After a break, a counter this far from where it should be has started again.
_RESTART_S = 1.0
#: Edges that nobody commanded are marked this often at most: one train has many.
_MARKER_EVERY_S = 0.1

Item = wire.Frame | wire.Marker | wire.Description


class Bridge(Device):
    """Ticks are the acquisition's own, except that they run on through a restart which the
    bridge itself caused, to load the stimulator.
    """

    def __init__(
        self,
        feed: Feed,
        name: str,
        *,
        open_stimulator: Callable[[], Stimulator] | None = None,
        capabilities: wire.Capabilities | None = None,
        timing: Timing = Timing(),  # noqa: B008
        emulated: bool = False,
    ) -> None:
        self._feed, self._timing = feed, timing
        self._description = wire.Description(
            name=name,
            stream="none yet",
            channels=feed.channels,
            ticks_per_second=feed.ticks_per_second,
            bin_ticks=feed.acquisition.bin_ticks,
            now_tick=0,
            simulated=emulated,
            stimulator=capabilities,
            lfp=feed.lfp,
            announces_trials=feed.acquisition.announces_trials or None,
        )
        self._worker = Worker()
        self._stimulator: Stimulator | None = None
        self._waiting: deque[Batch] = deque()
        #: Those whose trains the published frames have not passed yet.
        self._deliveries: list[Delivery] = []
        self._unanswered: Delivery | None = None
        #: Whether there is anything to unload.
        self._is_loaded = False
        try:
            if open_stimulator:
                self._stimulator = self._worker.submit(open_stimulator).result()
            self._begin_stream(self._first_batch())
        except BaseException:
            self.close()
            raise

    @property
    def can_abort(self) -> bool:
        return bool(self._stimulator and self._stimulator.can_abort)

    def describe(self) -> wire.Description:
        return self._description.model_copy(update={"now_tick": self.now_tick()})

    def now_tick(self) -> int:
        return self._clock.tick_at(time.perf_counter())

    def read(self, until_tick: int | None) -> Iterator[Item]:
        for item in self._feed.take():
            if isinstance(item, Pause):
                self._is_paused = True
            else:
                yield from self._take(item)
        if not any(delivery.holds_frames for delivery in self._deliveries):
            while self._waiting:
                yield from self._frames(self._waiting.popleft())
        is_due = self.now_tick() > self._published_tick + self._ticks(_PAUSE_FRAME_S)
        if self._is_paused and is_due and not self._waiting:
            yield from self._gap(self.now_tick(), "blanked")
        self._deliveries = [each for each in self._deliveries if not self._has_passed(each)]

    def load(self, trains: list[wire.Train]) -> Iterator[Item]:
        assert self._stimulator and self._description.stimulator
        stimulator, pairs = self._stimulator, [(each.site, each.stimulus) for each in trains]
        try:
            self._description.stimulator.check_room_for([site for site, _ in pairs])
        except ValueError as error:
            raise RigError(str(error)) from error
        self._is_loaded = type(stimulator).unload is not Stimulator.unload
        upload = self._worker.submit(lambda: stimulator.load(pairs))
        give_up_at = time.perf_counter() + _LOAD_S
        while True:
            is_done = upload.done()
            yield from self.read(None)
            if is_done and (error_raised := upload.exception()):
                known = isinstance(error_raised, RigError)
                raise RigError(str(error_raised) if known else describe_fault(error_raised))
            if is_done and not self._is_paused:
                return
            if is_done:
                give_up_at = min(give_up_at, time.perf_counter() + _FIRST_BATCH_S)
            if time.perf_counter() > give_up_at:
                raise RigError("acquisition did not resume" if is_done else "it did not answer")
            time.sleep(0.01)

    def release(self) -> Iterator[wire.Description]:
        if self._is_loaded:
            self._is_loaded = False
            self._worker.submit(self._unload)
            self._description = self._description.model_copy(update={"stream": uuid.uuid4().hex})
            yield self.describe()

    def start(self, command: wire.Command) -> None:
        assert self._stimulator
        self._unanswered = Delivery(command, self._stimulator, self._clock, self._timing)
        self._deliveries.append(self._unanswered)
        self._worker.submit(self._unanswered.carry_out)

    def outcome(self) -> wire.Ack | None:
        delivery = self._unanswered
        if delivery is None or (ack := delivery.outcome()) is None:
            return None
        self._unanswered = None
        if delivery not in self._deliveries and ack.onset_tick is not None:
            doubt = ack.reason + "; " if ack.status == "unknown" else ""
            reason = f"{doubt[:1900]}the clock restarted meanwhile"
            return wire.Ack(id=ack.id, status="unknown", reason=reason)
        if (probe := self._feed.acquisition.probe) and delivery.trigger_tick is not None:
            probe.trigger_tick = delivery.trigger_tick - self._offset_ticks
            probe.offset_ticks = self._offset_ticks
        if ack.status == "delivered" and ack.onset_tick is not None and self._offset_ticks:
            sample = ack.onset_tick - self._offset_ticks
            return ack.model_copy(update={"reason": f"sample {sample} since acquisition resumed"})
        return ack

    def announce(self, trial: wire.TrialOver) -> None:
        self._feed.acquisition.announce(trial)

    def stop(self) -> None:
        if self._unanswered:
            self._unanswered.recall(_STOP_S)

    def close(self) -> None:
        self.stop()
        if self._stimulator and self._description.stimulator:
            if self._is_loaded:
                self._worker.submit(self._unload)
            # In turn after any train or unloading, which must not be cut off halfway.
            closed = self._worker.submit(self._stimulator.close)
            wait([closed], _UNLOAD_S if self._description.stimulator.max_loaded else 0)
        self._worker.close()
        self._feed.close()

    def _unload(self) -> None:
        assert self._stimulator
        try:
            self._stimulator.unload()
        except Exception as error:
            fault = error if isinstance(error, RigError) else describe_fault(error)
            log.warning(f"the stimulator STILL HOLDS ITS TRAINS, so disable them by hand: {fault}")

    def _first_batch(self) -> Batch:
        give_up_at = time.perf_counter() + _FIRST_BATCH_S
        while time.perf_counter() < give_up_at:
            if batches := [item for item in self._feed.take() if isinstance(item, Batch)]:
                return batches[-1]
            time.sleep(0.01)
        name = self._feed.acquisition.name
        raise RigError(f"{name} sent no data in {_FIRST_BATCH_S:g} s: start its acquisition")

    def _begin_stream(self, batch: Batch) -> None:
        """Follow the clock of this batch, from its end on."""
        self._description = self._description.model_copy(update={"stream": uuid.uuid4().hex})
        self._clock = ClockModel(self._feed.ticks_per_second, batch.newest_tick, batch.arrived_s)
        self._received_tick = self._published_tick = self._may_mark_tick = batch.stop_tick
        self._offset_ticks, self._is_paused = 0, False
        self._waiting.clear()
        self._deliveries.clear()

    def _take(self, raw: Batch) -> Iterator[Item]:
        if self._is_paused:
            self._offset_ticks = self._clock.tick_at(raw.arrived_s) - raw.newest_tick
            self._received_tick, self._is_paused = raw.start_tick + self._offset_ticks, False
            yield from self._gap(self._received_tick, "blanked")
        batch = _shifted(raw, self._offset_ticks)
        if self._has_restarted(batch):
            log.warning(f"the clock of {self._feed.acquisition.name} started again")
            self.stop()
            self._begin_stream(raw)
            yield self.describe()
            return
        if probe := self._feed.acquisition.probe:
            probe.spikes.append((raw.ticks, raw.channel_indices))
            probe.recorded_tick = raw.stop_tick
        self._clock.observe(batch.newest_tick, batch.arrived_s)
        self._received_tick = batch.stop_tick
        self._waiting.append(batch)
        for edge in batch.edges:
            claimed = any(delivery.claim(edge) for delivery in reversed(self._deliveries))
            if not claimed and edge.level and edge.tick >= self._may_mark_tick:
                self._may_mark_tick = edge.tick + self._ticks(_MARKER_EVERY_S)
                site = None if edge.line == SYNC else edge.line
                yield wire.Marker(onset_tick=edge.tick, offset_tick=edge.tick, site=site)
        for delivery in self._deliveries:
            delivery.recorded_tick = batch.stop_tick

    def _has_restarted(self, batch: Batch) -> bool:
        if batch.start_tick <= self._received_tick:
            return batch.start_tick < self._received_tick
        ahead_ticks = batch.newest_tick - self._clock.tick_at(batch.arrived_s)
        return abs(ahead_ticks) > self._ticks(_RESTART_S)

    def _frames(self, batch: Batch) -> Iterator[wire.Frame]:
        yield from self._gap(batch.start_tick, "lost")
        bin_ticks = self._description.bin_ticks
        for span in filter(None, (each.blanked() for each in self._deliveries)):
            start_tick, stop_tick = span[0] - span[0] % bin_ticks, span[1] + -span[1] % bin_ticks
            if start_tick < batch.stop_tick:
                yield from self._spikes(batch, start_tick)
                yield from self._gap(min(stop_tick, batch.stop_tick), "blanked")
        yield from self._spikes(batch, batch.stop_tick)

    def _spikes(self, batch: Batch, stop_tick: int) -> Iterator[wire.Frame]:
        if (start_tick := self._published_tick) < stop_tick:
            self._published_tick = stop_tick
            inside = (batch.ticks >= start_tick) & (batch.ticks < stop_tick)
            ticks, indices = batch.ticks[inside], batch.channel_indices[inside]
            if (bin_ticks := self._description.bin_ticks) > 1:
                shape = (stop_tick - start_tick) // bin_ticks, len(self._feed.channels)
                counts = np.zeros(shape, np.int64)
                np.add.at(counts, ((ticks - start_tick) // bin_ticks, indices), 1)
                yield wire.CountFrame.of(start_tick, stop_tick, counts)
                return
            lfp = None
            if batch.lfp:
                first, stop = batch.lfp[0].searchsorted([start_tick, stop_tick])
                if first < stop:
                    lfp = wire.Lfp.of(batch.lfp[0][first], batch.lfp[1][first:stop])
            yield wire.SpikeFrame.of(start_tick, stop_tick, ticks, indices, lfp)

    def _gap(self, stop_tick: int, reason: Literal["blanked", "lost"]) -> Iterator[wire.Frame]:
        if (start_tick := self._published_tick) < stop_tick:
            self._published_tick = stop_tick
            yield wire.Gap(start_tick=start_tick, stop_tick=stop_tick, reason=reason)

    def _has_passed(self, delivery: Delivery) -> bool:
        if delivery is self._unanswered:
            return False
        last_tick = delivery.last_tick
        return not delivery.was_triggered or (
            last_tick is not None and self._published_tick > last_tick
        )

    def _ticks(self, seconds: float) -> int:
        return round(seconds * self._feed.ticks_per_second)


def _shifted(batch: Batch, ticks: int) -> Batch:
    if not ticks:
        return batch
    return replace(
        batch,
        start_tick=batch.start_tick + ticks,
        stop_tick=batch.stop_tick + ticks,
        ticks=batch.ticks + ticks,
        edges=[edge._replace(tick=edge.tick + ticks) for edge in batch.edges],
        newest_tick=batch.newest_tick + ticks,
        lfp=batch.lfp and (batch.lfp[0] + ticks, batch.lfp[1]),
    )
