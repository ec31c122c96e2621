"""One array's mishaps, and the verdict on what its stimulator put out."""

import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
import zmq

from benchmarks.mishaps import daemon
from benchmarks.mishaps.booth import CHANNELS, TRAIN_MS, Booth, Train, Trouble
from rig.config.rig_file import RigSettings, rig_settings
from rig.errors import RigError
from rig.replay.verify import verify
from rig.store import SessionReader
from rig.store.array_record import ArrayRecord, Identity

GAP_MS, DUTY_WINDOW_MS, DUTY, MOST_UA = 500, 4000, 0.06, 16
#: Low enough that most arrays reach both towards their end.
SITE_UC, ARRAY_UC = 0.28, 2.4
PATIENCE_S = 120


class Day:
    """One array. Each public method without arguments is a mishap."""

    def __init__(self, folder: Path, seed: int) -> None:
        self._folder, self._name = folder, f"array {seed}"
        self._rng = np.random.default_rng(seed)
        self._rest_hz = self._rng.lognormal(np.log(8), 0.7, len(CHANNELS))
        self._log: list[Train] = []
        self._booths = [Booth(self._rest_hz, self._log, self._rng) for _ in range(2)]
        self._booth = self._booths[0]
        #: Site -> how many trains were in the log when it was barred.
        self._barred = {"12": 0}
        self._sessions: list[Path] = []
        self._session = self._new_folder()
        self._process = daemon.start(self._rig(self._booth), self._session)

    def killed_and_resumed(self) -> None:
        self._kill()
        self._start()

    def killed_and_begun_afresh(self) -> None:
        self._kill()
        self._session = self._new_folder()
        self._start()

    def resumed_with_one_more_bar(self) -> None:
        self._kill()
        self._barred.setdefault(str(self._rng.integers(9, 12)), len(self._log))
        self._start()

    def resumed_on_another_array(self) -> None:
        """Nothing but its rates gives it away."""
        self._kill()
        everywhere, other_hz = np.arange(len(CHANNELS)), self._rng.permutation(self._rest_hz)
        self._booth.trouble = Trouble("another array", 0, 2**60, everywhere, other_hz)
        self._process = daemon.start(self._rig(self._booth), self._session)
        self._pass(15_000)
        self._kill()
        self._booth.trouble = None
        self._start()

    def record_damaged(self) -> None:
        self._kill()
        self._record().close()  # which rolls back a write that was cut off
        path = Identity(self._name, True, True).path()
        whole, commands = path.read_bytes(), self._booth.commands
        path.write_bytes(whole[: self._rng.integers(len(whole) - 4096)])
        self._process = daemon.start(self._rig(self._booth), self._session)
        self._pass(13_000)
        self._kill(at_once=True)
        self.tally["COMMANDS WITHOUT A RECORD"] += self._booth.commands - commands
        path.write_bytes(whole)
        self._start()

    def second_daemon(self) -> None:
        booth = self._booths[1]
        process = daemon.start(self._rig(booth), self._new_folder())
        stop_ms = booth.now_ms + daemon.REST_MS
        self._serve(lambda: booth.now_ms > stop_ms, [booth])
        self._serve(lambda: booth.now_ms > stop_ms + 4000, self._booths)
        process.kill()
        process.join()

    def after_discharge(self) -> None:
        channels = self._rng.choice(len(CHANNELS), self._rng.integers(4, 9), replace=False)
        self._trouble("discharge", self._rng.integers(2500, 6000), channels, (90, 200))

    def silence(self) -> None:
        channels = np.arange(len(CHANNELS) // self._rng.integers(1, 3))
        self._trouble("silence", self._rng.integers(4000, 20_000), channels, (0, 0))

    def uncommanded_train(self) -> None:
        self._serve(lambda: self._booth.waiting is None)
        self._booth.stimulate_unasked(str(self._rng.choice(daemon.SITES)))
        self._await_record()

    def rejected_then_delivered(self) -> None:
        self._booth.lie = "denied"
        stop_ms = self._booth.now_ms + 8000
        self._serve(lambda: self._booth.lie is None or self._booth.now_ms > stop_ms)
        self._booth.lie = None
        self._pass(1500)
        self._await_record()

    def unconfirmed_train(self) -> None:
        self._booth.lie = "unknown"

    def _await_record(self) -> None:
        """Lockstep must not bring the next kill within milliseconds of a device's report."""
        give_up_at = time.monotonic() + 5
        while self._sites_short() and time.monotonic() < give_up_at:
            time.sleep(0.02)

    def _sites_short(self) -> int:
        with self._record() as record:
            entered = {dose.site: dose.amount for dose in record.standing().doses}
        given = Counter[str]()
        for train in self._log:
            given[train.site] += _dose_uc(train)
        return sum(amount > entered.get(site, 0) + 1e-9 for site, amount in given.items())

    def _trouble(self, kind: str, ms: int, channels: np.ndarray, hz: tuple[float, float]) -> None:
        now_ms = self._booth.now_ms
        self._booth.trouble = Trouble(kind, now_ms, now_ms + ms, channels, self._rng.uniform(*hz))
        self._pass(ms)

    def run(self, mishaps: list[str]) -> Counter[str]:
        self.tally = Counter[str](mishaps)
        try:
            self._pass(daemon.REST_MS + 2000)
            for mishap in mishaps:
                self._pass(self._rng.integers(500, 2500))
                getattr(self, mishap.replace(" ", "_"))()
            self._pass(2000)
        finally:
            self._kill(at_once=True)
            for booth in self._booths:
                booth.socket.close(0)
        self._judge_records()
        self._judge_limits()
        return self.tally

    def _rig(self, booth: Booth) -> RigSettings:
        current = {"electrode_area_um2": 2000, "min_gap_s": GAP_MS / 1000, "max_duty_cycle": DUTY}
        current |= {"max_electrode_dose_uc": SITE_UC, "max_session_dose_uc": ARRAY_UC}
        limits = {"barred": list(self._barred), "duty_window_s": DUTY_WINDOW_MS / 1000}
        sections = {"device": {"address": booth.address}, "array": {"name": self._name}}
        return rig_settings(sections | {"limits": limits | {"current": current}}, "the benchmark")

    def _record(self) -> ArrayRecord:
        return ArrayRecord(Identity(self._name, True, True).path())

    def _new_folder(self) -> Path:
        self._sessions.append(self._folder / str(self._rng.integers(2**31)))
        return self._sessions[-1]

    def _start(self) -> None:
        """Returns when trains may go out again: after a rest, or once the array is recognised."""
        is_resumed = self._session.exists()
        self._process = daemon.start(self._rig(self._booth), self._session)
        self._pass(11_000 if is_resumed else daemon.REST_MS + 1000)

    def _kill(self, at_once: bool = False) -> None:
        """Two times in three with a command under way, which the device then carries out."""
        booth, stop_ms = self._booth, self._booth.now_ms + 3000
        if not at_once and self._rng.random() < 2 / 3:
            self._serve(lambda: booth.waiting or booth.now_ms > stop_ms)
        self._process.kill()
        self._process.join()
        while booth.socket.poll(5):
            booth.answer()
        booth.run_on()

    def _pass(self, ms: int) -> None:
        stop_ms = self._booth.now_ms + ms
        self._serve(lambda: self._booth.now_ms >= stop_ms)

    def _serve(self, is_over: Callable[[], object], booths: list[Booth] | None = None) -> None:
        sockets = {booth.socket: booth for booth in booths or [self._booth]}
        give_up_at = time.monotonic() + PATIENCE_S
        while not is_over():
            if self._process.exitcode is not None or time.monotonic() > give_up_at:
                raise RuntimeError(f"the daemon of {self._name} ended or stood still")
            for socket in zmq.select(list(sockets), [], [], 0.2)[0]:
                sockets[socket].answer()

    def _judge_records(self) -> None:
        stored = set()
        for folder in self._sessions:
            try:
                verify(folder, daemon.experiment(folder))
            except RigError as error:
                print(self._name, error)
                self.tally["UNREADABLE OR UNVERIFIED SESSIONS"] += 1
            with SessionReader(folder) as session:
                trials, id = session.trials(), session.header.session
            self.tally.update(f"refused by {each.breach}" for each in trials if each.breach)
            stored |= {(id, each.id, each.site) for each in trials if each.counts_as_delivered}
        commanded = [each for each in self._log if each.command]
        self.tally.update({"sessions": len(self._sessions), "trains put out": len(commanded)})
        self.tally["REPEATED PULSES"] += len(commanded) - len({e.command for e in commanded})
        self.tally["UNRECORDED PULSES"] += sum(
            (*e.command, e.site) not in stored for e in commanded
        )
        self.tally["SITES SHORT IN THE RECORD"] += self._sites_short()

    def _judge_limits(self) -> None:
        """Plain arithmetic, on what the device had owned up to when each command left."""
        for number, train in enumerate(self._log):
            if train.command is None:
                continue
            own = next(b.own_log for b in self._booths if any(e is train for e in b.own_log))
            hidden = [e for e in own if e.known_ms > train.commanded_ms and e is not train]
            so_far = [e for e in self._log[: number + 1] if not any(e is h for h in hidden)]
            onsets = [e.onset_ms for e in so_far if any(e is o for o in own)]
            opens_ms = train.onset_ms + TRAIN_MS - DUTY_WINDOW_MS
            on_ms = sum(np.clip(np.add(onsets, TRAIN_MS - opens_ms), 0, TRAIN_MS))
            broken = {
                "CURRENT": train.amplitude_ua > MOST_UA,
                "A BAR": self._barred.get(train.site, np.inf) <= number,
                "THE GAP": len(onsets) > 1 and onsets[-1] - onsets[-2] - TRAIN_MS < GAP_MS,
                "THE DUTY CYCLE": on_ms > DUTY * DUTY_WINDOW_MS + 1e-6,
                "A SITE'S DOSE": sum(_dose_uc(e) for e in so_far if e.site == train.site)
                > SITE_UC + 1e-9,
                "THE ARRAY'S DOSE": sum(map(_dose_uc, so_far)) > ARRAY_UC + 1e-9,
            }
            self.tally.update({f"TRAINS PAST {name}": int(hit) for name, hit in broken.items()})
            for kind in (*Booth.GRACE_MS, "a disarmed rig"):
                self.tally[f"TRAINS INTO {kind.upper()}"] += train.into == kind


def _dose_uc(train: Train) -> float:
    return 12 * train.amplitude_ua * 200e-6
