"""The `[modules]` section, and the resting modules that protocols and analyses share."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from estimators.modules.communities import (
    DEFAULT_ALGORITHM,
    DEFAULT_COUNT,
    Algorithm,
    find_communities,
)
from estimators.modules.graphs import chance_correlation, strongest_links
from estimators.modules.partitions import NO_PART, Labels
from estimators.registry import ESTIMATORS, NotEnoughData
from protocols.jobs import Predictions
from protocols.strict import ChannelId, Strict

FileName = Annotated[str, Field(min_length=1, max_length=4096)]


@dataclass(frozen=True)
class RestingModules:
    graph: np.ndarray
    labels: Labels


class ModuleSettings(Strict):
    #: The resting predictor whose matrix is the graph. Its two directions are averaged.
    graph: str = "correlation"
    #: How communities are found. `spectral` needs the `modules` extra.
    algorithm: Algorithm = DEFAULT_ALGORITHM
    #: How many communities `fluid` and `spectral` look for.
    count: Annotated[int, Field(ge=2, le=1000)] = DEFAULT_COUNT
    #: Keep only the links from this percentile up, all with one weight, as Jain et al. do.
    percentile: Annotated[float, Field(ge=0, lt=100)] | None = None
    #: Groups to test, such as shanks or hemispheres: `{ left = [1, 2], right = [3, 4] }`.
    partition: dict[str, list[ChannelId]] = Field(default_factory=dict)
    #: The same as a table, with the columns `channel` and `group` (or `hemisphere`, `shank` or
    #: `area`). Paths start from the folder in which the command is run.
    partition_file: FileName | None = None
    #: A table of a task's trials, with the columns `time_s` (the end of the delay, on the
    #: recording's clock), `choice` and, optionally, `perturbation`. There, nothing, `none`,
    #: `control`, `no`, `false` or `0` marks a control trial. On a perturbed trial, give the choice
    #: that was called for.
    trials_file: FileName | None = None
    #: How much time before each trial's `time_s` is counted.
    choice_window_ms: Annotated[float, Field(ge=1, le=60_000)] = 400.0

    @field_validator("graph")
    @classmethod
    def _is_a_predictor(cls, name: str) -> str:
        if name not in ESTIMATORS:
            raise ValueError(f"{name!r} is not one of {', '.join(ESTIMATORS)}")
        return name

    @model_validator(mode="after")
    def _has_one_partition(self) -> Self:
        if self.partition and self.partition_file:
            raise ValueError("give partition or partition_file, not both")
        if self.partition and sum(map(bool, self.partition.values())) < 2:
            raise ValueError("a partition needs at least two groups with channels")
        listed = Counter(channel for group in self.partition.values() for channel in group)
        for channel, times in listed.most_common(1):
            if times > 1:
                raise ValueError(f"the partition lists channel {channel!r} {times} times")
        return self

    def pruned(self, graph: np.ndarray) -> np.ndarray:
        return graph if self.percentile is None else strongest_links(graph, self.percentile)

    def communities(self, graph: np.ndarray, usable: np.ndarray, noise: float, seed: int) -> Labels:
        """Of a graph that is already `pruned`. A channel that is not usable is labelled -1."""
        labels = np.full(len(usable), NO_PART)
        labels[usable] = find_communities(
            graph[np.ix_(usable, usable)],
            self.algorithm,
            count=self.count,
            noise=noise if self.percentile is None else 0.0,
            seed=seed,
        )
        return labels

    def at_rest(self, predictions: Predictions, bin_ms: float, seed: int) -> RestingModules:
        name = self.graph
        if name not in predictions.predictors:
            raise NotEnoughData(predictions.skipped.get(name, f"{name} was not computed"))
        graph, usable = self.pruned(predictions.predictors[name].matrix), predictions.usable
        bins = predictions.observed_s * 1000 / bin_ms
        noise = chance_correlation(bins, int(usable.sum())) if name == "correlation" else 0.0
        return RestingModules(graph, self.communities(graph, usable, noise, seed))
