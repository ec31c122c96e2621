"""When the sessions on one array stimulate, so that the gap and the duty cycle hold between them.

It is a small file beside the array's record. Nothing waits for the disk, since a power cut lasts
longer than what it holds matters.
"""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from rig.errors import RigError

_PATIENCE_S = 5.0
#: Further back than this, the computer's clock was reset, and the times mean nothing.
_MOST_SET_BACK_S = 60.0


class Turn(NamedTuple):
    """A train at its latest, in seconds on the computer's clock."""

    session: str
    kind: str
    start: float
    stop: float
    #: When it was entered, and when it ceases to matter.
    entered: float
    expires: float


class TurnBook:
    def __init__(self, record_path: Path) -> None:
        self.path = record_path.with_suffix(".turns")
        self._lock = FileLock(record_path.with_suffix(".turns-lock"), timeout=_PATIENCE_S)

    def claim(self, turn: Turn, known: list[Turn], instead_of: Turn | None) -> list[Turn]:
        """Enter a turn, provided that the other sessions' are all `known`. Gives theirs."""
        with self._opened() as turns:
            others = [each for each in turns if each.session != turn.session]
            if set(others) <= set(known):
                self._write([*(each for each in turns if each != instead_of), turn])
            return others

    def correct(self, turn: Turn, truly: Turn | None) -> None:
        with self._opened() as turns:
            self._write([each for each in (*turns, truly) if each and each != turn])

    def others(self, session: str) -> list[Turn]:
        with self._opened() as turns:
            return [each for each in turns if each.session != session]

    @contextmanager
    def _opened(self) -> Iterator[list[Turn]]:
        try:
            with self._lock:
                now, turns = time.time(), self._read()
                yield [t for t in turns if t.entered - _MOST_SET_BACK_S < now < t.expires]
        except OSError as error:
            raise RigError(f"{self.path} cannot be read or written: {error}") from error

    def _read(self) -> list[Turn]:
        try:
            return [Turn(*row) for row in json.loads(self.path.read_bytes())]
        except (FileNotFoundError, ValueError, TypeError):  # torn by a power cut
            return []

    def _write(self, turns: list[Turn]) -> None:
        draft = self.path.with_suffix(".turns-draft")
        draft.write_text(json.dumps(turns), encoding="utf-8")
        draft.replace(self.path)
