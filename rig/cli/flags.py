"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

RigFile = Annotated[
    Path | None,
    typer.Option("--rig", metavar="FILE", help="The rig file. Without one, the simulated rig."),
]
NewFolder = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The output folder. By default, one in ./sessions."),
]
Code = Annotated[
    Path | None,
    typer.Option("--code", metavar="FILE", help="Your own protocol class. This file is executed."),
]
Speed = Annotated[
    float | None,
    typer.Option(
        "--speed",
        metavar="X",
        min=0,
        help="Times real time, for a simulated or replayed source. 0 is as fast as it goes.",
    ),
]
Estimator = Annotated[
    str | None, typer.Option("--estimator", metavar="NAME", help="The one that ranks sites.")
]
Settings = Annotated[
    Path | None,
    typer.Option(
        "--protocol", metavar="FILE", help="A protocol file with the estimator and effect settings."
    ),
]
Seed = Annotated[int | None, typer.Option("--seed", metavar="N", min=0, help="For all chance.")]
Console = Annotated[
    bool, typer.Option("--console/--no-console", help="Serve the live page on loopback.")
]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change one setting, such as estimator.bin_ms=40."
    ),
]
Dirty = Annotated[
    bool, typer.Option("--dirty", help="Give the simulated rig the faults of a bad day.")
]
