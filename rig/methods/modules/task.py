"""A task's trials: which channels predict the same choices, and what recovers a perturbation."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from estimators import intervals
from estimators.modules import agreement_graph, coding_recovery, match_communities
from estimators.modules.graphs import chance_correlation
from estimators.modules.matching import Match
from estimators.modules.partitions import Labels
from estimators.predictors.rest import NotEnoughData
from estimators.spikes import Spikes
from rig.analysis.results import Results
from rig.analysis.study import Evidence
from rig.errors import RigError
from rig.file_names import by_name
from rig.methods.modules.label_tables import read_task_trials


@dataclass(frozen=True)
class Task:
    control_trials: int
    #: The communities of the agreement graph, and the resting ones matched with them.
    labels: Labels
    match: Match
    #: A row for each perturbation and each group of channels.
    recoveries: list[dict[str, Any]]

    def summary(self) -> dict[str, Any]:
        return {
            "control_trials": self.control_trials,
            "jaccard": self.match.mean_jaccard,
            "p_value": self.match.p_value,
            "recovery": self.recoveries,
        }


def examine_task(
    results: Results, evidence: Evidence, resting: Labels, groups: tuple[list[str], Labels] | None
) -> Task | None:
    settings, seed, usable = results.settings.modules, results.settings.seed, results.usable
    if settings.trials_file is None:
        return None
    trials = read_task_trials(Path(settings.trials_file))
    spikes = evidence.recording().spikes
    counts, seen = _counts(spikes, trials.time_s, settings.choice_window_ms)
    evidence.notices.extend(by_name(each, [settings.trials_file]) for each in trials.notices)
    if not seen.all():
        evidence.notices.append(
            f"{(~seen).sum()} of the task's {len(seen)} trials are left out: they meet a gap, "
            "or lie outside the recording"
        )
    choice, perturbation = trials.choice[seen], trials.perturbation[seen]
    control = perturbation == ""
    try:
        graph = settings.pruned(agreement_graph(counts[control], choice[control], seed=seed))
    except NotEnoughData as error:
        start_s, stop_s = np.array([spikes.start_tick, spikes.stop_tick]) / spikes.ticks_per_second
        raise RigError(
            f"{settings.trials_file} has too few control trials within the recording "
            f"({start_s:g} to {stop_s:g} s): {error}"
        ) from error
    noise = chance_correlation(control.sum(), int(usable.sum()))
    labels = settings.communities(graph, usable, noise, seed)

    names, group_of = groups or (["all"], np.where(usable, 0, -1))
    recoveries = []
    for kind in np.unique(perturbation[~control]).tolist():
        hit = perturbation == kind
        used = control | hit
        try:
            for label, name in enumerate(names):
                inside = counts[np.ix_(used, group_of == label)]
                found = coding_recovery(inside, choice[used], hit[used], seed=seed)
                row = {"perturbation": kind, "group": name, "trials": int(hit.sum())}
                recoveries.append(row | asdict(found))
        except NotEnoughData as error:
            evidence.notices.append(f"no recovery is given for the perturbation {kind}: {error}")
    match = match_communities(resting, labels, seed=seed)
    return Task(int(control.sum()), labels, match, recoveries)


def _counts(spikes: Spikes, time_s: np.ndarray, window_ms: float) -> tuple[np.ndarray, np.ndarray]:
    """`counts[trial, channel]` before each time that was observed, and which those are."""
    width = spikes.bin_ticks(window_ms)
    stops = np.clip(time_s * spikes.ticks_per_second, spikes.start_tick, spikes.stop_tick + width)
    # Back to an edge of the source's own bins, so that nothing after the time is counted.
    early = np.rint(stops).astype(np.int64) - width - spikes.resolution_ticks + 1
    starts = np.array([spikes.align(tick) for tick in early.tolist()], dtype=np.int64)
    seen = intervals.covers(spikes.observed, starts, starts + width)
    counts = [spikes.binned(width, start, 1)[0][0] for start in starts[seen].tolist()]
    return np.reshape(counts, (-1, spikes.n_channels)), seen
