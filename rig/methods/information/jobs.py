"""The pairs that directed information is to test, and the segments that it counts in."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from estimators import intervals
from estimators.information import Design, Measure, information_graph
from estimators.information.graph import Pair, Progress, pair_work_s
from estimators.information.significance import FEWEST_SEGMENTS
from estimators.predictors.rest import NotEnoughData
from estimators.spikes import MAX_BINNED_CELLS, Spikes
from protocols.information.settings import InformationSettings
from protocols.settings import ProtocolSettings
from rig.analysis.study import FieldEvents
from rig.methods.information.graphs import SPIKES, NamedGraph, Process
from rig.recordings import Recording

_PAIRS_TO_COST = 12
#: A channel's band is left out with fewer bursts, or with hardly more than noise would give.
_FEWEST_BURSTS, _TIMES_NOISE = 20, 3


@dataclass(frozen=True)
class GraphJob:
    """One graph's pairs, and the segments in which their events are counted."""

    #: The ticks of each one's events, in order.
    events: dict[Process, np.ndarray]
    pairs: list[tuple[Process, Process]]
    #: `[segment, bin + 1]`
    edge_ticks: np.ndarray
    ticks_per_second: float
    design: Design

    def counts(self, processes: list[Process]) -> np.ndarray:
        if (cells := len(processes) * self.edge_ticks.size) > MAX_BINNED_CELLS:
            raise ValueError(f"{cells:,} counts exceed {MAX_BINNED_CELLS:,}: choose fewer channels")
        below = (np.searchsorted(self.events[each], self.edge_ticks) for each in processes)
        return np.array([np.diff(each).astype(np.int32) for each in below])

    def work_s(self) -> float:
        places = np.random.default_rng(0).permutation(len(self.pairs))[:_PAIRS_TO_COST]
        sample = [pair_work_s(self.counts([*self.pairs[i]][::-1]), self.design) for i in places]
        return float(np.mean(sample)) * len(self.pairs)

    def run(self, settings: InformationSettings, seed: int, progress: Progress) -> NamedGraph:
        used = {process for pair in self.pairs for process in pair}
        index = {each: place for place, each in enumerate(p for p in self.events if p in used)}
        pairs: list[Pair] = [(index[source], index[target]) for source, target in self.pairs]
        has_bursts = any(each.kind != SPIKES for each in used)
        graph = information_graph(
            self.counts(list(index)),
            pairs,
            self.design,
            false_discovery_rate=settings.false_discovery_rate,
            prune=settings.prune and not has_bursts,
            seed=seed,
            progress=progress,
        )
        bin_ms = np.diff(self.edge_ticks[0, :2]).item() * 1000 / self.ticks_per_second
        segments, edges = self.edge_ticks.shape
        return NamedGraph(
            list(index),
            graph,
            found=graph.dominant if has_bursts else graph.direct,
            segments=segments,
            segment_s=(edges - 1) * bin_ms / 1000,
            bin_ms=bin_ms,
            memory_ms=self.design.measure.memory * bin_ms,
        )


def chosen_pairs(
    sources: list[Process], targets: list[Process], settings: InformationSettings
) -> list[tuple[Process, Process]]:
    listed = {tuple(pair) for pair in settings.pairs}
    sources = [each for each in sources if not settings.sources or each.channel in settings.sources]
    targets = [each for each in targets if not settings.targets or each.channel in settings.targets]
    return [
        (source, target)
        for source, target in product(sources, targets)
        if source != target and (not listed or (source.channel, target.channel) in listed)
    ]


def spike_field_job(
    trains: dict[Process, np.ndarray],
    bands: list[FieldEvents],
    spikes: Spikes,
    recording: Recording,
    asked: ProtocolSettings,
    settings: InformationSettings,
) -> dict[str, GraphJob]:
    rises = {}
    for band in bands:
        spikes = spikes.within(band.observed)
        by_noise = (
            band.false_rate_hz * intervals.total_ticks(band.observed) / spikes.ticks_per_second
        )
        for channel, times_s in band.times_s.items():
            if len(times_s) >= max(_FEWEST_BURSTS, _TIMES_NOISE * by_noise):
                rises[Process(channel, band.kind)] = np.sort(times_s * spikes.ticks_per_second)
    if not rises:
        raise NotEnoughData(f"no LFP channel has {_FEWEST_BURSTS} bursts, and far more than noise")
    ends = list(trains), list(rises)
    chosen = chosen_pairs(*ends, settings) + chosen_pairs(*ends[::-1], settings)
    pairs = list(dict.fromkeys(chosen + [(target, source) for source, target in chosen]))
    if not pairs:
        return {}
    job = graph_job(trains | rises, pairs, spikes, recording, asked, settings, settings.burst_scale)
    # The published rule for the dominant direction uses no surrogates.
    return {"spike_field": replace(job, design=replace(job.design, shuffles=0))}


def graph_job(
    events: dict[Process, np.ndarray],
    pairs: list[tuple[Process, Process]],
    spikes: Spikes,
    recording: Recording,
    asked: ProtocolSettings,
    settings: InformationSettings,
    scale: int,
) -> GraphJob:
    bin_ticks = spikes.bin_ticks(scale * settings.bin_ms)
    bin_ms = 1000 * bin_ticks / spikes.ticks_per_second
    measure = Measure(
        memory=max(round(scale * settings.memory_ms / bin_ms), 1),
        window=max(round(scale * (settings.window_ms or 0) / bin_ms), 1),
        simultaneous=settings.test == "published",
    )
    bins = max(
        int(1000 * settings.segment_s * (1 if settings.trials else scale) / bin_ms + 1e-6), 1
    )
    length, conditions = bins * bin_ticks, None
    if settings.trials:
        _, after_gap = asked.effects.windows.gap_ticks(spikes.ticks_per_second)
        starts, conditions = _trials(recording, spikes, length, after_gap)
    else:
        starts = [
            start
            for first, stop in spikes.observed.tolist()
            for start in range(spikes.align(first), stop - length + 1, length)
        ]
    if len(starts) < FEWEST_SEGMENTS:
        what = "repeated trials" if settings.trials else "resting segments"
        raise NotEnoughData(
            f"there are {len(starts)} unbroken {what} of {bins * bin_ms / 1000:g} s "
            f"(see di.segment_s), and {FEWEST_SEGMENTS} are needed"
        )
    edge_ticks = np.array(starts)[:, None] + bin_ticks * np.arange(bins + 1)
    design = Design(measure, settings.test, conditions)
    return GraphJob(events, pairs, edge_ticks, spikes.ticks_per_second, design)


def _trials(
    recording: Recording, spikes: Spikes, length: int, gap_ticks: int
) -> tuple[list[int], tuple[int, ...]]:
    """Each begins as soon after its stimulus as it is observed, at the same delay for all."""
    offsets = np.array([each.offset_tick for each in recording.stimulations], dtype=np.int64)
    earliest = offsets + gap_ticks
    following = np.searchsorted(spikes.observed[:, 1], earliest, side="right")
    waits = np.maximum(np.r_[spikes.observed[:, 0], 0][following] - earliest, 0)
    delay = int(np.quantile(waits, 0.9, method="higher")) if len(waits) else 0
    kinds: dict[tuple[str | None, bool, str], int] = {}
    trials, free_tick = [], spikes.start_tick
    for tick, each in sorted(
        zip(earliest.tolist(), recording.stimulations, strict=True), key=lambda t: t[0]
    ):
        start = spikes.align(tick + delay)
        if start >= free_tick and intervals.covers(spikes.observed, start, start + length):
            kind = each.site, each.sham, repr(each.stimulus)
            trials.append((start, kinds.setdefault(kind, len(kinds))))
            free_tick = start + length
    repeats = Counter(kind for _, kind in trials)
    trials = [(start, kind) for start, kind in trials if repeats[kind] > 1]
    return [start for start, _ in trials], tuple(kind for _, kind in trials)
