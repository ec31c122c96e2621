"""Watches the stream for the state that a trial is waiting for."""

from collections import deque
from collections.abc import Callable

import numpy as np

from protocols.requests import Trigger
from rig.store.chunks import Block


class TriggerWatch:
    """A stream listener that calls `fire` once, with the tick at which the trigger was met."""

    def __init__(
        self, trigger: Trigger, n_channels: int, last_tick: int, fire: Callable[[int], None]
    ) -> None:
        self.fired_tick: int | None = None
        self._trigger, self._last_tick, self._fire = trigger, last_tick, fire
        self._watched = np.zeros(n_channels, dtype=bool)
        self._watched[trigger.channel_indices] = True
        self._events: deque[tuple[int, int]] = deque()
        self._spikes = 0
        self._unbroken_since: int | None = None

    def __call__(self, block: Block) -> None:
        if self.fired_tick is not None or block.stop_tick > self._last_tick:
            return
        if not block.observed:
            self._unbroken_since = None
            return
        if self._unbroken_since is None:
            self._unbroken_since = block.start_tick
        watched = self._watched.take(block.channel_index)
        offsets = block.offsets[watched].tolist()
        counts = [1] * len(offsets) if block.counts is None else block.counts[watched].tolist()
        for offset, count in sorted(zip(offsets, counts, strict=True)):
            self._events.append((block.start_tick + offset, count))
        self._spikes += sum(counts)
        opens_tick = block.stop_tick - self._trigger.window_ticks
        while self._events and self._events[0][0] < opens_tick:
            self._spikes -= self._events.popleft()[1]
        if self._unbroken_since <= opens_tick and self._trigger.is_met_by(self._spikes):
            self.fired_tick = block.stop_tick
            self._fire(block.stop_tick)
