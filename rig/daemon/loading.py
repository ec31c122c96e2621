"""Which trains a stimulator holds, and what to load when a protocol wants another.

The live daemon and the dry run each keep one, so `check` counts the reloads that `run` makes.
"""

from collections import Counter
from collections.abc import Callable, Iterable

from protocols.settings import EffectSettings
from protocols.stimuli import Stimulus
from rig.wire import Capabilities

Train = tuple[str, Stimulus]
#: For the amplifiers to settle, and for the source's bins.
_MARGIN_S = 0.3


class Magazine:
    """`prepare` and `require` give the trains to load, or None if there is no need."""

    def __init__(
        self, stimulator: Capabilities | None, is_allowed: Callable[[str, Stimulus], bool]
    ) -> None:
        self._room = stimulator.max_loaded if stimulator else None
        self._room_at_a_site = (stimulator and stimulator.max_loaded_per_site) or self._room
        self._is_allowed = is_allowed
        #: The most recently used comes first.
        self._loaded: list[Train] = []
        self._named: list[Train] = []
        self._uses: Counter[Train] = Counter()

    def prepare(self, trains: Iterable[Train]) -> list[Train] | None:
        if self._room is None:
            return None
        self._named = [train for train in dict.fromkeys(trains) if self._is_allowed(*train)]
        self._uses.clear()
        if set(self._named) <= set(self._loaded) or self._fitting(self._named) != self._named:
            return None  # of more than fit, the first trial will say which is wanted first
        return self._load(self._named)

    def require(self, site: str, stimulus: Stimulus) -> list[Train] | None:
        train = site, stimulus
        if self._room is None or train in self._loaded or not self._is_allowed(*train):
            return None
        # Sweeps and shuffled blocks both turn next to the trains that they have used least.
        return self._load([train, *sorted(self._named, key=self._uses.__getitem__)])

    def use(self, site: str, stimulus: Stimulus) -> None:
        if (train := (site, stimulus)) in self._loaded:
            self._uses[train] += 1
            self._loaded.sort(key=lambda each: each != train)

    def forget(self) -> None:
        """The device has restarted."""
        self._loaded = []

    def _load(self, wanted: list[Train]) -> list[Train]:
        candidates = dict.fromkeys([*wanted, *self._loaded])
        self._loaded = self._fitting(train for train in candidates if self._is_allowed(*train))
        return list(self._loaded)

    def _fitting(self, trains: Iterable[Train]) -> list[Train]:
        chosen: list[Train] = []
        for site, stimulus in trains:
            if len(chosen) == self._room:
                break
            if sum(other == site for other, _ in chosen) != self._room_at_a_site:
                chosen.append((site, stimulus))
        return chosen


def baseline_s(effects: EffectSettings) -> float:
    """The recording that must lie between a reload and a trial, for that trial to be scored."""
    return effects.windows.before_reach_ms / 1000 + _MARGIN_S
