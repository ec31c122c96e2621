"""Where running daemons leave their address and secret, readable by this account only."""

import json
import os
import secrets
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from rig.errors import RigError
from rig.home import home


@dataclass(frozen=True)
class Listing:
    address: str
    secret: str
    session: str
    #: Whether it can stimulate something that is not simulated.
    is_real: bool


class Entry:
    """One daemon's listing. A lock tells a live one from what a killed daemon left behind."""

    def __init__(self) -> None:
        folder = _folder()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            folder.chmod(0o700)
            self._path = folder / f"{secrets.token_hex(8)}.json"
            self._lock = FileLock(self._path.with_suffix(".lock"), mode=0o600)
            self._lock.acquire()
        except OSError as error:
            raise RigError(
                f"cannot keep the operator's secret in {folder}: {error.strerror}; "
                "set FCF_RIG_HOME to a folder of your own"
            ) from error

    def publish(self, listing: Listing) -> None:
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            json.dump(asdict(listing), file)

    def withdraw(self) -> None:
        self._lock.release()
        _remove(self._path)


def running() -> list[Listing]:
    listings = []
    for path in sorted(_folder().glob("*.json")):
        try:
            with FileLock(path.with_suffix(".lock"), timeout=0, mode=0o600):
                pass
        except Timeout:
            with suppress(OSError, ValueError):  # it is starting or ending just now
                listings.append(Listing(**json.loads(path.read_text(encoding="utf-8"))))
        else:
            _remove(path)
    return listings


def _remove(path: Path) -> None:
    for file in (path, path.with_suffix(".lock")):
        with suppress(OSError):
            file.unlink()


def _folder() -> Path:
    return home() / "running"
