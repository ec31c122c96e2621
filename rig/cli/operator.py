"""`ctl`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from rig.errors import RigError


class Action(StrEnum):
    STATUS = "status"
    ARM = "arm"
    DISARM = "disarm"
    PAUSE = "pause"
    RESUME = "resume"
    BAR = "bar"
    STOP = "stop"


def ctl(
    action: Annotated[Action, typer.Argument(help="What to do.")],
    site: Annotated[str | None, typer.Argument(help="The electrode to bar.")] = None,
    session: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Which daemon, if several are running.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the status as JSON.")] = False,
) -> None:
    """Control a running daemon. Only the account that started it can."""
    from rig.control.client import order

    if action == Action.BAR and site is None:
        raise RigError("bar needs a site: fcf-rig ctl bar 42")
    status = order(action, site, session)
    if as_json:
        print(json.dumps(status))
        return

    from rig.cli.screen import plain, screen, status_lines

    progress = "" if status["progress"] is None else f", {status['progress']:.0%}"
    state = status["ending"]["status"] if status["ending"] else f"{status['phase']}{progress}"
    for line in [plain(f"{status['session']}: {state}", "bold"), *status_lines(status)]:
        screen.print(line, soft_wrap=True)
