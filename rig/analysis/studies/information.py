"""Directed information among the spike trains, and between them and the LFP's bursts."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from estimators import intervals
from estimators.information import Design, Measure, information_graph
from estimators.information.graph import MOST_SIDES, Pair, Progress, pair_work_s
from estimators.information.significance import FEWEST_SEGMENTS
from estimators.predictors.rest import NotEnoughData
from estimators.quality import screen_channels
from estimators.registry import Connectivity, site_scores
from estimators.spikes import MAX_BINNED_CELLS, Spikes
from protocols.information import InformationSettings
from protocols.jobs import Predictions
from protocols.settings import ProtocolSettings
from rig.analysis.results import Results
from rig.analysis.studies.bursts import BurstStudy
from rig.analysis.studies.spike_field import SPIKES, NamedGraph, Process, channel_groups
from rig.analysis.study import Evidence, Study
from rig.errors import RigError
from rig.recordings import Recording

_PAIRS_TO_COST = 12
#: With fewer bursts than this, a channel's band is left out.
_FEWEST_BURSTS = 20


@dataclass(frozen=True)
class Information(Study):
    settings: InformationSettings
    among_spikes: NamedGraph | None
    spike_field: NamedGraph | None
    #: Channel -> its layer or area.
    groups: dict[str, str]
    flow: Predictions | None

    def predictions(self) -> Predictions | None:
        return self.flow

    def summary(self) -> dict[str, Any]:
        graphs = {
            name: {"links": graph.link_rows(), "groups": graph.group_rows(self.groups)}
            for name, graph in self._graphs().items()
        }
        return {"information": {"test": self.settings.test, **graphs}}

    def arrays(self) -> dict[str, dict[str, np.ndarray]]:
        return {
            f"information-{name.replace('_', '-')}": graph.arrays()
            for name, graph in self._graphs().items()
        }

    def lines(self) -> list[str]:
        lines = []
        if spikes := self.among_spikes:
            pruned = int((spikes.graph.explained_by >= 0).sum())
            lines.append(
                f"Directed information links {spikes.found.sum()} of {spikes.tested.sum()} ordered "
                f"pairs of channels{f', after pruning {pruned} as indirect' if pruned else ''}."
            )
        if field := self.spike_field:
            led = sum(row["target_kind"] == SPIKES for row in field.link_rows())
            lines.append(
                f"Of {field.tested.sum() // 2} pairs of a spike train and a burst train, the "
                f"bursts lead in {led} and the spikes in {field.found.sum() - led}."
            )
        return lines

    def _graphs(self) -> dict[str, NamedGraph]:
        graphs = {"spikes": self.among_spikes, "spike_field": self.spike_field}
        return {name: graph for name, graph in graphs.items() if graph}


@dataclass(frozen=True)
class _Job:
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


def examine_information(results: Results, evidence: Evidence) -> Information | None:
    asked = results.settings
    is_chosen = asked.estimator.name == "di"
    if not (is_chosen or asked.di):
        return None
    try:
        return _examine(results, evidence, asked.di or InformationSettings())
    except ValueError as error:
        cause = f"directed information cannot be estimated: {error}"
        if is_chosen and results.session is None:
            raise RigError(cause) from error
        results.notices.append(cause)  # a session's other results must not be lost to it
        return None


def _examine(results: Results, evidence: Evidence, settings: InformationSettings) -> Information:
    recording, asked = evidence.recording(), results.settings
    bursts = results.studies.get("bursts")
    lfp_channels = list(recording.lfp[0].channels) if recording.lfp else []
    for channel in settings.named_channels():
        if channel not in (*recording.channels, *lfp_channels):
            raise ValueError(f"[di] names channel {channel!r}, which the recording does not have")
    spikes = recording.spikes.within(_usable_time(recording, asked, settings.trials))
    excluded = screen_channels(spikes)
    by_channel = np.argsort(spikes.channel_index, kind="stable")
    ticks = np.repeat(spikes.ticks[by_channel], spikes.count[by_channel])
    trains = {
        Process(recording.channels[index], SPIKES): train
        for index, train in enumerate(np.split(ticks, np.cumsum(spikes.totals())[:-1]))
        if index not in excluded
    }

    jobs: dict[str, _Job] = {}
    if pairs := _chosen(list(trains), list(trains), settings):
        jobs["spikes"] = _job(trains, pairs, spikes, recording, asked, settings, scale=1)
    if isinstance(bursts, BurstStudy):
        try:
            jobs |= _spike_field_job(trains, bursts, spikes, recording, asked, settings)
        except ValueError as error:
            results.notices.append(f"there is no spike-field graph: {error}")
    if not jobs:
        raise NotEnoughData(
            f"there is no pair to test: {len(trains)} of {spikes.n_channels} channels are usable "
            f"in {spikes.observed_s:.1f} s, and a channel needs 30 spikes"
        )

    work_s = {name: job.work_s() for name, job in jobs.items()}
    _check_cost(sum(work_s.values()), sum(len(job.pairs) for job in jobs.values()), settings)
    graphs: dict[str, NamedGraph] = {}
    for name, job in jobs.items():

        def progress(done: float, total: float, name: str = name) -> None:
            pairs, earlier_s = len(jobs[name].pairs), sum(work_s[each] for each in graphs)
            pruning_s = (total / pairs - 1) * work_s[name]
            evidence.progress(
                earlier_s + done / pairs * work_s[name], sum(work_s.values()) + pruning_s
            )

        graphs[name] = job.run(settings, asked.seed, progress)
    flow = None
    if asked.estimator.name == "di" and "spikes" in graphs:
        flow = _predictions(graphs["spikes"], spikes, recording, excluded)
    groups = channel_groups(recording, [*recording.channels, *lfp_channels], settings)
    return Information(settings, graphs.get("spikes"), graphs.get("spike_field"), groups, flow)


def _usable_time(recording: Recording, asked: ProtocolSettings, trials: bool) -> np.ndarray:
    """The rest, as for any estimator. For trials, all but the stimuli themselves."""
    spikes = recording.spikes
    trains = [(t.onset_tick, t.offset_tick) for t in recording.stimulations if not t.sham]
    if trials:
        return intervals.subtract(spikes.observed, trains)
    around_s = np.array([-asked.effects.before_gap_ms / 1000, asked.rest.recovery_s])
    masked = np.reshape(trains, (-1, 2)) + np.round(around_s * spikes.ticks_per_second)
    rest = intervals.merge(recording.rest_ticks or (spikes.start_tick, spikes.stop_tick))
    return intervals.subtract(rest, masked)


def _chosen(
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


def _spike_field_job(
    trains: dict[Process, np.ndarray],
    study: BurstStudy,
    spikes: Spikes,
    recording: Recording,
    asked: ProtocolSettings,
    settings: InformationSettings,
) -> dict[str, _Job]:
    rises = {}
    for band in study.bands:
        spikes = spikes.within(band.events.observed)
        for channel, bursts in zip(study.channels, band.bursts, strict=True):
            if len(bursts) >= _FEWEST_BURSTS:
                rises[Process(channel, band.name)] = np.sort(
                    bursts.rise_s * spikes.ticks_per_second
                )
    if not rises:
        raise NotEnoughData(f"no LFP channel has {_FEWEST_BURSTS} bursts")
    ends = list(trains), list(rises)
    chosen = _chosen(*ends, settings) + _chosen(*ends[::-1], settings)
    pairs = list(dict.fromkeys(chosen + [(target, source) for source, target in chosen]))
    if not pairs:
        return {}
    job = _job(trains | rises, pairs, spikes, recording, asked, settings, settings.burst_scale)
    # The published rule for the dominant direction uses no surrogates.
    return {"spike_field": replace(job, design=replace(job.design, shuffles=0))}


def _job(
    events: dict[Process, np.ndarray],
    pairs: list[tuple[Process, Process]],
    spikes: Spikes,
    recording: Recording,
    asked: ProtocolSettings,
    settings: InformationSettings,
    scale: int,
) -> _Job:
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
        starts, conditions = _trials(recording, spikes, length, asked.effects.after_gap_ms)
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
    return _Job(events, pairs, edge_ticks, spikes.ticks_per_second, design)


def _trials(
    recording: Recording, spikes: Spikes, length: int, gap_ms: float
) -> tuple[list[int], tuple[int, ...]]:
    """Each begins as soon after its stimulus as it is observed, at the same delay for all."""
    offsets = np.array([each.offset_tick for each in recording.stimulations], dtype=np.int64)
    earliest = offsets + round(gap_ms / 1000 * spikes.ticks_per_second)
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


def _check_cost(work_s: float, pairs: int, settings: InformationSettings) -> None:
    if work_s > 60 * settings.max_minutes:
        raise ValueError(
            f"{pairs:,} ordered pairs would take about {work_s / 60:,.3g} minutes (and pruning up "
            f"to {MOST_SIDES} times as long again), above di.max_minutes = "
            f"{settings.max_minutes:g}. Raise that, shorten the time with --stop-s, or choose "
            "pairs with --channels, --set di.sources=[1,2], di.targets or di.pairs=[[1,2],[2,1]]"
        )


def _predictions(
    named: NamedGraph, spikes: Spikes, recording: Recording, excluded: dict[int, str]
) -> Predictions:
    places = [recording.channels.index(each.channel) for each in named.processes]
    matrix, p_value = np.full((2, spikes.n_channels, spikes.n_channels), np.nan)
    matrix[np.ix_(places, places)] = named.graph.bits
    p_value[np.ix_(places, places)] = named.graph.p_value
    return Predictions(
        estimator="di",
        predictors={"di": Connectivity(matrix, p_value, site_scores(matrix))},
        skipped={},
        excluded=excluded,
        rate_hz=spikes.totals() / spikes.observed_s,
        rest_span=(spikes.start_tick, spikes.stop_tick),
        observed_s=named.segments * named.segment_s,
    )
