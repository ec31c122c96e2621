"""The user's table of measures, with a row for each session."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from rig.errors import RigError
from rig.file_names import by_name
from rig.recordings.columns import Role
from rig.recordings.names import listing, match
from rig.recordings.options import DecimalMark
from rig.recordings.table import Table

MAX_MEASURES = 100
_NOUNS = ("session", "recording", "source", "file", "folder")
_SESSION = Role("session", (*(a + b for a in _NOUNS for b in ("", "name", "id")), "name"))
#: These can look like numbers: `01.03.2024`, or a spreadsheet's count of days.
_REMARK = Role("remark", ("date", "note", "notes", "comment", "comments"))


@dataclass(frozen=True)
class Measures:
    path: Path
    #: As the table spells them.
    sessions: list[str]
    #: Heading -> a value for each of `sessions`, NaN where the cell is empty.
    columns: dict[str, NDArray[np.float64]]
    notices: list[str]

    def rows_of(self, names: Sequence[str]) -> dict[str, int]:
        """Session -> its row, which may give its name or that of its file."""
        stems = [PureWindowsPath(cell).stem for cell in self.sessions]  # either kind of slash
        by_name, by_stem = match(self.sessions, names), match(stems, names)
        rows: dict[str, int] = {}
        for row, (cell, stem) in enumerate(zip(self.sessions, stems, strict=True)):
            # `day1.5` is no file of `day1`.
            is_file = not PureWindowsPath(cell).suffix[1:].isdecimal()
            name = by_name.get(cell) or (by_stem.get(stem) if is_file else None)
            if name and rows.setdefault(name, row) != row:
                raise RigError(f"{self.path} has two rows for {name}: keep one")
        return rows

    def require_any(self, names: Sequence[str]) -> None:
        if not self.rows_of(names):
            raise RigError(
                f"{self.path} names none of the sessions: it has {listing(self.sessions)}, "
                f"and they are called {listing(dict.fromkeys(names))}"
            )


def read_measures(path: Path, decimal: DecimalMark | None = None) -> Measures:
    table = Table(path, [_SESSION], decimal)
    session = table.find(_SESSION)
    if session is None:
        raise RigError(
            f"{path} needs a column called session, and one for each measure, "
            f"but {table.columns_found()}"
        )
    if table.width > MAX_MEASURES + 1:
        raise RigError(f"{path} has {table.width - 1} measures: keep at most {MAX_MEASURES}")
    table.load([session])
    table.keep_rows_with([session])
    others = [
        column
        for column, name in enumerate(table.header)
        # A column with no heading is a row number, as pandas and R write.
        if name and column != session and _REMARK.rank(name) is None
    ]
    numeric = [column for column in others if table.has_numbers(column)]
    if not numeric:
        raise RigError(f"{path} has no column of numbers: {table.columns_found()}")
    sessions = table.texts(session)
    for what, names in (("rows for", sessions), ("columns", list(map(table.name, numeric)))):
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise RigError(f"{path} has two {what} {listing(repeated)}: keep one")
    if wordy := [table.name(column) for column in others if column not in numeric]:
        table.notices.append(f"Columns left out for holding no plain numbers: {listing(wordy)}")
    columns = {
        table.name(column): table.numbers(column, required=False).astype(float)
        for column in numeric
    }
    return Measures(path, sessions, columns, [by_name(each, [path]) for each in table.notices])
