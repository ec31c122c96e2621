"""`info`, `analyze`, `replay` and `report`."""

import atexit
import gc
import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rig.cli import flags
from rig.cli.recording_options import with_read_options
from rig.errors import RigError
from rig.recordings import ReadOptions

if TYPE_CHECKING:
    from rig.recordings import Recording

Sources = Annotated[
    list[Path],
    typer.Argument(
        metavar="SOURCE...",
        help="A recording, or a session's folder. Several files are joined: give the rest first.",
    ),
]


@with_read_options
def info(
    sources: Sources,
    options: ReadOptions,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Count the channels and spikes of a recording or a session."""
    from rig.cli.screen import plain
    from rig.recordings import describe

    recording = _read(sources, options, show_progress=not as_json)
    facts = describe(recording)
    lines = [f"{key:14}{value and round(value, 6)}" for key, value in facts.items()]
    print(json.dumps(facts) if as_json else "\n".join(lines))
    for notice in recording.notices:
        typer.echo(plain(f"Note: {notice}.").plain, err=True)


@with_read_options
def analyze(
    sources: Sources,
    options: ReadOptions,
    out: flags.NewFolder = None,
    estimator: flags.Estimator = None,
    protocol: flags.Settings = None,
    seed: flags.Seed = None,
    changes: flags.Changes = None,
) -> None:
    """Infer flow from a recording's rest, and score its stimulation against that."""
    # Libraries and the compiler make millions of lasting objects. Searching them for garbage,
    # meanwhile and again at exit, is a good part of a short analysis.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    from rig import outputs
    from rig.analysis import offline
    from rig.analysis.sources import for_analysis
    from rig.cli.finishing import finish

    folder, recording = outputs.claim_folder(out, "analysis"), _read(sources, options)
    settings = offline.SettingsFlags.of(protocol, estimator, seed, changes).over(recording.settings)
    name = " + ".join([str(sources[0]), *(each.name for each in sources[1:])])
    finish(partial(outputs.analyze, for_analysis(recording, settings), settings, name), folder)


@with_read_options
def replay(
    sources: Sources,
    options: ReadOptions,
    speed: flags.Speed = None,
    verify: Annotated[
        bool,
        typer.Option(
            "--verify",
            help="Recompute every estimate and decision. With --out, stream a session too.",
        ),
    ] = False,
    out: flags.NewFolder = None,
    estimator: flags.Estimator = None,
    protocol: flags.Settings = None,
    seed: flags.Seed = None,
    changes: flags.Changes = None,
    code: flags.Code = None,
    console: flags.Console = True,
) -> None:
    """Stream a recording or a session through the daemon. Nothing is ever stimulated."""
    from rig.analysis.offline import SettingsFlags
    from rig.analysis.sources import for_analysis
    from rig.cli.running import replay_recording
    from rig.outputs import claim_folder
    from rig.store import is_session

    folder, source = claim_folder(out, "replay"), sources[0]
    if verify and is_session(source):
        if out is None and (sources[1:] or options != ReadOptions()):
            raise RigError(
                "--verify checks one whole session: leave out the flags that read a part"
            )
        _verify(source, code)
        if out is None:
            return
    recording = _read(sources, options)
    settings = SettingsFlags.of(protocol, estimator, seed, changes).over(recording.settings)
    recording = for_analysis(recording, settings)
    if len(set(recording.wells or ())) > 1:
        recording = recording.noting(
            "a replay takes a plate for one preparation: --wells chooses one well, and "
            "`analyze` ranks each by itself"
        )
    replay_recording(recording, source, settings, folder, console=console, speed=speed)
    if verify and not is_session(source):
        _verify(folder, None)


def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A session.")]) -> None:
    """Rebuild everything in a session's folder from its session.sqlite."""
    from rig.cli.finishing import finish
    from rig.outputs import session_results

    finish(partial(session_results, folder), folder.parent if folder.is_file() else folder)


def _read(sources: list[Path], options: ReadOptions, show_progress: bool = True) -> "Recording":
    from rig.analysis.sources import read_sources
    from rig.cli.terminal import progress_bar

    if not show_progress:
        return read_sources(sources, options)
    with progress_bar("Reading") as progress:
        return read_sources(sources, options, progress)


def _verify(session: Path, code: Path | None) -> None:
    from rig.cli.terminal import progress_bar
    from rig.daemon.history import stored_setup
    from rig.replay.verify import verify

    experiment, _ = stored_setup(session, code)
    with progress_bar("Verifying") as progress:
        checked = verify(session, experiment, lambda done: progress(done, 1))
    print(
        f"Verified: {checked['chunks']:,} chunks of frames are intact, and all "
        f"{checked['steps']:,} steps are equal when recomputed "
        f"({checked['estimates']:,} estimates, {checked['trials']:,} trials)."
    )
