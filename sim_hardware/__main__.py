"""The simulated rig's process. `fcf-rig sim`, `run` and `demo` start it."""

from pathlib import Path
from typing import Any

from rig.device import Faults, run_as_child
from sim_hardware.device import SimulatedRig
from sim_hardware.dirt import Dirt, usual_hz
from sim_hardware.models import build_model


def build(options: dict[str, Any]) -> SimulatedRig:
    model, seed = options["model"], options["seed"]
    tissue, dirt = build_model(model, seed, responsive=options["responsive"]), None
    if (faults := Faults.model_validate(options.get("faults", {}))) != Faults():
        dirt = Dirt(faults, usual_hz(build_model(model, seed)), tissue.ticks_per_second, seed)
    return SimulatedRig(
        tissue,
        f"the simulated rig ({model}, seed {seed}{', with faults' if dirt else ''})",
        dirt=dirt,
        real_time=options["real_time"],
        counts=options["frames"] == "counts",
        frame_ms=options["frame_ms"],
        log=Path(options["log"]) if options["log"] else None,
    )


if __name__ == "__main__":
    run_as_child(build)
