"""The data of the optogenetic experiment's panel, which `panel.js` draws."""

from typing import Any

from protocols.instrument.jobs import PulseProgress
from rig.console.scene import Scene


def pulses(scene: Scene) -> dict[str, Any] | None:
    progress, _ = scene.daemon.view.latest.get(PulseProgress.__name__, (None, None))
    return dict(progress) if progress else None


PANEL = pulses
