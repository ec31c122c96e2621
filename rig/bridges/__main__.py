"""The bridge's process in `demo --via`. Its hardware is emulated, and it says so."""

from typing import Any

from rig.bridges.assembly import open_bridge
from rig.config.rig_file import RigSettings
from rig.device import Device, run_as_child


def build(options: dict[str, Any]) -> Device:
    return open_bridge(RigSettings.model_validate(options["rig"]), emulated=True)


if __name__ == "__main__":
    run_as_child(build)
