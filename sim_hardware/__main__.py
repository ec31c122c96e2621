"""The simulated rig's process. `fcf-rig sim`, `run` and `demo` start it."""

from pathlib import Path
from typing import Any

from rig.device import run_as_child
from sim_hardware.device import SimulatedRig
from sim_hardware.models import build_model


def build(options: dict[str, Any]) -> SimulatedRig:
    model, seed = options["model"], options["seed"]
    return SimulatedRig(
        build_model(model, seed, responsive=options["responsive"]),
        f"the simulated rig ({model}, seed {seed})",
        real_time=options["real_time"],
        counts=options["frames"] == "counts",
        frame_ms=options["frame_ms"],
        log=Path(options["log"]) if options["log"] else None,
    )


if __name__ == "__main__":
    run_as_child(build)
