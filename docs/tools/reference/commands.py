"""Every command and flag, as `--help` knows them."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import typer

from docs.tools.reference.source import paragraphs, table
from rig.cli.app import app
from rig.config import protocol_file


def commands() -> str:
    return paragraphs(_commands())


def presets() -> str:
    return paragraphs(
        f"### {name}\n\n```toml\n{text}```" for name, text in protocol_file.presets().items()
    )


def _commands() -> Iterator[str]:
    shared: dict[str, list[Any]] = {}
    for name, command in typer.main.get_command(app).commands.items():
        panels = defaultdict(list)
        for each in command.params:
            panels[each.rich_help_panel].append(each)
        own = panels.pop(None, [])
        shared |= panels
        yield f"## {name}\n\n{command.help}"
        yield _flags(own)
        links = [f"[{title}](#{title.lower().replace(' ', '-')})" for title in panels]
        yield f"It also takes these flags: {'; '.join(links)}." if links else ""
    for title, parameters in shared.items():
        yield f"## {title}\n\n{_flags(parameters)}"


def _flags(parameters: list[Any]) -> str:
    return table(("Argument or flag", "Meaning"), ((_form(p), _meaning(p)) for p in parameters))


def _form(parameter: Any) -> str:
    value = parameter.metavar or parameter.name.upper().rpartition("_")[2]
    if parameter.param_type_name == "argument":
        return f"`{value}`"
    if parameter.is_flag:
        return ", ".join(f"`{flag}`" for flag in [*parameter.opts, *parameter.secondary_opts])
    return f"`{parameter.opts[0]} {value}`"


def _meaning(parameter: Any) -> str:
    sentences = [parameter.help or ""]
    if choices := _choices(parameter):
        sentences.append(f"One of {', '.join(f'`{choice}`' for choice in choices)}.")
    if parameter.required:
        sentences.append("Required.")
    elif parameter.default and not getattr(parameter, "is_flag", False):
        sentences.append(f"The default is `{parameter.default}`.")
    return " ".join(sentences)


def _choices(parameter: Any) -> Any:
    kind = getattr(parameter, "type_descriptor", None) or parameter.type  # by typer's version
    return getattr(kind, "choices", None)
