"""`bridge`, `doctor`, `bench`, `sim` and `keys`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rig.cli import flags
from rig.errors import RigError

StimulatorCode = Annotated[
    Path | None,
    typer.Option(
        "--code", metavar="FILE", help="Your own stimulator class. This file is executed."
    ),
]


def bridge(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            help="Either system in the rig file, such as open-ephys, intan or cerestim.",
        ),
    ],
    rig: Annotated[Path, typer.Option("--rig", metavar="FILE", help="The rig file.")],
    code: StimulatorCode = None,
) -> None:
    """Serve the rig file's acquisition system and stimulator to a daemon, until Ctrl-C."""
    from rig.cli.bridging import serve_bridge

    serve_bridge(name, rig, code)


def doctor(
    rig: flags.RigFile = None,
    code: StimulatorCode = None,
    seconds: Annotated[
        float, typer.Option(metavar="S", min=1, max=600, help="How long to listen.")
    ] = 10.0,
) -> None:
    """Test a set-up without stimulating: connections, channels, rates, clock, loss and latency."""
    from rig.cli.bridging import print_examination
    from rig.config.rig_file import load_rig

    print_examination(load_rig(rig), code, seconds)


def bench(
    rig: Annotated[Path, typer.Option("--rig", metavar="FILE", help="The rig file.")],
    code: StimulatorCode = None,
    site: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID", help="Only this site, and any others given so. By default, all."
        ),
    ] = None,
    protocol: Annotated[
        str | None, typer.Option(metavar="FILE", help="Use this protocol's or preset's stimulus.")
    ] = None,
) -> None:
    """Stimulate a test load, never tissue, and check sync, latency, artefact, wiring and stop."""
    from rig.cli.benching import run_bench

    run_bench(rig, code, site or [], protocol)


def sim(
    rig: flags.RigFile = None,
    address: Annotated[
        str | None, typer.Option(help="By default the rig file's, or tcp://127.0.0.1:5570.")
    ] = None,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="utah by default.")] = None,
    seed: flags.Seed = None,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="As fast as the daemon asks, not in real time.")
    ] = False,
    dirty: flags.Dirty = False,
) -> None:
    """Serve the simulated rig until Ctrl-C, for a daemon to connect to as to real hardware."""
    from rig.config.rig_file import DEFAULT_ADDRESS, SimulatorSettings, load_rig, rig_settings
    from rig.device.process import launch

    settings = load_rig(rig)
    fields = settings.model_dump(exclude_none=True, exclude={"acquisition", "stimulator"})
    given = {"model": model, "seed": seed, "real_time": False if lockstep else None}
    given["dirty"] = dirty or None
    in_file = (settings.simulator or SimulatorSettings()).model_dump(exclude_unset=True)
    fields["simulator"] = {"real_time": True, "seed": 0} | in_file
    fields["simulator"] |= {key: value for key, value in given.items() if value is not None}
    fields["device"] = {"address": DEFAULT_ADDRESS} | fields.get("device", {})
    fields["device"] |= {"address": address} if address else {}
    settings = rig_settings(fields, rig or "sim")
    assert settings.simulator
    with launch("sim_hardware", settings.device_setup(), settings.simulator.model_dump()) as child:
        print(f"The simulated rig is listening on {child.wait_for_address()}", flush=True)
        with suppress(KeyboardInterrupt):
            raise RigError(f"the simulated rig ended with status {child.process.wait()}")


def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder to put them in.")],
) -> None:
    """Make the CURVE keys that a device on another computer needs."""
    from rig.wire.sockets import make_keys

    make_keys(folder)
    print(f"Wrote the keys to {folder}. Set device.keys in the rig file to that folder.")
    print("The device's computer needs only device.key_secret and daemon.key.")
