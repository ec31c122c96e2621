"""Directed information among the spike trains, and between them and the LFP's bursts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators import intervals
from estimators.information.graph import MOST_SIDES
from estimators.predictors.rest import NotEnoughData
from estimators.quality import screen_channels
from estimators.registry import Connectivity, site_scores
from estimators.spikes import Spikes
from protocols.information.settings import InformationSettings
from protocols.jobs import Predictions
from protocols.settings import ProtocolSettings
from rig.analysis.results import Results
from rig.analysis.study import Analysis, Evidence, Study
from rig.errors import RigError
from rig.methods.information.graphs import SPIKES, NamedGraph, Process, channel_groups
from rig.methods.information.jobs import GraphJob, chosen_pairs, graph_job, spike_field_job
from rig.recordings import Recording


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
        evidence.notices.append(cause)  # a session's other results must not be lost to it
        return None


def _examine(results: Results, evidence: Evidence, settings: InformationSettings) -> Information:
    recording, asked = evidence.recording(), results.settings
    bursts = [each for study in results.estimates.values() for each in study.field_events()]
    lfp_channels = list(recording.lfp[0].channels) if recording.lfp else []
    for channel in settings.named_channels():
        if channel not in (*recording.channels, *lfp_channels):
            raise ValueError(f"[di] names channel {channel!r}, which the recording does not have")
    spikes = recording.spikes.within(_usable_time(recording, asked, settings.trials))
    excluded = screen_channels(spikes) | results.screening.excluded
    by_channel = np.argsort(spikes.channel_index, kind="stable")
    ticks = np.repeat(spikes.ticks[by_channel], spikes.count[by_channel])
    trains = {
        Process(recording.channels[index], SPIKES): train
        for index, train in enumerate(np.split(ticks, np.cumsum(spikes.totals())[:-1]))
        if index not in excluded
    }

    jobs: dict[str, GraphJob] = {}
    if pairs := chosen_pairs(list(trains), list(trains), settings):
        jobs["spikes"] = graph_job(trains, pairs, spikes, recording, asked, settings, scale=1)
    if bursts:
        try:
            jobs |= spike_field_job(trains, bursts, spikes, recording, asked, settings)
        except ValueError as error:
            evidence.notices.append(f"there is no spike-field graph: {error}")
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
    before_gap, _ = asked.effects.windows.gap_ticks(spikes.ticks_per_second)
    recovery = round(asked.rest.recovery_s * spikes.ticks_per_second)
    masked = [(onset - before_gap, offset + recovery) for onset, offset in trains]
    rest = intervals.merge(recording.rest_ticks or (spikes.start_tick, spikes.stop_tick))
    return intervals.subtract(rest, masked)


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


ANALYSIS = Analysis(estimate=examine_information)
