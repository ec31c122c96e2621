"""A TOML file as validated settings, or one line that says what is wrong with it."""

import copy
import difflib
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from rig.errors import RigError
from rig.text import read_text
from rig.validation import explain

M = TypeVar("M", bound=BaseModel)
MAX_FILE_BYTES = 2**20
_MOST_ODD_SPACES = 1000


def read_toml(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > MAX_FILE_BYTES:
        raise RigError(f"{path} is over {MAX_FILE_BYTES:,} bytes, so it is no settings file")
    text = read_text(path)
    try:
        return _parsed(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise RigError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from error


def validate(model: type[M], fields: dict[str, Any], source: object) -> M:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise RigError(f"{source}: {explain(error)}{_suggestion(model, error)}") from error


def changed(fields: dict[str, Any], changes: Iterable[str]) -> dict[str, Any]:
    """A copy with each `section.key=value` applied. A value that is not TOML is taken as text."""
    fields = copy.deepcopy(fields)
    for change in changes:
        path, equals, text = change.partition("=")
        *sections, key = path.strip().split(".")
        table = fields
        for section in sections:
            if isinstance(table, dict) and table.get(section) is None:
                table[section] = {}
            table = table[section] if isinstance(table, dict) else table
        if not (equals and key and isinstance(table, dict)):
            raise RigError(f"--set {change} is not of the form section.key=value")
        try:
            table[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            table[key] = text.strip()
    return fields


def _parsed(text: str) -> dict[str, Any]:
    """Text pasted from a page has no-break and invisible spaces. Those in strings are kept."""
    for _ in range(_MOST_ODD_SPACES):
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+), column (\d+)", str(error))
            if not place:
                raise
            lines, row, column = text.split("\n"), int(place[1]) - 1, int(place[2]) - 1
            odd = lines[row][column : column + 1]
            if odd.isascii() or (kind := unicodedata.category(odd)) not in ("Zs", "Cf"):
                raise
            lines[row] = lines[row][:column] + " " * (kind == "Zs") + lines[row][column + 1 :]
            text = "\n".join(lines)
    return tomllib.loads(text)


def _suggestion(model: type[BaseModel], error: ValidationError) -> str:
    schema = model.model_json_schema()
    sections = [schema, *schema.get("$defs", {}).values()]
    known = {key for section in sections for key in section.get("properties", ())}
    for problem in error.errors():
        key = str(problem["loc"][-1]) if problem["type"] == "extra_forbidden" else None
        if key in known:
            return f" ({key} belongs in another section)"
        if key and (close := difflib.get_close_matches(key.lower(), known, n=1)):
            return f" (did you mean {close[0]}?)"
    return ""


def _hint(text: str, message: str) -> str:
    if "“" in text or "”" in text:
        return '; use straight quotes (")'
    if "\\" in text and ("escape" in message.lower() or "hex" in message or "\\" in message):
        return "; put a Windows path in single quotes"
    if "Expected newline" in message:
        return "; write numbers with a decimal point and no unit"
    return ""
