"""What the page asks for when it needs it, and not with every update."""

from typing import Any

from rig.analysis.scoring import parse_stimulus
from rig.daemon.daemon import Daemon


def describe_rig(daemon: Daemon, panels: list[str]) -> dict[str, Any]:
    """What never changes in a session."""
    device, protocol = daemon.header.device, daemon.header.protocol
    return {
        "channels": device.channels,
        "positions_um": device.positions_um,
        "sites": device.stimulator.sites if device.stimulator else [],
        "tick_s": 1 / device.ticks_per_second,
        "bin_s": device.bin_ticks / device.ticks_per_second,
        "speed": daemon.stream.speed or None if device.lockstep else 1.0,
        "protocol": protocol["protocol"],
        "note": protocol["note"],
        "estimator": protocol["estimator"]["name"],
        "stimulus_kind": (protocol.get("stimulus") or {}).get("kind"),
        "panels": panels,
    }


def describe_plan(daemon: Daemon) -> dict[str, Any]:
    """What arming would allow, as far as the protocol has said. None: not known yet."""
    trains = daemon.view.prepared.trains if daemon.view.prepared else []
    strongest = max(
        (stimulus for _, stimulus in trains),
        key=lambda stimulus: stimulus.strength,
        default=parse_stimulus(daemon.header.protocol.get("stimulus")),
    )
    barred = daemon.interlock.gate.ledger.barred
    sites = [site for site in dict(trains) if site not in barred]
    return {"sites": sites if trains else None, "strongest": str(strongest) if strongest else None}
