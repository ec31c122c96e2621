"""`sim` and `keys`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rig.cli import flags
from rig.errors import RigError

_DEFAULT_ADDRESS = "tcp://127.0.0.1:5570"


def sim(
    rig: flags.RigFile = None,
    address: Annotated[
        str | None, typer.Option(help=f"By default the rig file's, or {_DEFAULT_ADDRESS}.")
    ] = None,
    model: Annotated[str | None, typer.Option(metavar="NAME", help="utah by default.")] = None,
    seed: flags.Seed = None,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="As fast as the daemon asks, not in real time.")
    ] = False,
) -> None:
    """Serve the simulated rig until Ctrl-C, for a daemon to connect to as to real hardware."""
    from rig.config.rig_file import SimulatorSettings, load_rig, rig_settings
    from rig.device.process import launch

    settings = load_rig(rig)
    fields = settings.model_dump(exclude_none=True)
    given = {"model": model, "seed": seed, "real_time": False if lockstep else None}
    in_file = (settings.simulator or SimulatorSettings()).model_dump(exclude_unset=True)
    fields["simulator"] = {"real_time": True, "seed": 0} | in_file
    fields["simulator"] |= {key: value for key, value in given.items() if value is not None}
    fields["device"] = {"address": _DEFAULT_ADDRESS} | fields.get("device", {})
    fields["device"] |= {"address": address} if address else {}
    settings = rig_settings(fields, rig or "sim")
    assert settings.simulator
    with launch("sim_hardware", settings.device_setup(), settings.simulator.model_dump()) as child:
        print(f"The simulated rig is listening on {child.wait_for_address()}", flush=True)
        with suppress(KeyboardInterrupt):
            raise RigError(f"the simulated rig ended with status {child.process.wait()}")


def keys(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Make the CURVE keys that a device on another computer needs."""
    from rig.wire.sockets import make_keys

    make_keys(folder)
    print(f"Wrote the keys to {folder}. Set device.keys in the rig file to that folder.")
    print("The device's computer needs only device.key_secret and daemon.key.")
