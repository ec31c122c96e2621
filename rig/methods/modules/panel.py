"""The data of the modules' panel, which `panel.js` draws."""

from pathlib import Path
from typing import Any

import numpy as np

from rig.analysis.pipeline import so_far
from rig.console.scene import Scene
from rig.methods.modules.analysis import find_modules

#: Modules change slowly and cost the spare worker seconds, so they wait for this many trials.
_TRIALS_PER_REFRESH = 20
_SWAPS = 199


def modules(scene: Scene) -> dict[str, Any] | None:
    daemon = scene.daemon
    if daemon.view.predictions is None:
        return None
    trials = sum(daemon.journal.trials_by_status.values())
    # The phase changes once the predictions are on disk, where the worker looks for them.
    version = trials // _TRIALS_PER_REFRESH, daemon.view.phase.name, daemon.ending
    return scene.background.latest(modules_so_far, daemon.path, version=version)


def modules_so_far(path: Path) -> dict[str, Any] | None:
    study = find_modules(so_far(path, _SWAPS))
    if study is None or study.count < 2:
        return None
    labels, survival = study.rest.labels, study.survival
    answers = survival.answers() if survival else {}
    return {
        "module": np.where(labels < study.count, labels + 1, 0).astype(np.uint16),
        "count": study.count,
        "modularity": study.modularity,
        "verdict": survival and survival.verdict(),
        "survives": {label + 1: word for label, word in answers.items()},
        "sites": [
            (site.channel, site.share_in_module, site.share_of_channels) for site in study.sites
        ],
    }


PANEL = modules
