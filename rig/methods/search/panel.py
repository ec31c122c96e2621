"""The data of the site search's panel, which `panel.js` draws."""

from typing import Any

import numpy as np

from protocols.search.conclusion import worth_in_words
from protocols.search.jobs import ShowEstimates
from rig.console.scene import Scene


def search(scene: Scene) -> dict[str, Any] | None:
    found, _ = scene.daemon.view.latest.get(ShowEstimates.__name__, (None, None))
    if not isinstance(found, ShowEstimates):
        return None
    order = found.best_first()
    effect, low, high = found.effects[order].T.astype(np.float32)
    return {
        "sites": [found.sites[place] for place in order],
        "effect": effect,
        "low": low,
        "high": high,
        "trials": found.trials[order].tolist(),
        "confidence": float(found.chance_good[order[0]]),
        "worth": [worth_in_words(hint) for hint in found.hints[:1]]
        + [worth_in_words(hint) for hint in found.hints if hint.is_earlier],
    }


PANEL = search
