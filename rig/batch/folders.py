"""Output folders, each with a receipt for the files that a batch put there.

Results are written to a draft folder and then moved in by one process, so a worker that dies
leaves nothing half written. A file is replaced or removed only if the receipt vouches for it.
"""

import hashlib
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from rig.errors import RigError
from rig.outputs import replacing
from rig.store import is_session

RECEIPT = ".batch.json"
_RESULTS = ("summary.json", "flow.npz", "effects.npz", "report.html")


class Receipt(BaseModel):
    format: Literal[1] = 1
    #: The recording's absolute path; empty for the joint report.
    source: str = ""
    #: Of everything that the results depend on; None while files are being moved in.
    fingerprint: str | None = None
    #: Relative path -> digest. While a file is being replaced, it may have either of two.
    files: dict[str, list[str]] = {}


def read_receipt(folder: Path) -> Receipt | None:
    try:
        receipt = Receipt.model_validate_json((folder / RECEIPT).read_bytes())
    except (OSError, ValidationError):
        return None
    leads_outside = any(Path(name).anchor or ".." in Path(name).parts for name in receipt.files)
    return None if leads_outside else receipt


def finished(folder: Path) -> Receipt | None:
    """The folder's receipt, if all its files are there and its numbers are as written."""
    receipt = read_receipt(folder)
    if receipt is None or receipt.fingerprint is None:
        return None
    for name, digests in receipt.files.items():
        path = folder / name
        if not path.is_file() or (path.suffix in (".json", ".npz") and digest(path) not in digests):
            return None
    return receipt


def require_own(folder: Path, names: tuple[str, ...] = _RESULTS) -> Receipt:
    """Refuse a folder in which writing these files would cost the user one of theirs."""
    if folder.exists() and not folder.is_dir():
        raise RigError(f"{folder} is a file: move it, or choose another --out")
    if is_session(folder):
        raise RigError(f"{folder} already holds a session: choose another --out")
    receipt = read_receipt(folder) or Receipt()
    for name in dict.fromkeys([*names, *receipt.files]):
        path = folder / name
        if path.exists() and not (path.is_file() and digest(path) in receipt.files.get(name, [])):
            why = "has been edited" if name in receipt.files else "was not written by a batch"
            raise RigError(
                f"{path} {why}, and will not be overwritten: move it, or choose another --out"
            )
    return receipt


def publish(draft: Path, folder: Path, source: str = "", fingerprint: str = "") -> None:
    """Move a draft's files in. After an interruption at any point, a rerun mends the folder."""
    paths = [path for path in draft.rglob("*") if path.is_file()]
    paths.sort(key=lambda path: (path.name == "summary.json", path))  # it marks the rest as whole
    new = {path.relative_to(draft).as_posix(): [digest(path)] for path in paths}
    if not new:
        raise RigError(f"the worker's files did not appear in {draft}: all must share that folder")
    old = require_own(folder, tuple(new)).files
    folder.mkdir(exist_ok=True)
    either = {name: old.get(name, []) + new.get(name, []) for name in old | new}
    _write_receipt(Receipt(source=source, files=either), folder)
    for name in old:
        (folder / name).unlink(missing_ok=True)
    for name in new:
        (folder / name).parent.mkdir(exist_ok=True)
        (draft / name).replace(folder / name)
    _write_receipt(Receipt(source=source, fingerprint=fingerprint, files=new), folder)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_receipt(receipt: Receipt, folder: Path) -> None:
    with replacing(folder / RECEIPT) as file:
        file.write(receipt.model_dump_json(indent=2).encode())
