"""What a panel is made from: the session at one moment, and what one browser has picked."""

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from estimators.registry import TABLE
from rig.console.background import Background
from rig.console.measuring import ScoredSite, Scores, scoring
from rig.daemon.daemon import Daemon
from rig.store.chunks import Block

T = TypeVar("T")

#: How long after a train the histogram reaches, and with it any usual scoring window.
_AFTERMATH_S = 0.6


@dataclass
class Scene:
    daemon: Daemon
    background: Background
    #: The blocks that this browser has not been sent.
    blocks: deque[Block]
    #: Channel indices: the one last clicked, and the one last clicked as a site.
    picked_channel: int | None = None
    picked_site: int | None = None

    def seconds(self, tick: Any) -> Any:
        """A tick, or an array of them, as the time since the session began."""
        device = self.daemon.header.device
        return (tick - device.now_tick) / device.ticks_per_second

    def after_trials(self, function: Callable[..., T], *arguments: Hashable) -> T | None:
        """The newest `function(session_file, *arguments)`, computed again as trials arrive."""
        daemon = self.daemon
        if not daemon.journal.trials_by_status:
            return None
        version = self._last_finished_trial, daemon.view.predictions is None, daemon.ending
        return self.background.latest(function, daemon.path, *arguments, version=version)

    def flow_from(self, index: int | None) -> np.ndarray | None:
        """What the chosen estimator predicts at each other channel."""
        connectivity = self.daemon.view.connectivity
        if connectivity is None or index is None:
            return None
        flow = connectivity.matrix[:, index].astype(np.float32)
        flow[index] = np.nan
        return flow

    @cached_property
    def status(self) -> dict[str, Any]:
        return self.daemon.status()

    @cached_property
    def scores(self) -> Scores | None:
        if TABLE[self.daemon.header.protocol["estimator"]["name"]].basis == "pulses":
            return None  # its thousands of pulses have no KS effect to score
        return self.after_trials(scoring)

    @cached_property
    def site(self) -> int | None:
        """The site on show. Until one is picked it is the best ranked of those tested: the one
        with the largest effect would change from trial to trial.
        """
        if self.picked_site is not None:
            return self.picked_site
        site_score = np.nan_to_num(self.daemon.view.site_score, nan=-np.inf)
        candidates = [
            (each.role == "confirm", site_score[each.channel_index], each.channel_index)
            for each in (self.scores.sites if self.scores else [])
            if each.channel_index is not None and each.trials
        ]
        if candidates:
            return max(candidates)[2]
        return int(site_score.argmax()) if np.isfinite(site_score).any() else None

    @cached_property
    def scored(self) -> ScoredSite | None:
        """The trials on show. Stimulation at no recorded channel is shown if there is no other."""
        sites = self.scores.sites if self.scores else []
        if self.picked_site is None and all(each.channel_index is None for each in sites):
            return next(iter(sites), None)
        return next((each for each in sites if each.channel_index == self.site), None)

    @cached_property
    def _last_finished_trial(self) -> int | None:
        stream = self.daemon.stream
        window_s = self.daemon.header.protocol["effects"]["window_ms"] / 1000
        by_tick = stream.now_tick - stream.ticks(max(_AFTERMATH_S, 1.1 * window_s))
        for trial in reversed(self.daemon.journal.recent_trials):
            if trial.offset_tick is not None and trial.offset_tick <= by_tick:
                return trial.id
        return None
