"""The resting modules: whether they survive stimulation, and whether they contain its effects."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from estimators import intervals
from estimators.modules import correlation_graph, match_communities, modularity, modularity_test
from estimators.modules.communities import SMALLEST_MODULE
from estimators.modules.graphs import chance_correlation
from estimators.modules.matching import Match
from estimators.modules.partitions import NO_PART, Labels, ModularityTest, members, share_within
from estimators.significance import ALPHA
from protocols.modules.settings import ModuleSettings, RestingModules
from rig.analysis.offline import predict
from rig.analysis.results import Results
from rig.analysis.study import Analysis, Evidence, Study
from rig.errors import RigError
from rig.file_names import by_name
from rig.methods.modules.label_tables import partition_labels, read_partition
from rig.methods.modules.task import Task, examine_task

#: A module survives if it beats chance and shares at least this much with its match.
SURVIVING_JACCARD = 0.5
#: How much of the time after each train makes the graph under stimulation.
WINDOW_MS = 500.0
_FEWEST_TRIALS, _MOST_TRIALS = 20, 2000


@dataclass(frozen=True)
class Survival:
    """The communities of the time just after the trains, matched with those of the rest."""

    labels: Labels
    match: Match
    #: The same for as much time just before the trains, to tell a lost module from scant data.
    control: Match
    trials: int

    @property
    def survived(self) -> np.ndarray:
        return _is_found(self.match)

    def answers(self) -> dict[int, str]:
        """Whether each resting module survives: "yes", "no" or "unclear"."""
        words = np.select([self.survived, _is_found(self.control)], ["yes", "no"], "unclear")
        return dict(zip(self.match.labels.tolist(), words.tolist(), strict=True))

    def verdict(self) -> str:
        verdict = f"{self.survived.sum()} of {len(self.survived)} survive stimulation"
        if unclear := list(self.answers().values()).count("unclear"):
            verdict += f", and {unclear} cannot be found just before the trains either"
        return verdict


class Containment(NamedTuple):
    channel: str
    #: Its place in `communities`.
    community: int
    #: Of the effect beyond chance. NaN unless the site had one.
    share_in_module: float
    #: What an effect spread evenly over the array would give.
    share_of_channels: float


class Partition(NamedTuple):
    groups: list[str]
    labels: Labels
    test: ModularityTest


@dataclass(frozen=True)
class NoModules(Study):
    """Without a rest there are none, and the summary says so."""

    def summary(self) -> dict[str, Any]:
        return {"communities": [], "modularity": None}


@dataclass(frozen=True)
class Modules(Study):
    channels: tuple[str, ...]
    settings: ModuleSettings
    rest: RestingModules
    modularity: float
    survival: Survival | None
    sites: list[Containment]
    partition: Partition | None = None
    task: Task | None = None

    @property
    def communities(self) -> list[list[str]]:
        """Every usable channel once, the largest community first."""
        return [[self.channels[i] for i in group] for group in members(self.rest.labels)]

    @property
    def count(self) -> int:
        """How many of the first communities are large enough to be called modules."""
        return sum(len(group) >= SMALLEST_MODULE for group in members(self.rest.labels))

    def summary(self) -> dict[str, Any]:
        survival, partition = self.survival, self.partition
        details = {
            "graph": self.settings.graph,
            "algorithm": self.settings.algorithm,
            "survival": survival
            and {
                "trials": survival.trials,
                "surviving": survival.match.labels[survival.survived],
                "jaccard": survival.match.mean_jaccard,
                "jaccard_before": survival.control.mean_jaccard,
                "null_jaccard": survival.match.null_draws.mean(),
                "p_value": survival.match.p_value,
            },
            "sites": [site._asdict() for site in self.sites],
            "partition": partition and {"groups": partition.groups, **asdict(partition.test)},
            "task": self.task and self.task.summary(),
        }
        return {"communities": self.communities, "modularity": self.modularity, "modules": details}

    def lines(self) -> list[str]:
        if self.count < 2:
            lines = ["The rest does not divide the channels into modules."]
        else:
            verdict = f"; {self.survival.verdict()}" if self.survival else ""
            lines = [f"Modules at rest: {self.count} (modularity {self.modularity:.2f}){verdict}."]
        if self.partition:
            test = self.partition.test
            lines.append(
                f"The given partition has modularity {test.modularity:.2f} "
                f"(p = {test.p_value:.3f} against permuted labels)."
            )
        return lines


def examine_modules(results: Results, evidence: Evidence) -> Study:
    study = None
    with _sparing_a_session(results, evidence, "no modules were found"):
        study = find_modules(_with_graph(results, evidence))
    if study is None:
        return NoModules()
    with _sparing_a_session(results, evidence, "the partition was not tested"):
        study = replace(study, partition=_partition(results, evidence, study.rest))
    with _sparing_a_session(results, evidence, "the task was not analysed"):
        groups = study.partition[:2] if study.partition else None
        study = replace(study, task=examine_task(results, evidence, study.rest.labels, groups))
    return study


def find_modules(results: Results) -> Modules | None:
    """All that needs no further file. The console shows this much as the trials come in."""
    settings, predictions = results.settings, results.predictions
    if predictions is None or not settings.estimator.ranks_at_rest:
        return None
    if settings.modules.graph not in predictions.predictors:
        return None
    rest = settings.modules.at_rest(predictions, settings.estimator.bin_ms, settings.seed)
    return Modules(
        channels=results.channels,
        settings=settings.modules,
        rest=rest,
        modularity=modularity(rest.graph, rest.labels),
        survival=_survival(results, rest.labels),
        sites=_containment(results, rest.labels),
    )


def _with_graph(results: Results, evidence: Evidence) -> Results:
    """Compute the graph now, if it is not among the predictors that were compared."""
    settings, predictions, name = (
        results.settings,
        results.predictions,
        results.settings.modules.graph,
    )
    if not predictions or not settings.estimator.ranks_at_rest or name in predictions.predictors:
        return results
    alone = settings.estimator.model_copy(update={"name": name, "compare": [], "surrogates": 0})
    try:
        found = predict(evidence.recording(), settings.model_copy(update={"estimator": alone}))
    except RigError as error:
        evidence.notices.append(f"no modules were found: {error}")
        return results
    return replace(results, predictions=found)


@contextmanager
def _sparing_a_session(results: Results, evidence: Evidence, loss: str) -> Iterator[None]:
    """An analysis can be run again with the fault put right. A session must get its report."""
    try:
        yield
    except (RigError, ValueError) as error:
        if results.session is None:
            raise RigError(str(error)) from error
        asked = results.settings.modules
        cause = by_name(str(error), [asked.partition_file, asked.trials_file])
        evidence.notices.append(f"{loss}: {cause}")


def _is_found(match: Match) -> np.ndarray:
    return (match.jaccard >= SURVIVING_JACCARD) & (match.p_values <= ALPHA)


def _survival(results: Results, resting: Labels) -> Survival | None:
    settings, usable = results.settings, results.usable
    windows, conditions = _around_trains(results)
    if len(conditions) < _FEWEST_TRIALS:
        return None
    samples = (len(conditions) - len(set(conditions))) * windows.shape[2]
    noise = chance_correlation(samples, int(usable.sum()))

    def communities(activity: np.ndarray) -> Labels:
        # Less each site's mean response, or all that it drives would be one module by that alone.
        graph = settings.modules.pruned(correlation_graph(activity, conditions))
        return settings.modules.communities(graph, usable, noise, settings.seed)

    before, after = communities(windows[:, 0]), communities(windows[:, 1])
    control, match = (match_communities(resting, x, seed=settings.seed) for x in (before, after))
    return Survival(after, match, control, len(conditions)) if len(match.labels) else None


def _around_trains(results: Results) -> tuple[np.ndarray, np.ndarray]:
    """`counts[trial, before or after, bin, channel]` of the trains with no gap or other train
    nearby, and a number for each one's site and stimulus.
    """
    settings, spikes = results.settings, results.recording.spikes
    trains = [each for each in results.recording.stimulations if not each.sham]
    spans = [(each.onset_tick, max(each.offset_tick, each.onset_tick + 1)) for each in trains]
    ticks_per_ms = spikes.ticks_per_second / 1000
    bin_ticks = spikes.bin_ticks(min(settings.estimator.bin_ms, WINDOW_MS))
    bins = max(round(WINDOW_MS * ticks_per_ms) // bin_ticks, 1)
    length = bins * bin_ticks
    before_gap, after_gap = settings.effects.windows.gap_ticks(spikes.ticks_per_second)
    lead = before_gap + length + spikes.resolution_ticks
    starts = np.array(
        [spikes.align(tick) for onset, stop in spans for tick in (onset - lead, stop + after_gap)],
        dtype=np.int64,
    )
    clear = intervals.covers(intervals.subtract(spikes.observed, spans), starts, starts + length)
    used = np.flatnonzero(clear.reshape(-1, 2).all(axis=1))[:_MOST_TRIALS]
    counts = [
        [spikes.binned(bin_ticks, start, bins)[0] for start in pair]
        for pair in starts.reshape(-1, 2)[used].tolist()
    ]
    kinds = [repr((trains[trial].site, trains[trial].stimulus)) for trial in used]
    return np.array(counts), np.unique(kinds, return_inverse=True)[1]


def _containment(results: Results, labels: Labels) -> list[Containment]:
    sites = []
    for each in results.sites:
        index = each.channel_index
        if index is None or labels[index] == NO_PART:
            continue
        share, even = share_within(each.effect.ks - each.effect.null_ks, labels, index)
        share = share if each.overall.p_value <= ALPHA else np.nan
        sites.append(Containment(results.channels[index], int(labels[index]), share, even))
    return sites


def _partition(results: Results, evidence: Evidence, rest: RestingModules) -> Partition | None:
    settings = results.settings.modules
    path = settings.partition_file
    groups = read_partition(Path(path)) if path else settings.partition
    if not groups:
        return None
    labels = partition_labels(groups, results.channels, path or "modules.partition")
    if missing := int((results.usable & (labels == NO_PART)).sum()):
        evidence.notices.append(f"{missing} usable channel(s) are in no group of the partition")
    labels[~results.usable] = NO_PART
    test = modularity_test(rest.graph, labels, seed=results.settings.seed)
    return Partition(list(groups), labels, test)


ANALYSIS = Analysis(describe=examine_modules)
