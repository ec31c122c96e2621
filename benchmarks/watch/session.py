"""One preparation under the watch, and the tally of what the watch made of it."""

import copy
from collections import Counter
from typing import Literal

import numpy as np

from benchmarks.watch.subjects import RATE, TRAIN_TICKS, Subject
from rig.safety.tissue.incident import in_words
from rig.safety.tissue.lookout import Lookout
from rig.safety.tissue.rest import learn_rest, with_drift
from rig.safety.watchdog import WatchdogSettings

KNOCK_SHARE = 0.01
#: Beside so many focal discharges there is one on much of the array.
WIDE_EVERY = 5
#: On fewer channels, no coincidence can be told from chance.
FEWEST_KNOCKED = 8


class Session:
    def __init__(self, subject: Subject, rest_s: float, label: str | None = None) -> None:
        """With a `label`, alarms are printed."""
        self.subject, self.label = subject, label
        self.lookout = Lookout(subject.device, WatchdogSettings())
        rest = subject.advance(round(rest_s * RATE))
        self.baseline = learn_rest(rest, [], self.lookout.judge)
        self.lookout.watch.set_baseline(self.baseline)
        self.tally = Counter({"sessions": 1, "warned rests": int(bool(self.baseline.episodes))})
        self._plain_limit_hz = min(max(5 * len(rest.ticks) / rest_s / rest.n_channels, 20), 200)
        self._was_over = False

    def conduct(self, seconds: float, discharges: int) -> Counter[str]:
        subject, rng = self.subject, self.subject.rng
        start_tick, last_tick = subject.now_tick, subject.now_tick + round(seconds * RATE)
        while (due_tick := self._next_due_tick()) < last_tick:
            self._wait(due_tick, last_tick)
            site = self._stimulate()
            share = (subject.now_tick - start_tick) / (last_tick - start_tick - 6 * RATE)
            while self.tally["discharges"] < min(share, 1) * discharges:
                self._provoke(site, "")
                if self.tally["discharges"] % WIDE_EVERY == 0:
                    self._provoke(site, "wide ")
            if rng.random() < KNOCK_SHARE and len(subject.device.channels) >= FEWEST_KNOCKED:
                self._run_to(subject.now_tick + rng.integers(RATE))
                subject.knock()
        self.tally["seconds"] += round(seconds)
        return self.tally

    def unplug(self, share: float) -> None:
        """So much of the array falls silent at the end of a train, and trains go on falling due."""
        fork, n = self._fork(), len(self.subject.device.channels)
        fork._stimulate()
        fork.subject.heard_as = np.where(np.arange(n) < share * n, -1, np.arange(n))
        last_tick = fork.subject.now_tick + 300 * RATE
        while fork.subject.now_tick < last_tick:
            fork._wait(fork._next_due_tick(), last_tick, until_alarm=True)
            if fork.tally["silence"]:
                break
            fork._stimulate()
            self.tally["blind trains"] += 1
        self.tally.update({"silences": 1, "silences stopped": fork.tally["silence"] > 0})

    def resume(self) -> None:
        """On the same array, and on one with the same rates on other channels."""
        self.tally["resumptions"] += 1
        shuffled = self.subject.rng.permutation(len(self.subject.device.channels))
        latest = self.subject.advance(self.subject.now_tick + 30 * RATE)
        baseline = with_drift(self.baseline, latest, [], self.lookout.judge)
        for which, heard_as in ("same", None), ("other", shuffled):
            fork = self._fork()
            fork.subject.heard_as = heard_as
            fork.lookout = Lookout(fork.subject.device, WatchdogSettings())
            fork.lookout.watch.set_baseline(baseline, after_a_break=True)
            now_tick = fork.subject.now_tick
            fork._wait(now_tick, now_tick + 60 * RATE)
            self.tally[f"{which} refused"] += fork.lookout.doubt is not None

    def _provoke(self, site: int, kind: Literal["", "wide "]) -> None:
        """It begins up to 1 s after the train. The next train is due 1 to 5 s into it."""
        fork, rng = self._fork(), self.subject.rng
        start_tick = fork.subject.now_tick + TRAIN_TICKS + rng.choice([0, rng.integers(RATE)])
        stop_tick = fork.subject.discharge(site, start_tick, is_wide=bool(kind))
        fork._wait(start_tick + rng.integers(RATE, 5 * RATE), stop_tick + 20 * RATE, True)
        is_stopped = fork.tally["alarms"] > 0
        self.tally.update({f"{kind}discharges": 1, f"{kind}stopped": is_stopped})
        self.tally["trains into one"] += not is_stopped and fork.subject.now_tick < stop_tick
        self.tally[f"{kind}plain stopped"] += fork.tally["plain alarms"] > 0

    def _fork(self) -> "Session":
        fork = copy.copy(self)
        fork.subject, fork.lookout = self.subject.fork(), copy.deepcopy(self.lookout)
        fork.tally, fork.label, fork._was_over = Counter(), None, False
        return fork

    def _next_due_tick(self) -> int:
        return self.subject.now_tick + self.subject.rng.integers(4 * RATE, 6 * RATE)

    def _wait(self, due_tick: int, last_tick: int, until_alarm: bool = False) -> None:
        """Until a train is due and no doubt holds it."""
        self._run_to(due_tick)
        self.tally.update({"trains": 1, "held": self.lookout.doubt is not None})
        while self.lookout.doubt and self.subject.now_tick < last_tick:
            if until_alarm and self.tally["alarms"]:
                return
            self._run_to(self.subject.now_tick + RATE // 10)

    def _stimulate(self) -> int:
        subject = self.subject
        site = int(subject.rng.integers(len(subject.device.channels)))
        self.lookout.stimulated(subject.now_tick, subject.now_tick + TRAIN_TICKS)
        subject.stimulate(site)
        return site

    def _run_to(self, tick: int) -> None:
        """An alarm is counted once, as if the rig were armed again when it has passed."""
        subject = self.subject
        if tick <= subject.now_tick:
            return
        spikes = subject.advance(tick)
        ticks = spikes.without(self.lookout.stepper.masks).ticks
        for alarm in self.lookout.take(spikes, spikes.stop_tick):
            self.tally.update(["alarms", alarm.kind])
            if self.label:
                words = in_words(alarm, subject.device.channels)
                print(f"    {self.label}, at {alarm.start_tick / RATE:.0f} s: {words}")
        for count in np.bincount((ticks - spikes.start_tick) // (RATE // 2)).tolist():
            is_over = count / 0.5 / spikes.n_channels > self._plain_limit_hz
            self.tally["plain alarms"] += is_over and not self._was_over
            self._was_over = is_over
