"""The screening panel's data: what has been left out so far, and why."""

from typing import Any

from estimators.screening import Stretch
from protocols.screening import screening_notices
from rig.console.scene import Scene

_MOST_STRETCHES = 500


def screening(scene: Scene) -> dict[str, Any] | None:
    view, scores, stream = scene.daemon.view, scene.scores, scene.daemon.stream
    if scores and view.predictions:
        found, notices = scores.screening, scores.warnings
    elif view.screening:
        found, rate = view.screening, stream.device.ticks_per_second
        notices = list(screening_notices(found, view.channels, rate).values())
    else:
        return None
    if not notices:
        return None

    def rows(stretches: list[Stretch]) -> list[tuple[float, float, str, list[int]]]:
        return [
            (scene.seconds(e.start_tick), scene.seconds(e.stop_tick), e.cause, e.channels[:1])
            for e in stretches[-_MOST_STRETCHES:]
        ]

    return {
        "now_s": round(scene.seconds(stream.now_tick)),
        "masked": rows(found.masked),
        "faulty": rows(found.faulty),
        "excluded": len(found.excluded),
        "notices": notices,
    }
