"""A graph of spike trains and burst trains, and its summary by layer or area."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from estimators.information import Graph
from estimators.significance import q_values
from protocols.information.settings import InformationSettings
from rig.recordings import Recording

SPIKES = "spikes"
#: The group of a channel that is in no other.
UNGROUPED = "other"


class Process(NamedTuple):
    channel: str
    #: `SPIKES`, or a band of bursts.
    kind: str


@dataclass(frozen=True)
class NamedGraph:
    processes: list[Process]
    graph: Graph
    #: `[efferent, afferent]`: the links that are reported.
    found: np.ndarray
    segments: int
    segment_s: float
    bin_ms: float
    memory_ms: float

    @property
    def tested(self) -> np.ndarray:
        return np.isfinite(self.graph.bits)

    def link_rows(self) -> list[dict[str, Any]]:
        """The links that were found, strongest first."""
        bits, p_value = self.graph.bits, self.graph.p_value
        return [
            {
                "source": self.processes[source].channel,
                "source_kind": self.processes[source].kind,
                "target": self.processes[target].channel,
                "target_kind": self.processes[target].kind,
                "bits": bits[target, source],
                "p_value": p_value[target, source],
            }
            for target, source in sorted(np.argwhere(self.found), key=lambda at: -bits[tuple(at)])
        ]

    def group_rows(self, groups: dict[str, str]) -> list[dict[str, Any]]:
        """For each two groups with a link: the mean over their tested pairs, unlinked ones as 0."""
        pairs = defaultdict(list)
        for target, source in np.argwhere(self.tested):
            ends = self.processes[source], self.processes[target]
            key = tuple(name for end in ends for name in (groups[end.channel], end.kind))
            pairs[key].append((self.found[target, source], self.graph.bits[target, source]))
        rows = [
            dict(zip(("source", "source_kind", "target", "target_kind"), key, strict=True))
            | {
                "links": int(sum(is_found for is_found, _ in members)),
                "pairs": len(members),
                "bits": fmean(is_found * bits for is_found, bits in members),
            }
            for key, members in pairs.items()
        ]
        return sorted((row for row in rows if row["links"]), key=lambda row: -row["bits"])

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "channels": np.array([each.channel for each in self.processes]),
            "kinds": np.array([each.kind for each in self.processes]),
            "q_value": q_values(self.graph.p_value),
            "found": self.found,
            **vars(self.graph),
        }


def channel_groups(
    recording: Recording, channels: list[str], settings: InformationSettings
) -> dict[str, str]:
    """Channel -> its layer or area: as named, or else by depth if the layout is a probe's."""
    groups = {channel: name for name, members in settings.groups.items() for channel in members}
    groups = groups or _layers(recording, settings.boundaries_um)
    return groups | {channel: UNGROUPED for channel in channels if channel not in groups}


def _layers(recording: Recording, boundaries_um: list[float]) -> dict[str, str]:
    """A layout does not say which end is the surface, so layers are named by their range of y."""
    if recording.positions_um is None:
        return {}
    is_placed = np.isfinite(recording.positions_um).all(axis=1)
    x_um, y_um = recording.positions_um[is_placed, :2].T
    if not len(y_um) or not (boundaries_um or np.ptp(y_um) > 2 * np.ptp(x_um)):
        return {}
    edges = sorted(set(boundaries_um)) or [(y_um.min() + y_um.max()) / 2]
    between = [f"y {low:g}–{high:g} µm" for low, high in pairwise(edges)]
    names = [f"y < {edges[0]:g} µm", *between, f"y ≥ {edges[-1]:g} µm"]
    # An LFP channel may go by the name of a sorted unit's electrode.
    ids = [recording.channels, *filter(None, [recording.electrodes])]
    return {
        str(np.array(each)[is_placed][place]): names[
            int(np.searchsorted(edges, y_um[place], "right"))
        ]
        for each in ids
        for place in np.argsort(y_um, kind="stable")
    }
