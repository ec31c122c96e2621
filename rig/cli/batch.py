"""`batch`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from rig.cli import flags
from rig.cli.recording_options import with_read_options
from rig.errors import RigError
from rig.recordings import ReadOptions


@with_read_options
def batch(
    sources: Annotated[
        list[Path], typer.Argument(metavar="SOURCE...", help="Recordings, or sessions' folders.")
    ],
    options: ReadOptions,
    out: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="Each source gets a folder in it.")
    ],
    scheduler: Annotated[
        str | None,
        typer.Option(
            "--scheduler", metavar="ADDRESS", help="A dask scheduler that you trust, to run on."
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option("--workers", metavar="N", min=1, max=256, help="Processes on this computer."),
    ] = None,
    measures: Annotated[
        Path | None,
        typer.Option(
            "--measures", metavar="FILE", help="A table of your own, with a row for each session."
        ),
    ] = None,
    estimator: flags.Estimator = None,
    protocol: flags.Settings = None,
    seed: flags.Seed = None,
    changes: flags.Changes = None,
) -> None:
    """Analyse many recordings, and compare them in one report.

    A rerun skips what is finished. In --stim and --layout, {folder} and {stem} stand for each
    source's own, as in --stim '{folder}/{stem}_stim.csv'.
    """
    from rig.analysis.offline import SettingsFlags
    from rig.batch.measures import read_measures
    from rig.batch.run import Batch
    from rig.cli.screen import plain
    from rig.recordings.formats import is_table
    from rig.recordings.names import listing

    if scheduler and workers:
        raise RigError("--workers is for this computer, and a --scheduler has its own: give one")
    table = read_measures(measures, options.decimal) if measures else None
    if measures and not (options.stim or options.layout or any(map(is_table, sources))):
        options = replace(options, decimal=None)  # it was for the measures alone
    work = Batch(out, lambda line: typer.echo(plain(line).plain), scheduler, workers, table)
    work.run(sources, options, SettingsFlags.of(protocol, estimator, seed, changes))
    if failures := work.failures:
        raise RigError(
            f"{len(failures)} source(s) failed: {listing(failures, 20)}. "
            f"The first: {next(iter(failures.values()))}"
        )
