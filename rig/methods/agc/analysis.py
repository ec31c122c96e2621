"""Signed links over time, and what the live monitor made of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.agc.tracking import (
    FALSE_DISCOVERY_RATE,
    MAX_SITES,
    Tracking,
    suggested_memory_s,
    track,
)
from estimators.predictors.rest import NotEnoughData, only_channels
from rig.analysis.results import Results
from rig.analysis.study import Analysis, Evidence, Study
from rig.methods.agc.monitoring import Monitoring, read_monitoring
from rig.recordings import Recording

#: Maps are a second apart unless there would be more than this, or more values in all.
_MOST_MAPS = 3600
_MOST_VALUES = 2_000_000
_FEWEST_MAPS = 30


@dataclass(frozen=True)
class Links(Study):
    #: Those that were followed: the axes of the maps.
    channels: list[str]
    tracking: Tracking
    #: As `tracking.time_s`, but for a session counted from its start.
    time_s: np.ndarray
    false_discovery_rate: float
    monitoring: Monitoring | None

    def last_links(self) -> list[dict[str, Any]]:
        """Those of the last map that had any test, the surest first."""
        tested = np.flatnonzero(np.isfinite(self.tracking.links).any(axis=(1, 2)))
        if not len(tested):
            return []
        links, deviance = self.tracking.links[tested[-1]], self.tracking.deviance[tested[-1]]
        found = sorted(np.argwhere(np.abs(links) > 0), key=lambda at: -deviance[tuple(at)])
        return [
            {
                "afferent": self.channels[afferent],
                "efferent": self.channels[efferent],
                "sign": "excitatory" if links[efferent, afferent] > 0 else "inhibitory",
                "j": abs(float(links[efferent, afferent])),
                "deviance": float(deviance[efferent, afferent]),
            }
            for efferent, afferent in found
        ]

    def summary(self) -> dict[str, Any]:
        links = {
            "memory_s": self.tracking.memory_s,
            "maps": len(self.time_s),
            **self._last_counts(),
        }
        return {"links": links} | (
            {"monitor": self.monitoring.summary()} if self.monitoring else {}
        )

    def arrays(self) -> dict[str, dict[str, np.ndarray]]:
        tracking = self.tracking
        files = {
            "links": {
                "channels": np.array(self.channels),
                "time_s": self.time_s,
                "links": tracking.links,
                "deviance": tracking.deviance,
                "noncentrality": tracking.noncentrality,
                "noncentrality_log_sd": tracking.noncentrality_log_sd,
                "freedom": np.array(tracking.freedom),
            }
        }
        return files | ({"monitor": self.monitoring.arrays()} if self.monitoring else {})

    def lines(self) -> list[str]:
        counts = self._last_counts()
        line = (
            f"Links at the end: {counts['excitatory']} excitatory, {counts['inhibitory']} "
            f"inhibitory (memory {self.tracking.memory_s:g} s). Their time course is in links.npz."
        )
        return [line, self.monitoring.verdict()] if self.monitoring else [line]

    def _last_counts(self) -> dict[str, int]:
        signs = [link["sign"] for link in self.last_links()]
        return {sign: signs.count(sign) for sign in ("excitatory", "inhibitory")}


def examine_links(results: Results, evidence: Evidence) -> Links | None:
    estimator, monitor = results.settings.estimator, results.settings.monitor
    if monitor is None and "agc" not in (estimator.name, *estimator.compared):
        return None
    recording, followed = evidence.recording(), results.usable
    if monitor and monitor.channels:
        followed = followed & np.isin(recording.channels, monitor.channels)
    spikes = only_channels(recording.spikes, followed)
    length_s = (spikes.stop_tick - spikes.start_tick) / spikes.ticks_per_second
    maps = np.clip(_MOST_VALUES // max(spikes.n_channels, 1) ** 2, _FEWEST_MAPS, _MOST_MAPS)
    false_discovery_rate = monitor.false_discovery_rate if monitor else FALSE_DISCOVERY_RATE
    try:
        tracking = track(
            spikes,
            _stimuli(recording),
            memory_s=monitor.memory_s if monitor else suggested_memory_s(spikes),
            step_s=max(math.ceil(length_s / maps), 1),
            false_discovery_rate=false_discovery_rate,
            progress=evidence.progress,
        )
    except NotEnoughData as error:
        evidence.notices.append(f"links were not followed over time: {error}")
        return None
    origin_tick = results.session.header.device.now_tick if results.session else 0
    return Links(
        channels=np.array(recording.channels)[followed].tolist(),
        tracking=tracking,
        time_s=tracking.time_s - origin_tick / spikes.ticks_per_second,
        false_discovery_rate=false_discovery_rate,
        monitoring=read_monitoring(evidence.session, results, recording)
        if evidence.session
        else None,
    )


def _stimuli(recording: Recording) -> list[tuple[int, int, int]]:
    """Each stimulus at each site has its own covariates. Past the limit, some share theirs."""
    kinds: dict[tuple[str | None, str], int] = {}
    return [
        (
            each.onset_tick,
            each.offset_tick,
            kinds.setdefault((each.site, repr(each.stimulus)), len(kinds) % MAX_SITES),
        )
        for each in recording.stimulations
        if not each.sham
    ]


ANALYSIS = Analysis(describe=examine_links)
