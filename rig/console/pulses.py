"""The data of the optogenetic experiment's panel, which `static/panels/pulses.js` draws."""

from typing import Any

from protocols.opto_jobs import PulseProgress
from rig.console.scene import Scene


def pulses(scene: Scene) -> dict[str, Any] | None:
    progress, _ = scene.daemon.view.latest.get(PulseProgress.__name__, (None, None))
    return dict(progress) if progress else None
