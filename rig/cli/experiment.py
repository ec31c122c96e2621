"""`demo`, `preset`, `check` and `run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rig.cli import flags
from rig.errors import RigError

if TYPE_CHECKING:
    from rig.config.rig_file import RigSettings

ProtocolFile = Annotated[
    str, typer.Argument(metavar="PROTOCOL", help="A protocol file, or the name of a preset.")
]
#: With a console, slow enough to watch: a trial about every third of a second.
_DEMO_SPEED = 15.0


def demo(
    preset: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="See `preset`. utah-microstim, or with --via short-loop."
        ),
    ] = None,
    via: Annotated[
        str | None,
        typer.Option(metavar="BRIDGE", help="In real time, through a bridge and its emulator."),
    ] = None,
    seed: flags.Seed = None,
    changes: flags.Changes = None,
    out: flags.NewFolder = None,
    console: flags.Console = True,
    speed: flags.Speed = None,
    wait_for_arm: Annotated[
        bool, typer.Option("--wait-for-arm", help="Start disarmed, as a real rig does.")
    ] = False,
    dirty: flags.Dirty = False,
    truth: Annotated[
        bool, typer.Option("--truth", help="After a search, show the simulator's true best sites.")
    ] = False,
    model: Annotated[
        str | None, typer.Option(metavar="NAME", help="The simulated tissue, if not the preset's.")
    ] = None,
) -> None:
    """Run a whole experiment on the simulated rig."""
    import tomllib

    from protocols.search.settings import FindSiteSettings
    from rig.cli.running import run_on_rig
    from rig.cli.truth import print_truth
    from rig.config.demo_rigs import demo_rig_text
    from rig.config.protocol_file import experiment_from, preset_text
    from rig.config.rig_file import rig_settings
    from rig.config.toml import changed
    from rig.methods.search.earlier import with_earlier_sessions
    from rig.outputs import claim_folder

    preset = preset or ("utah-microstim" if via is None else "short-loop")
    fields = tomllib.loads(preset_text(preset)) | ({} if seed is None else {"seed": seed})
    experiment = experiment_from(changed(fields, changes or []), preset)
    settings = experiment.settings
    if truth and (via or not isinstance(settings, FindSiteSettings)):
        raise RigError("--truth needs --preset find-site, and no --via")
    experiment = with_earlier_sessions(experiment, preset)
    if via is not None:
        from rig.cli.emulation import run_on_emulator

        if speed is not None:
            raise RigError("--via runs in real time: leave out --speed")
        if dirty:
            raise RigError("the emulators have no faults: leave out --dirty or --via")
        if model:
            raise RigError("the emulators have their own tissue: leave out --model or --via")
        folder = claim_folder(out, "demo")
        run_on_emulator(experiment, via, folder, console=console, auto_arm=not wait_for_arm)
        return
    rig_fields = tomllib.loads(demo_rig_text(preset))
    rig_fields["simulator"] |= {"auto_arm": not wait_for_arm, "dirty": dirty}
    rig_fields["simulator"] |= {"model": model} if model else {}
    rig = rig_settings(rig_fields, "the simulated rig")
    if speed is None and console:
        speed = _DEMO_SPEED
    folder = claim_folder(out, "demo")
    run_on_rig(experiment, rig, folder, console=console, speed=speed)
    if truth and isinstance(settings, FindSiteSettings) and rig.simulator:
        print_truth(settings, rig.simulator, folder)


def preset(
    name: Annotated[str | None, typer.Argument(help="The preset to print.")] = None,
    rig: Annotated[
        bool, typer.Option("--rig", help="Print the simulated rig file that goes with it instead.")
    ] = False,
) -> None:
    """List the ready-made protocols, or print one as TOML to edit."""
    from rig.config.demo_rigs import demo_rig_text
    from rig.config.protocol_file import preset_text, presets

    if name is not None:
        text = preset_text(name)
        print(demo_rig_text(name) if rig else text, end="")
        return
    if rig:
        raise RigError("--rig needs the name of a preset: fcf-rig preset utah-microstim --rig")
    for known, text in presets().items():
        print(f"{known:20}{text.splitlines()[0].removeprefix('# ')}")


def check(protocol: ProtocolFile, rig: flags.RigFile = None, code: flags.Code = None) -> None:
    """Validate a protocol against the rig's limits, and print its duration and dose."""
    import rig.methods as _  # noqa: F401 (adds their estimators to the table)
    from rig.cli.tables import print_briefing, print_rehearsal
    from rig.config.protocol_file import experiment_from, protocol_fields
    from rig.daemon.array import look_up
    from rig.daemon.rehearsal import rehearse, stand_in
    from rig.methods.search.earlier import with_earlier_sessions

    experiment = experiment_from(protocol_fields(protocol), protocol, code)
    experiment = with_earlier_sessions(experiment, protocol)
    settings = _rig_for(rig, protocol, experiment.settings.protocol)
    device, briefing = stand_in(experiment, settings), look_up(settings)
    stimulus = getattr(experiment.settings, "stimulus", None)
    if stimulus:
        print_briefing(briefing, settings.limits, stimulus.kind)
    # What a rehearsal used up says nothing of the real array.
    is_real = briefing.identity and not briefing.identity.simulated
    print_rehearsal(rehearse(experiment, device, settings, briefing.standing if is_real else None))


def run(
    protocol: ProtocolFile,
    rig: flags.RigFile = None,
    out: flags.NewFolder = None,
    resume: Annotated[
        bool,
        typer.Option(
            "--resume", help="Continue the session in --out, or in PROTOCOL's place, disarmed."
        ),
    ] = False,
    code: flags.Code = None,
    console: flags.Console = True,
    speed: flags.Speed = None,
) -> None:
    """Run an experiment. A real stimulator waits for `ctl arm`."""
    from protocols.search.settings import FindSiteSettings
    from rig.cli.running import run_on_rig
    from rig.config.protocol_file import experiment_from, presets, protocol_fields
    from rig.config.rig_file import load_rig
    from rig.daemon.history import stored_setup
    from rig.methods.search.earlier import with_earlier_sessions
    from rig.outputs import claim_folder
    from rig.store import is_session

    if not resume:
        experiment = experiment_from(protocol_fields(protocol), protocol, code)
        experiment = with_earlier_sessions(experiment, protocol)
        settings = _rig_for(rig, protocol, experiment.settings.protocol)
        run_on_rig(experiment, settings, claim_folder(out, "run"), console=console, speed=speed)
        return
    is_folder = is_session(Path(protocol))
    folder = Path(protocol) if is_folder else out
    if folder is None:
        raise RigError("--resume needs the session's folder: fcf-rig run DIR --resume")
    folder = folder.parent if folder.is_file() else folder
    experiment, stored_rig = stored_setup(folder, code)
    given = experiment if is_folder else experiment_from(protocol_fields(protocol), protocol, code)
    # Left unset, these are as the session began with them, whatever their defaults are now.
    estimator = {"compare", "revision"} - given.settings.estimator.model_fields_set
    names = given.settings.estimator.name, experiment.settings.estimator.name
    if protocol in presets() and names == ("fcf-online", "fcf"):  # a stored preset may name fcf
        estimator |= {"name", "surrogates", "compare"}
    unset: dict[str, Any] = {"estimator": estimator}
    unset["rest"] = {"online"} - given.settings.rest.model_fields_set
    unset["screening"] = {"enabled"} - given.settings.screening.model_fields_set
    if isinstance(given.settings, FindSiteSettings):
        later = {"method", "taken"} - given.settings.search.model_fields_set
        is_first = getattr(experiment.settings, "search", given.settings.search).method == 1
        unset["search"] = later | ({"min_confirm_trials"} if is_first else set())
    if given.settings.model_dump(exclude=unset) != experiment.settings.model_dump(exclude=unset):
        raise RigError(
            f"cannot resume: {protocol} differs from the protocol stored in {folder}, "
            f"which `fcf-rig run {folder} --resume` continues"
        )
    settings = load_rig(rig) if rig else stored_rig
    run_on_rig(experiment, settings, folder, console=console, speed=speed, resume=True)


def _rig_for(rig: Path | None, source: str, protocol_name: str) -> "RigSettings":
    """The rig file, or else the simulated rig that goes with the preset or the protocol."""
    import tomllib

    from rig.config.demo_rigs import demo_rig_text
    from rig.config.protocol_file import presets
    from rig.config.rig_file import load_rig, rig_settings

    if rig is not None:
        return load_rig(rig)
    is_preset = source in presets() and not Path(source).exists()
    text = demo_rig_text(source if is_preset else protocol_name)
    return rig_settings(tomllib.loads(text), "the simulated rig")
