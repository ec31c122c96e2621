"""The data of the monitor's panel, which `panel.js` draws."""

from typing import Any

import numpy as np

from protocols.agc.jobs import CheckLinks, LinkCheck
from protocols.agc.monitor import moved_most
from rig.console.scene import Scene


def links(scene: Scene) -> dict[str, Any] | None:
    job, check = scene.daemon.view.latest.get(CheckLinks.__name__, (None, None))
    if not isinstance(job, CheckLinks) or not isinstance(check, LinkCheck):
        return None
    return {
        "channels": job.channel_indices,
        "links": check.links,
        "drift": check.drift,
        "moved": moved_most(check.drift),
        "has_rest": job.rest is not None,
        "is_judged": bool(np.isfinite(check.drift).any()),
        "time_s": scene.seconds(job.span[1]),
    }


PANEL = links
