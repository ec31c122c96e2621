"""The data of each panel, or None to hide it. `static/panels/<name>.js` draws it.

These run on the event loop several times a second, so they only gather: see `Scene.after_trials`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rig.console import measuring
from rig.console.raster import raster
from rig.console.scene import Scene
from rig.console.screening import screening

Data = dict[str, Any] | None
Panel = Callable[[Scene], Data]

_SITE_ROWS = 100


def array(scene: Scene) -> Data:
    view = scene.daemon.view
    return {
        "site_score": view.site_score if np.isfinite(view.site_score).any() else None,
        "estimator": view.estimator,
        "source": scene.picked_channel,
        "flow": scene.flow_from(scene.picked_channel),
        "excluded": view.excluded,
        "barred": scene.status["barred"],
        "flagged": _flagged(scene.status),
    }


def _flagged(status: dict[str, Any]) -> Data:
    """What the watch on the tissue sees now, or what it saw when it disarmed the rig."""
    tissue, last = status["tissue"], status["tissue"]["last_incident"]
    if tissue["alarm"] or status["held"]:
        return {"kind": tissue["kind"], "channels": tissue["channels"]} if tissue["kind"] else None
    if last and not status["armed"] and (status["fault"] or tissue["warning"]):
        is_the_cause = (
            last["text"] in (status["fault"] or "") or last["kind"] == "discharge at rest"
        )
        return last if is_the_cause else None
    return None


def maps(scene: Scene) -> Data:
    scored = scene.scored
    site = scored.channel_index if scored else scene.site
    predicted = scene.flow_from(site)
    if predicted is None and scored is None:
        return None
    return {
        "site": site,
        "name": scored.name if scored else scene.daemon.view.channels[site or 0],
        "predicted": predicted,
        "estimator": scene.daemon.view.estimator,
        "is_stored": scene.daemon.view.predictions is not None,
        "measured": scored.ks if scored else None,
        "trials": scored.trials if scored else 0,
    }


def scatter(scene: Scene) -> Data:
    scored = scene.scored
    predicted = scene.flow_from(scored.channel_index) if scored else None
    if scored is None or predicted is None or not scored.trials:
        return None
    return {"name": scored.name, "predicted": predicted, "measured": scored.ks, "r": scored.r}


def ranking(scene: Scene) -> Data:
    status = scene.status
    if not status["ranking"]:
        return None
    predictions = scene.daemon.view.predictions
    trust = predictions and predictions.repeatability
    return {
        "rows": status["ranking"],
        "stability": status["stability"],
        "site": scene.site,
        "growth": status["repeatability"] if status["phase"] == "rest" else [],
        "trust": trust and {"rho": trust.rho, "leaders": len(trust.leaders)},
    }


def histogram(scene: Scene) -> Data:
    scored, channel = scene.scored, scene.picked_channel
    if scored is None:
        return None
    found = scene.after_trials(measuring.histogram, scored.name, scored.stimulus)
    if channel is None:
        # The efferent that was predicted: the one that responded most would flatter the site.
        flow = scene.flow_from(scored.channel_index)
        channel = 0 if flow is None else int(np.nan_to_num(flow, nan=-np.inf).argmax())
    shown = {"name": scored.name, "channel": channel}
    if found is None:
        return shown
    return shown | vars(found) | {"rate_hz": found.rate_hz[:, channel]}


def sites(scene: Scene) -> Data:
    if not scene.scores or not scene.scores.sites:
        return None
    rows = [*scene.scores.sites[:_SITE_ROWS], *filter(None, [scene.scores.shams])]
    return {
        "rows": [(row.name, row.role, row.trials, row.mean_ks, row.r) for row in rows],
        "site": scene.site,
    }


def predictors(scene: Scene) -> Data:
    found = scene.scores.predictors if scene.scores else {}
    return {"rows": found} if any(score.sites for score in found.values()) else None


def log(scene: Scene) -> Data:
    newest_first = reversed(scene.daemon.journal.recent)
    return {"rows": [(scene.seconds(each.tick), each.level, each.text) for each in newest_first]}


#: In the order in which they stand on the page. The methods' come after them.
PANELS: dict[str, Panel] = {
    "array": array,
    "maps": maps,
    "scatter": scatter,
    "ranking": ranking,
    "raster": raster,
    "histogram": histogram,
    "sites": sites,
    "predictors": predictors,
    "screening": screening,
    "log": log,
}
