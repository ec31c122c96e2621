"""Finding and opening the binary files of a recording, with errors that name the cause."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError

MAX_ARRAY_BYTES = 4 * 2**30
_SEARCH_DEPTH = 4


def child(folder: Path, *names: str) -> Path | None:
    """The first of these files that is in the folder, in any letter case."""
    present = {path.name.lower(): path for path in folder.iterdir()} if folder.is_dir() else {}
    return next((present[name.lower()] for name in names if name.lower() in present), None)


def below(folder: Path, name: str) -> list[Path]:
    """Files of this name a few levels down, so that a whole disk is never searched."""
    return sorted(
        path for depth in range(_SEARCH_DEPTH + 1) for path in folder.glob("*/" * depth + name)
    )


def check_magic(path: Path, what: str, *magics: bytes) -> None:
    with path.open("rb") as file:
        start = file.read(max(map(len, magics)))
    if not start:
        raise RigError(f"{path} is empty")
    if start.startswith(b"version "):
        raise RigError(f"{path} is a Git LFS pointer, not the data: run git lfs pull")
    if not start.startswith(magics):
        raise RigError(f"{path} is not {what}: it begins with {start!r}")


@contextmanager
def parsing(path: Path, what: str) -> Iterator[None]:
    """Format libraries fail on a damaged file with any exception at all."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (RigError, MemoryError, PermissionError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise RigError(f"{path} is a truncated or damaged {what} ({detail})") from error


def load_npy(path: Path) -> NDArray:
    """Mapped, so that a header which promises more than the file holds allocates nothing."""
    check_magic(path, "a NumPy file", b"\x93NUMPY")
    with parsing(path, "NumPy file"):
        try:
            return np.load(path, mmap_mode="r", allow_pickle=False)
        except ValueError as error:
            if "Python objects" in str(error):
                raise pickled(str(path)) from error
            raise


def load_vector(folder: Path, *names: str) -> NDArray:
    """The first of these files that exists: numbers, saved as `(N,)`, `(N, 1)` or `(1, N)`."""
    path = child(folder, *names)
    if path is None:
        raise RigError(f"{folder} lacks {' or '.join(names)}")
    values = load_npy(path)
    if values.dtype.kind not in "iuf" or sum(length > 1 for length in values.shape) > 1:
        raise RigError(f"{path} should be a list of numbers, not {values.dtype} {values.shape}")
    check_size(values.nbytes, str(path))
    return np.array(values).ravel()


def check_size(size_bytes: int, source: str) -> None:
    if size_bytes > MAX_ARRAY_BYTES:
        raise RigError(
            f"{source} takes {size_bytes:,} bytes, over the limit of {MAX_ARRAY_BYTES >> 30} GiB: "
            "split it, or save the spike times in a file of their own"
        )


def whole(dataset: Any) -> NDArray:
    """All of an HDF5 dataset."""
    check_size(dataset.size * dataset.dtype.itemsize, f"{dataset.file.filename}: {dataset.name}")
    return dataset[()]


def check_lengths(folder: Path, *vectors: NDArray) -> None:
    if len({len(vector) for vector in vectors}) > 1:
        lengths = " and ".join(f"{len(vector):,}" for vector in vectors)
        raise RigError(f"the files in {folder} hold {lengths} entries: one is truncated or stale")


def pickled(source: str) -> RigError:
    return RigError(
        f"{source} holds pickled Python objects, which could run code and are never loaded: "
        "save plain arrays with numpy.savez(file, time_s=..., channel=...)"
    )
