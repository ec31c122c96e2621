"""Each source's folder name, its own tables, and whether it has changed."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import count
from pathlib import Path

import rig
from rig.analysis.offline import SettingsFlags
from rig.batch.folders import digest, read_receipt
from rig.errors import RigError
from rig.recordings import ReadOptions
from rig.store import is_session
from rig.store.schema import FILE_NAME

#: A larger file is known by its size and time, so that a rerun need not read it.
_HASHED_BYTES = 64 << 20
_JOINT_REPORT = ("report.html", "figures", "tables")
#: These stand for their whole folder.
_FOLDER_FILES = ("params.py", "spike_times.npy", "structure.oebin", "info.rhd", "info.rhs")
_SPIKEGLX = re.compile(r"\.ap\.(bin|meta)$")
_BLACKROCK = re.compile(r"\.(nev|ns\d)", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """All paths are absolute, since a worker has a working directory of its own."""

    name: str
    path: Path
    options: ReadOptions
    flags: SettingsFlags

    @property
    def tables(self) -> list[Path]:
        of_options = filter(None, (self.options.stim, self.options.layout))
        return [*of_options, *_tables_in_settings(self.flags).values()]

    def fingerprint(self, out: Path) -> str:
        """Of all that the results depend on. A batch's own files in `out` are no part of it."""
        tables = self.tables
        for path in (self.path, *tables):
            if not path.exists():
                raise RigError(f"{path} does not exist")
        files = [*sorted(_files(self.path, out)), *tables]
        base = self.flags.from_file
        facts = [
            rig.__version__,
            [(path, _contents(path)) for path in files],
            _stated(self.options),
            base.model_dump() if base else None,
            self.flags.changes,
        ]
        return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()


def absolute(path: Path) -> Path:
    """A link keeps its own name, which is the one that the user knows."""
    if path.name == FILE_NAME:
        path = path.parent
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name


def source_at(path: Path, options: ReadOptions, flags: SettingsFlags) -> Source:
    """With `{folder}` and `{stem}` filled in wherever a table is named."""
    path = absolute(path)
    values = {"folder": str(path.parent), "stem": _stem(path)}

    def filled(pattern: Path) -> Path:
        text = re.sub(r"\{(folder|stem)\}", lambda found: values[found[1]], str(pattern))
        return absolute(Path(text))

    stim, layout = (each and filled(each) for each in (options.stim, options.layout))
    changes = [
        f"{key}={json.dumps(str(filled(pattern)), ensure_ascii=False)}"
        for key, pattern in _tables_in_settings(flags).items()
    ]
    flags = replace(flags, changes=(*flags.changes, *changes))
    return Source(_stem(path), path, replace(options, stim=stim, layout=layout), flags)


def folder_names(paths: Sequence[Path], out: Path) -> dict[Path, str]:
    """The stem, lengthened where it would not tell sources apart. A name once given is kept."""
    owners = {
        folder.name: Path(receipt.source)
        for folder in sorted(out.glob("*"))
        if (receipt := read_receipt(folder))
    }
    names = {path: name for name, path in owners.items()}
    # Some disks ignore case.
    taken = {name.casefold() for name in (*owners, *_JOINT_REPORT)}
    new = [path for path in paths if path not in names]
    claims = Counter(name for path in new for name in set(map(str.casefold, _spellings(path))))
    for path in new:
        unshared = [name for name in _spellings(path) if claims[name.casefold()] == 1]
        names[path] = _first_free(unshared, _stem(path), taken)
        taken.add(names[path].casefold())
    return {path: names[path] for path in paths}


def _stated(options: ReadOptions) -> dict[str, object]:
    """A new option counts only if it is given, so that earlier receipts still hold."""
    values, unset = asdict(options), asdict(ReadOptions())
    first = list(values)[: list(values).index("external_sites") + 1]
    return {name: value for name, value in values.items() if name in first or value != unset[name]}


def _tables_in_settings(flags: SettingsFlags) -> dict[str, Path]:
    modules = flags.over(None).modules
    named = {"partition_file": modules.partition_file, "trials_file": modules.trials_file}
    return {f"modules.{key}": Path(path) for key, path in named.items() if path}


def _stem(path: Path) -> str:
    return path.name if path.is_dir() else path.stem


def _spellings(path: Path) -> list[str]:
    """`spikes`, `spikes-csv`, `day1-spikes`, `rat3-day1-spikes`: shortest first."""
    stem, folders = _stem(path), path.parent.parts[1:]
    names = [stem, stem + path.name.removeprefix(stem).replace(".", "-")]
    names += ["-".join([*folders[-depth:], stem]) for depth in range(1, len(folders) + 1)]
    return [name for name in names if name and not name.startswith(".")]


def _first_free(names: list[str], stem: str, taken: set[str]) -> str:
    if stem.casefold() in taken:  # by an earlier run's source, most likely of the same kind
        names = sorted(names, key=lambda name: name.startswith(stem))
    numbered = (f"{stem.lstrip('.')}-{number}" for number in count(1))
    return next(name for each in (names, numbered) for name in each if name.casefold() not in taken)


def _files(path: Path, out: Path) -> Iterator[Path]:
    """Every file that reading the source might open."""
    if is_session(path):
        store = path / FILE_NAME if path.is_dir() else path
        log = store.with_name(f"{store.name}-wal")  # reading may leave an empty one
        yield from [store, log] if log.is_file() and log.stat().st_size else [store]
    elif path.is_dir():
        if path == out:
            raise RigError(f"{out} is the recording's own folder: choose another --out")
        for each in path.rglob("*"):
            is_hidden = any(part.startswith(".") for part in each.relative_to(path).parts)
            is_output = path in out.parents and out in each.parents
            if each.is_file() and not is_hidden and not is_output:
                yield each
    elif path.name.lower() in _FOLDER_FILES:
        yield from _files(path.parent, out)
    elif _SPIKEGLX.search(path.name):
        yield from _files(path.parent, out)
        yield from path.parent.parent.glob("*.nidq.*")
    elif _BLACKROCK.fullmatch(path.suffix):
        for each in path.parent.iterdir():
            if each.stem.lower() == path.stem.lower() and _BLACKROCK.fullmatch(each.suffix):
                yield each
    else:
        yield path


def _contents(path: Path) -> object:
    status = path.stat()
    is_hashed = path.is_file() and status.st_size <= _HASHED_BYTES
    return digest(path) if is_hashed else (status.st_size, status.st_mtime_ns)
