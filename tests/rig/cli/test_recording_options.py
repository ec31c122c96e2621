from dataclasses import fields
from pathlib import Path

import pytest
import typer

from rig.cli.recording_options import with_read_options
from rig.errors import RigError
from rig.recordings import ReadOptions

app = typer.Typer(add_completion=False)
calls = []


@app.command()
@with_read_options
def command(source: Path, options: ReadOptions, seed: int = 0):
    calls.append((source, options, seed))


def run(line):
    app(line.split(), standalone_mode=False)
    return calls.pop()


def test_every_option_has_a_flag():
    flags = {parameter.name for parameter in typer.main.get_command(app).params}
    assert flags == {"source", "seed"} | {field.name for field in fields(ReadOptions)}


def test_flags_become_options_beside_the_commands_own():
    assert run("a.csv") == (Path("a.csv"), ReadOptions(), 0)
    _, options, seed = run("a --seed 3 --rest -5:60 --channels 1-4,007 --time-unit ms --pool-units")
    assert seed == 3
    assert options == ReadOptions(
        rest_s=(-5, 60), channels=("1-4", "007"), time_unit="ms", pool_units=True
    )


def test_a_rest_period_needs_both_ends():
    with pytest.raises(RigError, match="START:STOP"):
        run("a.csv --rest 600")
