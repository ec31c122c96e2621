"""Work out how a text table was saved: its delimiter, its header, its decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from rig.errors import RigError
from rig.recordings.columns import MICROMETRES, TIME_UNITS, Role, words
from rig.recordings.options import DecimalMark

SPACES = " "
NO_DELIMITER = "\x1f"
NUMBER = re.compile(r"[-+−]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?")

_HEAD_LINES = 400
_KNOWN_UNITS = {*TIME_UNITS, *MICROMETRES}
_OTHER_UNIT = re.compile(
    r"|[umk]?(v|a|w|hz)|id|no|na|au|none|index|number|name|label|counts?|spikes"
)
_COMMA_NUMBER = re.compile(r"[-+−]?[\d. \u00a0\u202f]*,\d+([eE][-+]?\d+)?")
_COMMA_GROUPS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_POINT_NUMBER = re.compile(r"[-+−]?[\d,]*\.\d+([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Dialect:
    """`header` is empty if there is none. The data begin after `skipped_lines`."""

    delimiter: str
    header: list[str]
    width: int
    skipped_lines: int
    title: list[str]
    decimal: DecimalMark


def sniff(
    data: bytes, roles: Sequence[Role], decimal: DecimalMark | None, source: str, all_text: bool
) -> Dialect:
    lines = _head(data)
    delimiters = ["\t", ";", ",", "|", SPACES, NO_DELIMITER]
    found = _known_header(lines, delimiters, roles, all_text)
    if found:
        delimiter, header_line = found
        rows = [_cells(line, delimiter) for line in lines]
        top, start, header = header_line, header_line + 1, rows[header_line]
    else:
        delimiter = _delimiter(lines, delimiters, decimal)
        rows = [_cells(line, delimiter) for line in lines]
        top, start, header = _unknown_header(rows, source)
    if header and not all_text and start < len(rows) and _is_units(rows[start], rows[start + 1 :]):
        units = [*rows[start], *[""] * len(header)]
        header = [_with_unit(*pair) for pair in zip(header, units, strict=False)]
        start += 1
    while header and not header[-1]:
        header.pop()
    if header and header[0] == "#" and delimiter == SPACES:
        header.pop(0)
    return Dialect(
        delimiter=delimiter,
        header=header,
        width=max([len(header), *map(len, rows[start:])]),
        skipped_lines=start,
        title=[line for line, row in zip(lines[:top], rows, strict=False) if any(row)],
        decimal=decimal or _decimal_mark(rows[start:], delimiter, source),
    )


def _head(data: bytes) -> list[str]:
    end = 0
    for _ in range(_HEAD_LINES):
        end = data.find(b"\n", end) + 1
        if not end:
            end = len(data)
            break
    return data[:end].decode("utf-8").split("\n")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell too long to belong to a table
        return []
    return [cell.strip() for cell in cells]


def _known_header(
    lines: list[str], delimiters: list[str], roles: Sequence[Role], all_text: bool
) -> tuple[str, int] | None:
    """The first line that names the most roles, under a delimiter that the rows below share."""
    best, best_score = None, 0
    filled = [(number, line) for number, line in enumerate(lines) if line.strip("\t;,| ")]
    for place, (number, line) in enumerate(filled):
        if not any(map(str.isalpha, line)):
            continue
        for delimiter in delimiters:
            cells = _cells(line, delimiter)
            if len(cells) < 2 and delimiter != NO_DELIMITER:
                continue
            if not cells or NUMBER.fullmatch(cells[0]):  # data, such as `5.5,sham`
                continue
            score = sum(any(role.rank(cell) is not None for cell in cells) for role in roles)
            if score <= best_score:
                continue
            below = [_cells(text, delimiter) for _, text in filled[place + 1 : place + 4]]
            # A title is words between spaces too, so there the widths must agree.
            width = len(cells) - (cells[0] == "#")
            if delimiter == SPACES and not any(len(row) == width for row in below):
                continue
            if (
                all_text
                or not below
                or any(NUMBER.fullmatch(cell) for row in below for cell in row)
            ):
                best, best_score = (delimiter, number), score
    return best


def _delimiter(lines: list[str], delimiters: list[str], decimal: DecimalMark | None) -> str:
    body = [line.strip(" ") for line in lines if re.search(r"\d", line)]
    for delimiter in delimiters:
        if delimiter == "," and decimal == "comma" and not any('"' in line for line in body):
            continue
        if sum(delimiter in line for line in body) > len(body) / 2:
            return delimiter
    return NO_DELIMITER


def _unknown_header(rows: list[list[str]], source: str) -> tuple[int, int, list[str]]:
    """Where the table begins, where its data begin, and its header if it has one."""
    numbers = [sum(bool(NUMBER.fullmatch(cell)) for cell in row) for row in rows]
    numeric = [index for index, count in enumerate(numbers) if count]
    if not numeric:
        raise RigError(
            f"{source} is not a table of numbers: see docs/reference/formats.md for the forms"
        )
    width = Counter(len(rows[index]) for index in numeric).most_common(1)[0][0]
    start = next(
        index for index in numeric if len(rows[index]) >= width or rows[index][0][:1].isdigit()
    )
    first = list(rows[start])
    while len(first) > 2 and not first[-1]:
        first.pop()
    # pandas heads its index with nothing, and each other column with its number.
    if len(first) > 1 and not first[0] and all(first[1:]) and len(set(first)) == len(first):
        below = [row for row in rows[start + 1 :] if any(row)]
        if below and all(row[0] for row in below):
            return start, start + 1, first
    above = [index for index in range(start) if any(rows[index])]
    if len(above) > 1 and above[-1] - above[-2] == 1 and _is_units(rows[above[-1]], rows[start:]):
        above.pop()
    if above and sum(map(bool, rows[above[-1]])) >= max(
        sum(map(bool, rows[start])) - 1, min(width, 2)
    ):
        return above[-1], above[-1] + 1, rows[above[-1]]
    return start, start, []


def _is_units(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row states units, as in `[ms]`, `s` or `(µV)`, or has only dashes for them."""
    cells = ["".join(words(cell)) for cell in row]
    if any(row) and not any(cells):
        return True
    if any(NUMBER.fullmatch(cell) for cell in row) or not _KNOWN_UNITS & set(cells):
        return False
    # Above a column of text, such as remarks, there may be anything.
    data = next(filter(any, below), [])
    cells = [
        "" if value and not NUMBER.fullmatch(value) else cell
        for cell, value in zip(cells, [*data, *[""] * len(row)], strict=False)
    ]
    return all(
        cell in _KNOWN_UNITS or _OTHER_UNIT.fullmatch(cell) or text[0] in "[("
        for cell, text in zip(cells, row, strict=True)
    )


def _with_unit(name: str, unit: str) -> str:
    """Only a unit that could be needed is added, so that other columns keep their names."""
    word = "".join(words(unit))
    return f"{name} [{word}]" if word in _KNOWN_UNITS and words(name)[-1:] != [word] else name


def _decimal_mark(rows: list[list[str]], delimiter: str, source: str) -> DecimalMark:
    cells = [cell for row in rows for cell in row]
    commas = [cell for cell in cells if _COMMA_NUMBER.fullmatch(cell)]
    if not commas:
        return "point"
    if delimiter == ";" or not all(map(_COMMA_GROUPS.fullmatch, commas)):
        return "comma"
    if any(map(_POINT_NUMBER.fullmatch, cells)):
        return "point"
    raise RigError(
        f"{source}: the comma in {commas[0]} could mark decimals or thousands: "
        "give --decimal comma or --decimal point"
    )
