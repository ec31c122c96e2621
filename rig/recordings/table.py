"""A text table whose columns are taken as numbers or as labels, with no row lost unseen."""

import io
import re
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rig.errors import RigError
from rig.recordings import dialect
from rig.recordings.columns import Role
from rig.recordings.names import listing
from rig.recordings.options import DecimalMark
from rig.recordings.recording import Progress
from rig.text import read_utf8

MISSING = ["", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "#N/A"]
_NO_VALUE = re.compile(r"nan|n/?a|none|null|-?inf(inity)?|#.*", re.IGNORECASE)
_SHORT_TEXT = np.dtype("S8")
_SAMPLED_ROWS = 20_000
_AXION_FOOTER = b"\nWell Information"


class Table:
    """Find columns in the header, `load` the rows, then take `numbers` and `labels`.

    A table that may be `all_text` is found by its header alone.
    """

    def __init__(
        self, path: Path, roles: Sequence[Role], decimal: DecimalMark | None, all_text: bool = False
    ) -> None:
        self.source = str(path)
        self.notices: list[str] = []
        self._data = read_utf8(path, self.notices)
        self._dialect = dialect.sniff(self._data, roles, decimal, self.source, all_text)
        self.header = self._dialect.header
        self.width = len(self.header) or self._dialect.width
        self.title = self._dialect.title
        # Axion writes its settings beside the spikes and a plate map below them.
        self._is_axion = self.header[:1] == ["Investigator"]
        if self._is_axion:
            self._data = self._data.partition(_AXION_FOOTER)[0]
        elif title := self.title:
            self.notices.append(
                f"{path}: skipped {len(title)} line(s) above the table, from {title[0][:40]!r}"
            )
        self._frame = pd.DataFrame()

    def find(self, role: Role, chosen: str | None = None) -> int | None:
        """The column for a role, or the one that the user chose by name or number."""
        if chosen is not None:
            names = [name.casefold() for name in self.header]
            is_numbered = all(name.isdecimal() for name in names if name)
            if chosen.casefold() in names and not is_numbered:
                return names.index(chosen.casefold())
            if chosen.isdecimal() and 1 <= int(chosen) <= self.width:
                return int(chosen) - 1
            raise RigError(f"{self.source} has no column {chosen!r}: {self.columns_found()}")
        ranks = [(role.rank(name), column) for column, name in enumerate(self.header)]
        ranked = sorted((rank, column) for rank, column in ranks if rank is not None)
        if len(ranked) > 1 and self.name(ranked[0][1]) == self.name(ranked[1][1]):
            raise RigError(f"{self.source} has two columns {self.name(ranked[0][1])!r}: rename one")
        return ranked[0][1] if ranked else None

    def name(self, column: int) -> str:
        return self.header[column] if column < len(self.header) else f"column {column + 1}"

    def columns_found(self) -> str:
        if self.header:
            return f"its columns are {listing(self.header)}"
        return f"it has {self.width} column(s) and no header"

    def load(self, labels: Collection[int] = (), progress: Progress | None = None) -> None:
        """Parse every row. The `labels` columns stay text, so that `007` is not 7."""
        columns = range(self._dialect.width)
        absent = {column: [""] if column in labels else MISSING for column in columns}
        # Asked for categories, pandas would make them numbers. As bytes, short ones are as quick.
        for kind in (_SHORT_TEXT, object):
            frame = self._parse(progress, dtype=dict.fromkeys(labels, kind), na_values=absent)
            found = {column: _categories(frame[column].to_numpy(), kind) for column in labels}
            if all(each is not None for each in found.values()):
                break
        for column, categories in found.items():
            frame[column] = categories
        self._frame = frame
        for column in range(self.width, self._dialect.width):
            if (extra := _filled(self._frame[column])).any():
                raise self._too_many_cells(self._line(int(extra.argmax())))

    def few_valued(self, column: int, most: int) -> NDArray | None:
        """The column's cells, if all are filled from at most this many texts or whole numbers."""
        cells = self._frame[column]
        sample = cells.iloc[:: len(cells) // _SAMPLED_ROWS + 1]
        if sample.dtype.kind == "f" or not 1 < sample.nunique() <= min(most, len(cells) / 10):
            return None
        return cells.to_numpy() if _filled(sample).all() else None

    def keep_rows_with(self, columns: Collection[int]) -> None:
        """Leave out the rows that are empty in all these columns."""
        empty = self._frame.index
        for column in columns:
            cells = self._frame[column]
            empty = empty[~_filled(cells if len(empty) == len(cells) else cells.loc[empty])]
        if not len(empty):
            return
        others = self._frame.loc[empty].apply(_filled).any(axis=1)
        if others.any() and not self._is_axion:
            self.notices.append(
                f"{self.source}: skipped {others.sum():,} row(s) with no "
                f"{listing(map(self.name, columns))}, the first in line "
                f"{others.idxmax() + self._dialect.skipped_lines + 1:,}"
            )
        self._frame = self._frame.drop(empty)

    def keep_numbered_rows(self, column: int) -> None:
        """Where ids are numbers, NaN or a spreadsheet's error is no channel's id."""
        cells = self._frame[column]
        odd = [
            t for t in cells.cat.categories if t.strip() and not dialect.NUMBER.fullmatch(t.strip())
        ]
        if (
            not odd
            or len(odd) == len(cells.cat.categories)
            or not all(_NO_VALUE.fullmatch(t.strip()) for t in odd)
        ):
            return
        lacking = cells.isin(odd)
        self.notices.append(
            f"{self.source}: skipped {lacking.sum():,} row(s) whose {self.name(column)} is "
            f"{listing(odd)}, the first in line {self._line(int(lacking.argmax())):,}"
        )
        self._frame = self._frame[~lacking]

    def __len__(self) -> int:
        return len(self._frame)

    def numbers(self, column: int, *, required: bool = True) -> NDArray:
        """The column's values: NaN in empty cells, unless these are refused."""
        cells = self._frame[column]
        values = cells.to_numpy() if cells.dtype.kind in "iuf" else self._spelled_numbers(column)
        if values.dtype.kind == "f":
            wrong = ~np.isfinite(values) if required else np.isinf(values)
            if wrong.any():
                row = int(wrong.argmax())
                raise self.error(
                    row, column, "is infinite" if np.isinf(values[row]) else "is missing"
                )
        return values

    def has_numbers(self, column: int) -> bool:
        cells = self._frame[column].dropna()
        if cells.dtype.kind in "iuf":
            return len(cells) > 0
        return any(dialect.NUMBER.fullmatch(str(cell).strip()) for cell in cells)

    def labels(self, column: int, *, required: bool = True) -> tuple[list[str], NDArray]:
        """The column's distinct texts, and each row's index into them. Empty cells are ''."""
        cells = self._frame[column].cat
        codes = cells.codes.to_numpy()
        # The last text stands for code -1, which pandas gives to an empty cell.
        texts = np.array([str(text).strip() for text in cells.categories] + [""], dtype=object)
        used = np.zeros(len(texts), dtype=bool)
        used[codes] = True
        index = np.zeros(len(texts), dtype=np.int32)
        names, index[used] = np.unique(texts[used], return_inverse=True)
        if required and "" in names[:1]:
            raise self.error(int((index[codes] == 0).argmax()), column, "is missing")
        return names.tolist(), index[codes]

    def texts(self, column: int, *, required: bool = True) -> list[str]:
        names, index = self.labels(column, required=required)
        return [names[each] for each in index]

    @property
    def ends_abruptly(self) -> bool:
        return not self._data.endswith(b"\n")

    def error(self, row: int, column: int, problem: str) -> RigError:
        line = self._line(row)
        cut = line == self._data.count(b"\n") + 1
        advice = "the file may be truncated: remove that line" if cut else "correct or remove it"
        name = self.name(column) or f"column {column + 1}"
        return RigError(f"{self.source}, line {line:,}: {name} {problem}; {advice}")

    def _line(self, row: int) -> int:
        return int(self._frame.index[row]) + self._dialect.skipped_lines + 1

    def _too_many_cells(self, line: int) -> RigError:
        return RigError(
            f"{self.source}, line {line:,} has more cells than the table's {self.width} columns: "
            "correct it, or separate cells by semicolons if numbers have decimal commas"
        )

    def _spelled_numbers(self, column: int) -> NDArray:
        """The slow way, for padding, typographic minus signs and grouped thousands."""
        raw = self._parse(None, dtype=str, na_filter=False)[column].loc[self._frame.index]
        cells = raw.fillna("").str.strip().str.replace("−", "-")
        mark, group = (",", ".") if self._dialect.decimal == "comma" else (".", ",")
        gap = f"[{group}' \u00a0\u202f]"
        grouped = cells.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({gap}\d{{3}})+([{mark}]\d*)?")
        cells = cells.mask(grouped, cells.str.replace(gap, "", regex=True))
        other_mark = cells.str.contains(group, regex=False)
        values = pd.to_numeric(cells.str.replace(mark, "."), errors="coerce")
        wrong = (values.isna() & ~cells.isin(MISSING)) | other_mark
        if wrong.any():
            row = int(wrong.argmax())
            hint = f" with a decimal {self._dialect.decimal} (see --decimal)"
            problem = f"is {raw.iloc[row][:40]!r}, which is not a number"
            raise self.error(row, column, problem + (hint if other_mark.iloc[row] else ""))
        return values.to_numpy(dtype=float)

    def _rows_stream(self, progress: Progress | None) -> io.BytesIO:
        stream = _Metered(self._data, progress)
        for _ in range(self._dialect.skipped_lines):
            stream.readline()
        return stream

    def _parse(self, progress: Progress | None, **how: Any) -> pd.DataFrame:
        form, stream = self._dialect, self._rows_stream(progress)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                return pd.read_csv(
                    stream,
                    sep=r"\s+" if form.delimiter == dialect.SPACES else form.delimiter,
                    decimal="," if form.decimal == "comma" else ".",
                    header=None,
                    names=range(form.width),
                    keep_default_na=False,
                    skip_blank_lines=False,  # so that a row's index gives its line
                    skipinitialspace=True,
                    **how,
                )
        except pd.errors.ParserError as error:
            if line := re.search(r"fields in line (\d+)", str(error)):
                raise self._too_many_cells(int(line[1]) + form.skipped_lines) from error
            raise RigError(
                f"{self.source} is truncated or has a quotation mark that is never closed"
            ) from error


class _Metered(io.BytesIO):
    """Reports how far the parser has read."""

    def __init__(self, data: bytes, progress: Progress | None) -> None:
        super().__init__(data)
        self._progress, self._size = progress, len(data)

    def read(self, size: int | None = -1, /) -> bytes:
        piece = super().read(size)
        if self._progress:
            self._progress(self.tell(), self._size)
        return piece

    read1 = read  # which of the two pandas calls depends on its version


def _categories(cells: NDArray, kind: object) -> pd.Categorical | None:
    """None if a text may have been cut to fit."""
    if kind is object:
        codes, texts = pd.factorize(cells)
        return pd.Categorical.from_codes(codes, texts, validate=False)
    codes, words = pd.factorize(np.ascontiguousarray(cells, _SHORT_TEXT).view(np.uint64))
    packed = words.view(_SHORT_TEXT).tolist()
    if any(len(each) == _SHORT_TEXT.itemsize for each in packed):
        return None
    return pd.Categorical.from_codes(codes, [each.decode() for each in packed], validate=False)


def _filled(cells: pd.Series) -> NDArray[np.bool_]:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        has_text = [bool(str(text).strip()) for text in cells.cat.categories]
        return np.array([*has_text, False])[cells.cat.codes.to_numpy()]
    if cells.dtype.kind in "iufb":
        return cells.notna().to_numpy()
    return (cells.notna() & (cells.astype(str).str.strip() != "")).to_numpy()
