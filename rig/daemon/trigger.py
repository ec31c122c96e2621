"""Watches the stream for the state that a trial is waiting for."""

import math
from collections import deque
from collections.abc import Callable
from itertools import compress

import numpy as np

from protocols.requests import FieldTrigger, Trigger
from rig import wire
from rig.errors import RigError
from rig.store.chunks import Block


class TriggerWatch:
    """A stream listener that calls `fire` once, with the tick at which the trigger was met."""

    def __init__(
        self,
        trigger: Trigger | FieldTrigger,
        device: wire.Description,
        last_tick: int,
        fire: Callable[[int], None],
        may_fire: Callable[[], bool] = lambda: True,
    ) -> None:
        self.fired_tick: int | None = None
        self._last_tick, self._fire, self._may_fire = last_tick, fire, may_fire
        self._is_met: Callable[[Block], bool]
        if isinstance(trigger, Trigger):
            self._is_met = _SpikeWindow(trigger, device).take
        else:
            self._is_met = _FieldWindow(trigger, device).take

    def __call__(self, block: Block) -> None:
        is_waiting = self.fired_tick is None and block.stop_tick <= self._last_tick
        if is_waiting and self._is_met(block) and self._may_fire():
            self.fired_tick = block.stop_tick
            self._fire(block.stop_tick)


class _SpikeWindow:
    def __init__(self, trigger: Trigger, device: wire.Description) -> None:
        if not all(0 <= index < len(device.channels) for index in trigger.channel_indices):
            raise RigError(f"a trigger's channel indices must be 0 to {len(device.channels) - 1}")
        self._trigger = trigger
        self._watched = frozenset(trigger.channel_indices)
        #: Those that reach into the window, with the watched spikes in the whole of each.
        self._blocks: deque[tuple[Block, int]] = deque()
        self._spikes = 0
        self._unbroken_since: int | None = None

    def take(self, block: Block) -> bool:
        if not block.observed:
            self._unbroken_since = None
            return False
        if self._unbroken_since is None:
            self._unbroken_since = block.start_tick
        # Plain lists: on the few spikes of a frame, NumPy's overhead is most of the time.
        channels = block.channel_index.tolist()
        if not self._watched.isdisjoint(channels):
            is_watched = map(self._watched.__contains__, channels)
            spikes = sum(
                is_watched if block.counts is None else compress(block.counts.tolist(), is_watched)
            )
            self._blocks.append((block, spikes))
            self._spikes += spikes
        blocks, opens_tick = self._blocks, block.stop_tick - self._trigger.window_ticks
        while blocks and blocks[0][0].stop_tick <= opens_tick:
            self._spikes -= blocks.popleft()[1]
        spikes = self._spikes
        if blocks and blocks[0][0].start_tick < opens_tick:
            spikes -= self._before(blocks[0][0], opens_tick)
        return self._unbroken_since <= opens_tick and self._trigger.is_met_by(spikes)

    def _before(self, block: Block, tick: int) -> int:
        offset, channels = tick - block.start_tick, block.channel_index.tolist()
        counts = [1] * len(channels) if block.counts is None else block.counts.tolist()
        events = zip(block.offsets.tolist(), counts, channels, strict=True)
        return sum(
            count for at, count, channel in events if at < offset and channel in self._watched
        )


class _FieldWindow:
    def __init__(self, trigger: FieldTrigger, device: wire.Description) -> None:
        if device.lfp is None:
            raise RigError(f"the trigger needs LFP, and {device.name} sends none")
        self._trigger, self._step = trigger, device.lfp.ticks_per_sample
        self._samples = np.empty(0, np.float32)
        self._next_tick = -math.inf

    def take(self, block: Block) -> bool:
        if not block.observed:
            self._next_tick = -math.inf
        if not block.observed or block.lfp is None:
            return False
        first_tick, new = block.start_tick + block.lfp[0], block.lfp[1]
        is_unbroken = abs(first_tick - self._next_tick) <= self._step / 2
        self._next_tick = first_tick + len(new) * self._step
        parts = (
            self._samples if is_unbroken else self._samples[:0],
            new[:, self._trigger.lfp_channel_index],
        )
        self._samples = samples = np.concatenate(parts)[-self._trigger.window_samples :]
        is_whole = len(samples) == self._trigger.window_samples and np.isfinite(samples).all()
        reaches_now = self._next_tick >= block.stop_tick - 1
        return bool(is_whole and reaches_now and self._trigger.is_met_by(samples))
