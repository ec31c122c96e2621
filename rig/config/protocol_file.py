"""The protocol file, the presets, and a lab's own protocol class."""

import hashlib
import tomllib
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

from protocols.base import Protocol
from protocols.requests import Preparation
from protocols.settings import ProtocolSettings
from rig.config.lab_code import load_code
from rig.config.toml import read_toml, validate
from rig.errors import RigError


@dataclass(frozen=True)
class Experiment:
    """A protocol class with its settings."""

    protocol_type: type[Protocol[Any]]
    settings: ProtocolSettings
    #: The lab's own file that holds the class.
    code: Path | None = None

    def begin(self, preparation: Preparation) -> Protocol[Any]:
        return self.protocol_type(self.settings, preparation)

    @property
    def code_sha256(self) -> str | None:
        return hashlib.sha256(self.code.read_bytes()).hexdigest() if self.code else None


def presets() -> dict[str, str]:
    """Each preset's TOML by name. Its first line is a comment that describes it."""
    files = sorted(resources.files("protocols").joinpath("presets").iterdir(), key=str)
    return {
        file.name.removesuffix(".toml"): file.read_text(encoding="utf-8")
        for file in files
        if file.name.endswith(".toml")
    }


def preset_text(name: str) -> str:
    known = presets()
    if name not in known:
        raise RigError(f"no preset is called {name!r}: choose from {', '.join(known)}")
    return known[name]


def protocol_fields(source: str | Path) -> dict[str, Any]:
    """The contents of a protocol file, or of the preset of that name if there is no such file."""
    if not Path(source).exists() and str(source) in presets():
        return tomllib.loads(preset_text(str(source)))
    return read_toml(Path(source))


def experiment_from(fields: dict[str, Any], source: object, code: Path | None = None) -> Experiment:
    """Code runs only when named on the command line, never because a file or session says so."""
    name, built_in = fields.get("protocol"), _built_in()
    known = ", ".join(built_in)
    if not isinstance(name, str):
        raise RigError(f'{source}: the first setting must be protocol = "...", one of {known}')
    protocol_type = getattr(load_code(code), name, None) if code else built_in.get(name)
    if not (isinstance(protocol_type, type) and issubclass(protocol_type, Protocol)):
        raise RigError(
            f"{code} has no Protocol class called {name!r}"
            if code
            else f"{source}: no protocol is called {name!r}: choose from {known}, "
            "or give the file of your own class with --code"
        )
    return Experiment(protocol_type, validate(protocol_type.settings_type, fields, source), code)


def analysis_fields(source: Path) -> dict[str, Any]:
    """A protocol file given to an analysis, which may hold the shared sections alone."""
    fields = {"protocol": "observe"} | protocol_fields(source)
    if str(fields["protocol"]) in _built_in():
        experiment_from(fields, source)  # so that a mistyped section is not passed over
    return fields


def _built_in() -> dict[str, type[Protocol[Any]]]:
    # They bring in much of SciPy, which an analysis can do without.
    from protocols.catalog import PROTOCOLS

    return PROTOCOLS
