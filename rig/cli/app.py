"""Every command, in the order that `--help` lists them."""

from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import rig
from rig.cli import array, batch, devices, experiment, export, offline, operator


class _BareSwitches:
    """A switch takes no value, yet typer's help would print `<bool>` beside it."""

    def get_params(self, ctx: Any) -> list[Any]:
        params = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = ""
        return params


class _Group(_BareSwitches, TyperGroup):
    pass


class _Command(_BareSwitches, TyperCommand):
    pass


app = typer.Typer(
    cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"fcf-rig {rig.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Rest, predict, stimulate, score. Research software: each lab must set its own limits."""


_PANELS: dict[str, list[Callable[..., None]]] = {
    "Experiments": [
        experiment.demo,
        experiment.preset,
        experiment.check,
        experiment.run,
        operator.ctl,
        array.array,
    ],
    "Recordings and sessions": [
        offline.info,
        offline.analyze,
        offline.replay,
        offline.report,
        export.export,
        batch.batch,
    ],
    "Devices": [
        devices.bridge,
        devices.doctor,
        devices.bench,
        devices.sim,
        devices.keys,
    ],
}
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        app.command(cls=_Command, rich_help_panel=_panel)(_command)
