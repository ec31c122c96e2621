"""Tables as CSV in which a spreadsheet finds nothing to run."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from rig.report.content import Row
from rig.report.wording import printable

# Where the list separator is a semicolon or a tab, a cell may also begin inside one of ours.
_FORMULA_START = re.compile(r"""(^|[;\t\n])(?=[\s"]*[-+=@\uff0d\uff0b\uff1d\uff20])""")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def csv_bytes(rows: Sequence[Row]) -> bytes:
    """The rows, which all have the same keys. What is undefined is an empty cell."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(_cell(key) for key, _ in _flattened(rows[0]))
    writer.writerows([_cell(value) for _, value in _flattened(row)] for row in rows)
    written = buffer.getvalue()
    # Excel needs the byte-order mark to read UTF-8, and scripts are better off without it.
    return written.encode("ascii" if written.isascii() else "utf-8-sig")


def _flattened(row: Row) -> Iterator[tuple[str, object]]:
    for key, value in row.items():
        if isinstance(value, tuple):
            yield from zip((f"{key}_low", f"{key}_high"), value, strict=True)
        else:
            yield key, value


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.12g}" if math.isfinite(value) else ""
    if value is None:
        return ""
    words = printable(str(value))
    return words if _NEGATIVE_NUMBER.fullmatch(words) else _FORMULA_START.sub(r"\1'", words)
