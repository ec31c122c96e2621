"""The command port of Intan's RHX software, shared by its acquisition and its stimulator."""

import re
import socket
import threading
import time
from collections.abc import Sequence

from rig.bridges.acquisition.base import SILENCE_S, open_socket
from rig.errors import RigError

NAME = "Intan RHX"

#: Success is silent and replies have no end mark, so every batch closes with this question.
_FENCE = "get runmode"
_FENCE_REPLY = re.compile(r"Return: RunMode (Run|Stop|Record|Trigger)")
#: RHX parses each read by itself, so a batch has to fit one packet.
_BATCH_COMMANDS = 20
_MOST_REPLY_BYTES = 2**16
_MODE_CHANGE_S = 10.0


class Rhx:
    """RHX takes one client and does not listen again after it, so the socket is kept through
    every trouble short of a hang-up.
    """

    def __init__(self, host: str, port: int) -> None:
        self.host, self._port = host, port
        self._socket: socket.socket | None = None
        self._lock = threading.Lock()
        self._unanswered = 0
        self._received = ""

    def run_mode(self) -> str:
        return self.ask([])[1]

    def get(self, *names: str) -> list[str]:
        if len(names) > _BATCH_COMMANDS:
            return self.get(*names[:_BATCH_COMMANDS]) + self.get(*names[_BATCH_COMMANDS:])
        reply, _ = self.ask([f"get {name}" for name in names])
        before, *answers = reply.split("Return: ")
        if before or len(answers) != len(names):
            raise RigError(f"RHX answered {reply[:120]!r} when asked for {', '.join(names[:3])}")
        return [answer.partition(" ")[2] for answer in answers]

    def do(self, *commands: str, timeout_s: float = SILENCE_S) -> None:
        for first in range(0, len(commands), _BATCH_COMMANDS):
            batch = commands[first : first + _BATCH_COMMANDS]
            reply, _ = self.ask(batch, timeout_s)
            # It warns of conflicts between parameters that the next command resolves.
            if reply and not reply.startswith("Warning"):
                raise RigError(f"RHX answered {reply[:200]!r} to `{batch[0]}` and what followed")

    def amplifier_channels(self) -> list[str]:
        channels = []
        for port in "ABCDEFGH":
            reply, _ = self.ask([f"get {port}.numberamplifierchannels"])
            if count := re.fullmatch(r"Return: \w+ (\d+)", reply):  # not every port exists
                channels += [f"{port}-{number:03d}" for number in range(int(count[1]))]
        return channels

    def set_run_mode(self, mode: str) -> None:
        # By itself: RHX does not get to the rest of a batch while it runs.
        with self._lock:
            self._send(f"set runmode {mode};")
        give_up_at = time.perf_counter() + _MODE_CHANGE_S
        while time.perf_counter() < give_up_at:
            time.sleep(0.1)
            reply, now = self.ask([], _MODE_CHANGE_S)
            if now == mode:
                return
            if reply:
                raise RigError(f"RHX answered {reply[:200]!r} to `set runmode {mode}`")
        raise RigError(f"RHX did not go into {mode} mode within {_MODE_CHANGE_S:g} s")

    def ask(self, commands: Sequence[str], timeout_s: float = SILENCE_S) -> tuple[str, str]:
        """All that RHX says to some commands, and its run mode after them."""
        with self._lock:
            while self._unanswered:  # of a batch that timed out
                self._await_fence(timeout_s)
            self._send(";".join([*commands, _FENCE]))
            self._unanswered += 1
            return self._await_fence(timeout_s)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket, self._unanswered, self._received = None, 0, ""

    def _send(self, text: str) -> None:
        if self._socket is None:
            advice = "press Connect under Network > Remote TCP Control, again after each client"
            self._socket = open_socket(self.host, self._port, NAME, advice)
        try:
            self._socket.sendall(text.encode())
        except OSError as error:
            raise self._hung_up() from error

    def _await_fence(self, timeout_s: float) -> tuple[str, str]:
        assert self._socket
        self._socket.settimeout(timeout_s)
        while not (fence := _FENCE_REPLY.search(self._received)):
            try:
                data = self._socket.recv(4096)
            except TimeoutError:
                where = f"{self.host}:{self._port}"
                raise RigError(f"RHX at {where} did not answer within {timeout_s:g} s") from None
            except OSError as error:
                raise self._hung_up() from error
            if not data or len(self._received) > _MOST_REPLY_BYTES:
                raise self._hung_up()
            self._received += data.decode(errors="replace")
        reply, self._received = self._received[: fence.start()], self._received[fence.end() :]
        self._unanswered -= 1
        return reply, fence[1]

    def _hung_up(self) -> RigError:
        self.close()
        return RigError("RHX hung up: press Connect under Network > Remote TCP Control")
