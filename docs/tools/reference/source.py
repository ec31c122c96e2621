"""Reading what the source says of a field, and writing Markdown."""

import inspect
import re
from collections.abc import Iterable, Sequence
from functools import cache

_COMMENTED = re.compile(r"((?:^    #: .*\n)+)    (\w+)(?::| =)", re.MULTILINE)
_OURS = ("estimators", "protocols", "rig", "sim_hardware")


def lineage(owner: type) -> list[type]:
    """The class and those of its bases that are this project's, the remotest first."""
    return [each for each in reversed(owner.__mro__) if each.__module__.split(".")[0] in _OURS]


@cache
def field_comments(owner: type) -> dict[str, str]:
    """The `#:` comment above each field that has one."""
    return {
        name: " ".join(comment.replace("#:", "").split())
        for each in lineage(owner)
        for comment, name in _COMMENTED.findall(_source(each))
    }


@cache
def _source(owner: type) -> str:
    # `inspect.getsource` would parse the whole module again for each class.
    module = inspect.getsource(inspect.getmodule(owner))
    found = re.search(rf"^class {owner.__name__}\b.*?(?=^[^\s)]|\Z)", module, re.M | re.S)
    return found[0] if found else ""


def own_docstring(thing: object) -> str:
    """Neither an inherited one, nor the signature that a dataclass puts in its place."""
    text = inspect.cleandoc(thing.__doc__ or "")
    return "" if text.startswith(f"{getattr(thing, '__name__', '')}(") else text


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines) if lines[2:] else ""


def paragraphs(parts: Iterable[str]) -> str:
    return "\n\n".join(filter(None, parts))
