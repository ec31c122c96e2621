"""Every estimate of every pair, and what the instrument says of the correlogram's claims."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from estimators.instrument.correlogram import (
    SYNAPTIC_LAGS_MS,
    Correlograms,
    Transmission,
    transmission,
)
from estimators.instrument.ratio import INTERVAL_ERRORS, Estimate, Floats
from estimators.instrument.responses import Responses
from estimators.significance import q_values

#: The light drives a unit if it adds this much to its chance of firing, beyond doubt.
LEAST_DRIVE = 0.1
#: An instrument is weak below any of these. The F is Staiger and Stock's rule of thumb.
LEAST_REFRACTORY_TRIALS = 30
LEAST_FIRST_STAGE = 0.1
LEAST_F = 10.0
#: With fewer withheld pulses, the light is judged against the moment before it.
LEAST_WITHHELD = 30
#: The share of pairs whose intervals `half_width` covers: a few units may hardly ever fire.
COVERED_SHARE = 0.9
FALSE_DISCOVERY_RATE = 0.01


class Verdict(IntEnum):
    """What the instrument says of a link, and of the correlogram's claim to one."""

    #: Neither the instrument nor the correlogram finds a link.
    NONE = 0
    #: The instrument finds a link, of either sign.
    SUPPORTED = 1
    #: The correlogram claims one, but the instrument is surely below the claim and may be zero.
    REJECTED = 2
    #: The correlogram claims one, which the instrument neither supports nor rejects.
    UNDECIDED = 3
    #: The correlogram claims one, and the source's instrument is weak.
    UNTESTED = 4


@dataclass(frozen=True)
class Findings:
    """Every estimate `[efferent, afferent]`, with how well the light served each unit."""

    pulses: int
    withheld: int
    #: For each unit: its chance of a spike in the source window, with light and without.
    hit_rate: Floats
    unlit_rate: Floats
    driven: NDArray[np.bool_]
    refractory_trials: NDArray[np.int32]
    #: How far refractoriness lowers the hit rate, and the F statistic of that.
    first_stage: Floats
    first_stage_f: Floats
    weak: NDArray[np.bool_]
    iv: Estimate
    plain_iv: Estimate
    wald: Estimate
    logistic: Estimate
    cch: Transmission
    #: `[efferent, afferent]`
    verdict: NDArray[np.int8]

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {name: getattr(self, name) for name in ("iv", "plain_iv", "wald", "logistic", "cch")}

    def half_width(self) -> float:
        """That of the widest `iv` interval, among the narrowest 90 % from driven units."""
        half = np.where(self.weak, np.inf, np.nan_to_num(self.iv.high - self.iv.value, nan=np.inf))
        widths = half[self.driven & ~np.eye(len(half), dtype=bool)]
        return float(np.quantile(widths, COVERED_SHARE, method="higher")) if widths.size else np.inf

    def pairs(self, verdict: Verdict) -> NDArray[np.intp]:
        """Rows of (efferent, afferent), the largest link or claim first."""
        chosen = self.verdict == verdict
        size = np.abs(self.iv.value) if verdict is Verdict.SUPPORTED else self.cch.value
        return np.argwhere(chosen)[np.argsort(-size[chosen], kind="stable")]

    def notable_pairs(self, most: int) -> NDArray[np.intp]:
        """The largest of each verdict in turn, so that a short list shows every kind."""
        kinds = [self.pairs(verdict)[:most] for verdict in Verdict if verdict]
        turn = np.concatenate([np.arange(len(pairs)) for pairs in kinds])
        return np.concatenate(kinds)[np.sort(np.argsort(turn, kind="stable")[:most])]


def weigh(
    responses: Responses,
    correlograms: Correlograms,
    lags_ms: tuple[int, int] = SYNAPTIC_LAGS_MS,
    false_discovery_rate: float = FALSE_DISCOVERY_RATE,
) -> Findings:
    """No estimate is clipped, and none is withheld for a weak instrument: see `Findings.weak`."""
    hit_rate, unlit_rate, driven = _drive(responses, false_discovery_rate)
    refractory_trials = responses.by_refractoriness.trials[1, 0]
    # Undifferenced: a refractory trial has a spike in the window before by definition, which
    # would make the instrument of any unit look strong.
    first_stage, first_stage_f = responses.by_refractoriness.first_stage()
    strong = driven & (refractory_trials >= LEAST_REFRACTORY_TRIALS)
    strong &= (first_stage >= LEAST_FIRST_STAGE) & (first_stage_f >= LEAST_F)
    iv, cch = responses.differenced.ratio(), transmission(correlograms, lags_ms)

    supported = q_values(np.where(strong, iv.p_value, np.nan)) <= false_discovery_rate
    claimed = (q_values(cch.p_value) <= false_discovery_rate) & (cch.value > 0)
    p_short = ndtr(INTERVAL_ERRORS * (iv.value - cch.value) / (iv.high - iv.value))
    falls_short = q_values(np.where(claimed & strong, p_short, np.nan)) <= false_discovery_rate
    # A claim is often too large for a link that is real, so falling short of it is not enough.
    refuted = falls_short & (iv.low <= 0)
    verdict = np.select(
        [supported, claimed & ~strong, claimed & refuted, claimed],
        [Verdict.SUPPORTED, Verdict.UNTESTED, Verdict.REJECTED, Verdict.UNDECIDED],
    )
    return Findings(
        pulses=responses.pulses,
        withheld=responses.withheld,
        hit_rate=hit_rate,
        unlit_rate=unlit_rate,
        driven=driven,
        refractory_trials=refractory_trials,
        first_stage=first_stage,
        first_stage_f=first_stage_f,
        weak=~strong,
        iv=iv,
        plain_iv=responses.by_refractoriness.ratio(),
        wald=responses.by_miss.ratio(),
        # A logistic fit to one binary regressor passes through both of the observed shares.
        logistic=responses.by_miss.share_when_off(),
        cch=cch,
        verdict=verdict.astype(np.int8),
    )


@np.errstate(divide="ignore", invalid="ignore")
def _drive(
    responses: Responses, false_discovery_rate: float
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    hits, trials = responses.hits_before, responses.pulses
    if responses.withheld >= LEAST_WITHHELD:
        hits, trials = responses.hits_withheld, responses.withheld
    lit, unlit = responses.hits / responses.pulses, hits / trials
    pooled = (responses.hits + hits) / (responses.pulses + trials)
    error = np.sqrt(pooled * (1 - pooled) / responses.pulses + pooled * (1 - pooled) / trials)
    sure = q_values(ndtr((unlit - lit) / error)) <= false_discovery_rate
    return lit, unlit, sure & (lit - unlit >= LEAST_DRIVE)
