"""The `[search]` section of a protocol file."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from estimators.search.memory import DEVIATES, Remembered
from protocols.settings import StimulationSettings
from protocols.strict import ChannelId, NonNegative, Strict

ConfirmTrials = Annotated[int, Field(ge=10, le=1000)]
#: An earlier session: its folder, as the protocol file gives it.
Folder = Annotated[str, Field(min_length=1, max_length=1000)]


class EarlierEffects(Strict):
    """What was taken from an earlier session. The new one stores it, and so verifies alone."""

    folder: Folder
    session: str
    sites: list[ChannelId]
    trials: list[Annotated[int, Field(ge=0)]]
    #: For each site, the quantiles of its effect: see `estimators.search.memory`.
    quantiles: list[list[float]]

    @classmethod
    def of(cls, found: Remembered, sites: list[str], folder: str, session: str) -> Self:
        trials, quantiles = found.trials.tolist(), found.quantiles.round(6).tolist()
        return cls(folder=folder, session=session, sites=sites, trials=trials, quantiles=quantiles)

    def at(self, sites: list[str]) -> Remembered:
        row_of = {site: row for row, site in enumerate(self.sites)}
        rows = [row_of.get(site, -1) for site in sites]
        quantiles = np.array([*self.quantiles, [np.nan] * len(DEVIATES)])
        return Remembered(quantiles[rows], np.array([*self.trials, 0])[rows])

    @model_validator(mode="after")
    def _has_values_for_each_site(self) -> Self:
        lengths = [len(row) for row in self.quantiles]
        if len(self.sites) != len(self.trials) or lengths != [len(DEVIATES)] * len(self.sites):
            raise ValueError(f"each site needs its trials and {len(DEVIATES)} quantiles")
        return self


class SearchSettings(Strict):
    #: Methods 1 and 2 are less reliable, and serve only to verify and resume their own sessions.
    method: Literal[1, 2, 3] = 3
    #: The sites to choose from. Empty: every usable one.
    sites: list[ChannelId] = Field(default_factory=list)
    #: The channels to affect. Empty: every usable one that is not spared.
    targets: list[ChannelId] = Field(default_factory=list)
    #: Their mean effect is subtracted, and they are never stimulated.
    spared: list[ChannelId] = Field(default_factory=list)
    #: How much the spared channels count against the targets.
    spare_weight: Annotated[NonNegative, Field(le=100)] = 1.0
    #: Stop when the leader is this likely to fall short of the best by at most `tolerance`.
    confidence: Annotated[float, Field(ge=0.5, lt=1)] = 0.9
    #: A site is good within this fraction of the best one's effect on the targets.
    tolerance: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    #: In all, the confirmation's included.
    max_trains: Annotated[int, Field(le=10_000)] = 800
    #: The most confirming trains, with as many shams. Given alone, it means exactly that many.
    confirm_trials: ConfirmTrials = 40
    #: The fewest, which a large effect gets.
    min_confirm_trials: ConfirmTrials = 10
    #: The chance of a winner where stimulation does nothing.
    alpha: Annotated[float, Field(ge=0.001, le=0.05)] = 0.01
    #: The folders of up to 20 earlier sessions, beside the protocol file or in the working folder.
    #: Of several stimuli in one, today's is taken, or else the commonest.
    earlier: list[Folder] = Field(default_factory=list, max_length=20)
    #: Filled in from `earlier` before the session begins.
    taken: list[EarlierEffects] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _one_number_is_exact(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and type(most := fields.get("confirm_trials")) is int:
            return {"min_confirm_trials": min(max(most, 10), 1000)} | fields
        return fields

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if both := sorted(set(self.targets) & set(self.spared)):
            raise ValueError(f"channel {both[0]!r} is both a target and spared")
        if self.max_trains <= self.confirm_trials:
            raise ValueError(
                f"max_trains = {self.max_trains} leaves none for the search "
                f"after confirm_trials = {self.confirm_trials}"
            )
        if self.min_confirm_trials > self.confirm_trials:
            raise ValueError(
                f"min_confirm_trials = {self.min_confirm_trials} is more than "
                f"confirm_trials = {self.confirm_trials}"
            )
        if len(set(self.earlier)) < len(self.earlier):
            raise ValueError("earlier names a session twice")
        if self.earlier and self.method == 1:
            raise ValueError("method = 1 cannot use earlier sessions")
        return self


class FindSiteSettings(StimulationSettings):
    search: SearchSettings = SearchSettings()

    @model_validator(mode="after")
    def _has_no_trigger(self) -> Self:
        if self.trigger:
            raise ValueError("a trigger would bias the search, which has no shams: remove it")
        return self

    def named_channels(self) -> list[str]:
        return self.search.sites + self.search.targets + self.search.spared
