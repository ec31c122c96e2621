"""The signature and docstring of each name that `reference/python.md` declares public."""

import dataclasses
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from enum import Enum
from pathlib import Path
from typing import Any

from docs.tools.reference.source import field_comments, lineage, own_docstring, paragraphs

_PAGE = Path(__file__).parents[2] / "reference" / "python.md"


def declared() -> dict[str, list[str]]:
    """Each module's public names. The list is written by hand, since it is a promise."""
    rows = re.findall(r"^\| `([\w.]+)` \|(.*)", _PAGE.read_text("utf-8"), re.MULTILINE)
    return {module: re.findall(r"`(\w+)`", names) for module, names in rows}


def declared_methods(class_name: str) -> list[str]:
    """Those that the list gives in brackets after a class whose other methods are not public."""
    found = re.search(rf"`{class_name}` \((.*?)\)", _PAGE.read_text("utf-8"))
    return re.findall(r"`\.(\w+)`", found[1]) if found else []


def python_names() -> str:
    return paragraphs(_modules())


def _modules() -> Iterator[str]:
    for module_name, names in declared().items():
        module = importlib.import_module(module_name)
        yield f"## {module_name}"
        for name in names:
            thing = getattr(module, name)
            yield f"### {name}"
            if inspect.isclass(thing):
                yield from _class(thing)
            elif inspect.isfunction(thing):
                yield from _function(name, thing)
            else:
                yield _constant(module, name)


def _function(name: str, function: Any) -> Iterator[str]:
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name not in ("self", "cls")
    ]
    call = re.sub(r"<function ([\w.<>]+) at \w+>", r"\1", str(inspect.Signature(bare)))
    lines = textwrap.fill(name + call, 72, subsequent_indent="    ", break_long_words=False)
    yield f"```python\n{lines}\n```"
    yield _description(function)


def _description(thing: Any) -> str:
    text, _, arguments = own_docstring(thing).partition("Args:\n")
    return text + re.sub(r"^    (\w[\w, ]*):", r"- `\1`:", arguments, flags=re.MULTILINE)


def _class(owner: type) -> Iterator[str]:
    members = {name: each for base in lineage(owner) for name, each in vars(base).items()}
    if "__init__" in members and not dataclasses.is_dataclass(owner):
        yield from _function(owner.__name__, owner.__init__)
    yield _description(owner)
    comments = field_comments(owner)
    fields = [name for each in lineage(owner) for name in inspect.get_annotations(each)]
    if issubclass(owner, Enum):
        fields = list(owner.__members__)
    if names := [f"`{name}`" for name in dict.fromkeys(fields) if not name.startswith("_")]:
        yield f"Its fields are {', '.join(names)}."
    yield "\n".join(f"- `{name}`: {comment}" for name, comment in comments.items())
    described = [name for name, each in members.items() if _is_described_method(name, each)]
    for name in declared_methods(owner.__name__) or described:
        yield from _function(f"{owner.__name__}.{name}", getattr(owner, name))


def _is_described_method(name: str, member: Any) -> bool:
    function = getattr(member, "__func__", member)
    return inspect.isfunction(function) and bool(function.__doc__) and not name.startswith("_")


def _constant(module: Any, name: str) -> str:
    value = getattr(module, name)
    if isinstance(value, dict | tuple | list):
        return f"It holds {', '.join(f'`{each}`' for each in value)}."
    return "It is a type, for annotations."
