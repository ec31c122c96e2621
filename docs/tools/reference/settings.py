"""Every key of the settings files, from the models that validate them."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from docs.tools.reference.source import field_comments, own_docstring, paragraphs, table
from protocols.catalog import PROTOCOLS
from rig.config.rig_file import RigSettings
from rig.export.details import Details

#: The program fills these in, and a user's file has no need of them.
_INTERNAL = {"recording", "search.taken"}
#: The key that says which of a section's forms it has.
_FORM_KEYS = ("system", "kind")
_KINDS = {bool: "true or false", int: "whole number", float: "number", str: "text"}


@dataclass
class Section:
    name: str
    model: type[BaseModel]
    #: The protocols that have it, if only some do.
    protocols: list[str] = field(default_factory=list)

    @property
    def form(self) -> str:
        """Such as `system = "intan"`, where a section has several forms."""
        for key in _FORM_KEYS:
            found = self.model.model_fields.get(key)
            if found and len(values := get_args(found.annotation)) == 1:
                return f'{key} = "{values[0]}"'
        return ""

    @property
    def keys(self) -> dict[str, FieldInfo]:
        return {
            key: found
            for key, found in self.model.model_fields.items()
            if not self.form.startswith(f"{key} =")
            and self.path(key) not in _INTERNAL
            and (key in field_comments(self.model) or not _models(found.annotation))
        }

    def path(self, key: str) -> str:
        return f"{self.name}.{key}".lstrip(".")


def protocol_file() -> str:
    return paragraphs(map(_written, protocol_sections()))


def rig_file() -> str:
    return paragraphs(map(_written, sections(RigSettings)))


def nwb_details() -> str:
    return paragraphs(map(_written, sections(Details)))


def protocol_sections() -> list[Section]:
    found: dict[tuple[str, str], Section] = {}
    for name, protocol in PROTOCOLS.items():
        for section in sections(protocol.settings_type):
            found.setdefault((section.name, section.form), section).protocols.append(name)
    for section in found.values():
        if len(section.protocols) == len(PROTOCOLS):
            section.protocols = []
    return list(found.values())


def sections(model: type[BaseModel], name: str = "") -> Iterator[Section]:
    yield (section := Section(name, model))
    for key, found in model.model_fields.items():
        if section.path(key) not in _INTERNAL:
            for inner in _models(found.annotation):
                yield from sections(inner, section.path(key))


def _models(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for inner in get_args(annotation) for model in _models(inner)]


def _written(section: Section) -> str:
    title = f"`[{section.name}]`" if section.name else "At the top of the file"
    comments = field_comments(section.model)
    rows = [
        (
            f"`{key}`",
            _default(found),
            _takes(found.annotation, found.metadata),
            comments.get(key, ""),
        )
        for key, found in section.keys.items()
    ]
    only = ", ".join(f"`{name}`" for name in section.protocols)
    return paragraphs(
        [
            f"### {title} with `{section.form}`" if section.form else f"### {title}",
            own_docstring(section.model) if section.name else "",
            only and f"It belongs to {only}.",
            table(("Key", "Default", "Takes", "Meaning"), rows),
        ]
    )


def _default(found: FieldInfo) -> str:
    if found.is_required():
        return "required"
    value = found.get_default(call_default_factory=True)
    if value is None or isinstance(value, BaseModel):
        return "unset"
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def _takes(annotation: Any, constraints: list[Any]) -> str:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        inner = [c for extra in arguments[1:] for c in getattr(extra, "metadata", [])]
        return _takes(arguments[0], [*inner, *constraints])
    if origin in (Union, UnionType):
        forms = [_takes(each, constraints) for each in arguments if each is not NoneType]
        return " or ".join(dict.fromkeys(forms))
    if origin is Literal:
        return ", ".join(f"`{json.dumps(value)}`" for value in arguments)
    if origin is dict and get_origin(arguments[0]) is Literal:
        return f"table with any of {_takes(arguments[0], [])}"
    if origin in (list, tuple):
        return (
            f"list of {_takes(arguments[0], [])}" if get_origin(arguments[0]) is Literal else "list"
        )
    return _KINDS.get(annotation, "table") + _bounds(constraints)


def _bounds(constraints: list[Any]) -> str:
    words = {"gt": "above", "ge": "from", "lt": "below", "le": "up to"}
    # A later bound on the same side is the tighter one. The largest only keep sums finite.
    sides = {
        bound[0]: f", {word} {getattr(each, bound):,g}"
        for each in constraints
        for bound, word in words.items()
        if getattr(each, bound, 1e12) < 1e12
    }
    return sides.get("g", "") + sides.get("l", "")
