"""What the bridge relies on in a stimulator's class, as checks that a lab can run on its own.

They call the class directly, with no limits in between: use a fake of its library or a test load.
"""

import time
from collections.abc import Callable, Sequence

from protocols.stimuli import Stimulus
from rig.bridges.stimulators.base import Stimulator

#: The length in seconds of each train that has come out so far, or None while it is still on.
Outputs = Callable[[], Sequence[float | None]]

_PATIENCE_S = 3.0
#: How long an output is watched to see that nothing comes.
_QUIET_S = 0.1
_LEAST_LONG_MS = 1000


def check_stimulator(
    open_stimulator: Callable[[], Stimulator],
    outputs: Outputs,
    site: str,
    short: Stimulus,
    long: Stimulus,
) -> None:
    """Raises AssertionError with the first rule that is broken.

    `long` lasts a second or more, and `short` under half as long.
    """
    if long.length_ms < max(_LEAST_LONG_MS, 2 * short.length_ms):
        raise ValueError("long must last a second or more, and at least twice as long as short")
    trial = _Trial(open_stimulator, outputs, site)
    try:
        _rests_until_fired(trial, short)
        _ends_a_train_by_itself(trial, short, long)
        _returns_at_once_and_stops(trial, short, long)
        _opens_at_rest(trial, short, long)
    finally:
        try:
            trial.stimulator.stop()
        finally:
            trial.stimulator.close()


class _Trial:
    def __init__(self, open_stimulator: Callable[[], Stimulator], outputs: Outputs, site: str):
        self.open, self.outputs, self._site = open_stimulator, outputs, site
        self.due = len(outputs())
        self.stimulator = open_stimulator()
        self._loaded: Stimulus | None = None

    def prepare(self, stimulus: Stimulus) -> None:
        if stimulus != self._loaded:
            self.stimulator.load([(self._site, stimulus)])
            self._loaded = stimulus
        self.stimulator.prepare(self._site, stimulus)

    def fire(self) -> None:
        self.due += 1
        self.stimulator.fire()
        _require(_comes(lambda: len(self.outputs()) >= self.due), "fire must start a train")

    def reopen(self) -> None:
        self.stimulator.close()
        self.stimulator, self._loaded = self.open(), None

    def length_s(self, rule: str, after_s: float = 0.0) -> float:
        """Of the last train, once it is over."""
        _require(_comes(lambda: None not in self.outputs(), after_s), rule)
        return self.outputs()[-1] or 0.0

    def stays_quiet(self, rule: str) -> None:
        time.sleep(_QUIET_S)
        _require(len(self.outputs()) == self.due and None not in self.outputs(), rule)

    def gives_whole(self, stimulus: Stimulus) -> None:
        """Fire what was prepared, and leave it alone."""
        self.fire()
        most_s = stimulus.length_ms / 1000
        length_s = self.length_s("the hardware must end a train by itself", most_s)
        least_s = most_s
        if stimulus.kind == "biphasic":
            least_s = (stimulus.pulses - 1) / stimulus.frequency_hz + stimulus.pulse_us / 1e6
            most_s = stimulus.pulses / stimulus.frequency_hz
        rule = f"the train must be the last one prepared, of {most_s:g} s, not {length_s:g} s"
        _require(least_s - 0.002 <= length_s <= most_s + 0.002, rule)
        _require(_comes(lambda: not self.stimulator.is_playing()), "is_playing must turn False")
        self.stimulator.stop()
        self.stays_quiet("fire must give one train, and stop must release no other")


def _rests_until_fired(trial: _Trial, short: Stimulus) -> None:
    trial.stays_quiet("opening must put nothing out")
    trial.stimulator.stop()
    trial.prepare(short)
    trial.stays_quiet("stop, load and prepare must put nothing out")
    trial.stimulator.stop()
    trial.stimulator.stop()
    trial.stays_quiet("stop must not release a train that was prepared")


def _ends_a_train_by_itself(trial: _Trial, short: Stimulus, long: Stimulus) -> None:
    trial.prepare(long)
    for _ in range(2):
        trial.prepare(short)
        trial.gives_whole(short)


def _returns_at_once_and_stops(trial: _Trial, short: Stimulus, long: Stimulus) -> None:
    long_s = long.length_ms / 1000
    trial.prepare(long)
    trial.fire()
    _require(trial.outputs()[-1] is None, "fire must return while the train is still on")
    if trial.stimulator.can_abort:
        trial.stimulator.stop()
        rule = "stop must cut a train short, unless can_abort is False"
        _require(trial.length_s(rule) < 0.9 * long_s, rule)
    else:
        trial.length_s("the hardware must end a train by itself", long_s)
        trial.stimulator.stop()
    trial.prepare(short)
    trial.stays_quiet("a train that was stopped must never resume")
    trial.gives_whole(short)


def _opens_at_rest(trial: _Trial, short: Stimulus, long: Stimulus) -> None:
    if trial.stimulator.can_abort:
        trial.prepare(long)
        trial.fire()
        trial.reopen()
        rule = "opening must end a train that an earlier program left playing"
        _require(trial.length_s(rule) < 0.9 * long.length_ms / 1000, rule)
    trial.stimulator.unload()
    trial.reopen()
    trial.stays_quiet("unload, close and opening again must put nothing out")
    trial.prepare(short)
    trial.gives_whole(short)


def _comes(condition: Callable[[], bool], after_s: float = 0.0) -> bool:
    give_up_at = time.perf_counter() + after_s + _PATIENCE_S
    while not condition():
        if time.perf_counter() > give_up_at:
            return False
        time.sleep(0.002)
    return True


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)
