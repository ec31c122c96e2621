"""A search's finding, in words and as the details of `summary.json`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from estimators.effects import OverallEffect
from estimators.search.verdicts import HintWorth
from protocols.requests import Conclude
from protocols.search.jobs import Confirmation
from protocols.search.settings import SearchSettings

_MOST_NAMED = 5


@dataclass(frozen=True)
class Finding:
    """Where the search stood when it stopped. `leader` is None if no site was left."""

    stopped_because: str
    sites: int
    tried: int
    hints: list[HintWorth]
    #: The sites that left the search, with the reason, and those that the rest kept out of it.
    lost: dict[str, str]
    unusable: list[str]
    #: The sites with an artefact of their own, and the most that it took from a window's start.
    cut_ms: dict[str, float] = field(default_factory=dict)
    leader: str | None = None
    confidence: float | None = None
    tied: list[str] = field(default_factory=list)
    #: If nothing responds, the mean KS that no site is likely to exceed.
    ruled_out: float | None = None


def conclusion(
    plan: SearchSettings,
    finding: Finding,
    confirmation: Confirmation | None,
    trains: int,
    halted: str | None,
) -> Conclude:
    confirmed = confirmation is not None and confirmation.on_targets.p_value <= plan.alpha
    on_spared = confirmation.on_spared if confirmation and plan.spared else None
    details: dict[str, Any] = {
        "winner": finding.leader if confirmed else None,
        "leader": finding.leader,
        "confidence": finding.confidence,
        "tied": finding.tied,
        "stopped_because": finding.stopped_because,
        "trains": trains,
        "sites_tried": finding.tried,
        "lost": finding.lost,
        "unusable": finding.unusable,
        "cut_ms": finding.cut_ms,
        "trust": _trust(finding.hints),
        "effect": confirmation and described(confirmation.on_targets),
        "effect_on_spared": on_spared and described(on_spared),
    }
    sentences = [*_verdict(plan, finding, confirmation, trains, halted), *_unjudged(finding)]
    return Conclude(text=" ".join(sentences), details=details)


def _verdict(
    plan: SearchSettings,
    finding: Finding,
    confirmation: Confirmation | None,
    trains: int,
    halted: str | None,
) -> Iterator[str]:
    if finding.ruled_out is not None:
        yield (
            f"No winner: nothing responds above the noise. After {trains} trains at "
            f"{finding.tried} sites, none is likely to have a mean KS more than "
            f"{finding.ruled_out:.3f} above chance."
        )
        return
    if confirmation is None:
        why = halted or ("the leader was lost too late" if finding.leader else None)
        yield f"No winner: none could be confirmed, as {why or finding.stopped_because}."
        return
    effect, site = confirmation.on_targets, finding.leader
    wins = effect.p_value <= plan.alpha
    yield (
        f"{f'Site {site} wins' if wins else f'No winner: site {site} led, but failed'} on "
        f"{effect.trials} fresh trials against shams (p = {effect.p_value:.2g}): {told(effect)}."
    )
    if not wins and (confirmation.uncleared_p or 1) <= plan.alpha:
        yield "It would have passed only by counting what may be an artefact."
    if plan.spared:
        yield f"On the spared channels: {told(confirmation.on_spared)}."
    yield (
        f"The search stopped because {finding.stopped_because}, with {trains} trains in all, "
        f"having tried {finding.tried} of {finding.sites} sites."
    )
    if wins:
        yield from _how_sure(plan, finding)


def told(effect: OverallEffect) -> str:
    low, high = effect.interval
    return f"mean KS {effect.mean_ks:.3f} ({low:.3f} to {high:.3f}; {effect.null_ks:.3f} by chance)"


def described(effect: OverallEffect) -> dict[str, Any]:
    return {
        "mean_ks": plain(effect.mean_ks),
        "interval": [plain(end) for end in effect.interval],
        "null_ks": plain(effect.null_ks),
        "p_value": plain(effect.p_value),
        "trials": effect.trials,
    }


def plain(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def worth_in_words(hint: HintWorth) -> str:
    subject = f"The earlier session {hint.name}" if hint.is_earlier else "The rest"
    if hint.rho is None:
        return f"{subject} could not be judged on so few sites."
    return f"{subject} was {hint.verdict} (ρ = {hint.rho:.2f}; {hint.low:.2f} to {hint.high:.2f})."


def _how_sure(plan: SearchSettings, finding: Finding) -> Iterator[str]:
    assert finding.confidence is not None
    aim = f"within {plan.tolerance:.0%} of the best" if plan.tolerance else "the best"
    chance = f"It gives this site a chance of {min(finding.confidence, 0.99):.0%} of being {aim}"
    is_short = finding.confidence < plan.confidence
    yield f"{chance}, short of the {plan.confidence:.0%} asked for." if is_short else f"{chance}."
    if finding.tied:
        yield f"Tied with it: {_named(finding.tied)}."
    yield from map(worth_in_words, finding.hints[: 1 + len(plan.taken)])


def _unjudged(finding: Finding) -> Iterator[str]:
    if finding.lost:
        reasons = list(dict.fromkeys(finding.lost.values()))
        yield (
            f"Left the search, and may have any effect: {_named(list(finding.lost))} "
            f"({'; '.join(reasons[:2])}{'; and others' if len(reasons) > 2 else ''})."
        )
    if finding.cut_ms:
        yield (
            f"At {_named(list(finding.cut_ms))}, up to {max(finding.cut_ms.values()):.0f} ms after "
            "each train was left out as an artefact. A response that brief would be missed."
        )
    if finding.unusable:
        yield f"Not searched, as unusable at rest or barred: {_named(finding.unusable)}."


def _named(sites: list[str]) -> str:
    more = f" and {len(sites) - _MOST_NAMED} more" if len(sites) > _MOST_NAMED else ""
    return f"site{'s' * (len(sites) > 1)} {', '.join(sites[:_MOST_NAMED])}{more}"


def _trust(hints: list[HintWorth]) -> dict[str, float]:
    """Each predictor's share of the variance that they explain one by one."""
    explained = {hint.name: max(hint.rho or 0.0, 0.0) ** 2 for hint in hints if not hint.is_earlier}
    total = sum(explained.values())
    return {name: share / total if total else 0.0 for name, share in explained.items()}
