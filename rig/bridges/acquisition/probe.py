"""All that a system records, and not only what an experiment uses. The bench check reads it."""

from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

DIGITAL_LINES = 16
_MOST_ITEMS = 20_000


class Change(NamedTuple):
    """On any digital input, as it arrived. `node` is the Open Ephys processor that sent it."""

    tick: int
    line: int
    level: int
    node: int | None = None


class Probe:
    """Filled on the acquisition's thread. Ticks are the system's own counter."""

    def __init__(self) -> None:
        self.changes: deque[Change] = deque(maxlen=_MOST_ITEMS)
        #: The first tick, the channels, and `voltage[sample, channel]` in any unit.
        self.voltage: deque[tuple[int, list[str], NDArray]] = deque(maxlen=_MOST_ITEMS)
        #: Ticks and channel indices, with nothing blanked.
        self.spikes: deque[tuple[NDArray, NDArray]] = deque(maxlen=_MOST_ITEMS)
        #: The counter as far as all of these are complete, and at the last trigger.
        self.recorded_tick = self.trigger_tick = 0
        #: The bridge's tick less the system's.
        self.offset_ticks = 0
        self._word: int | None = None

    def add_words(self, start_tick: int, words: NDArray[np.integer] | list[int]) -> None:
        """Consecutive samples of the whole digital port."""
        word = int(words[0]) if self._word is None else self._word
        for at in np.diff(words, prepend=word).nonzero()[0].tolist():
            changed, word = word ^ int(words[at]), int(words[at])
            self.changes.extend(
                Change(start_tick + at, line, word >> line & 1)
                for line in range(DIGITAL_LINES)
                if changed >> line & 1
            )
        self._word = word

    def clear(self) -> None:
        for items in (self.changes, self.voltage, self.spikes):
            items.clear()
