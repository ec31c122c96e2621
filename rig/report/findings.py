"""The judgements that the answer and the sections share, so that they cannot disagree."""

import math
from dataclasses import dataclass

import numpy as np

from estimators import significance
from estimators.effects import OverallEffect
from estimators.registry import TABLE
from estimators.significance import ALPHA, bonferroni, passed_in_order, q_values
from protocols.stimuli import STRENGTH_UNITS
from rig.analysis.results import Condition, Results
from rig.report.wording import duration, short

#: How many sites get panels of their own.
MOST_FEATURED = 6
#: With fewer trials than this, KS is mostly chance.
FEW_TRIALS = 10


@dataclass(frozen=True)
class Best:
    """The site to report, and its p-value once the choice among `rivals` sites is paid for."""

    condition: Condition
    rivals: int
    p_value: float

    @property
    def beats_chance(self) -> bool:
        return self.p_value <= ALPHA


def best_site(results: Results) -> Best | None:
    """A site on fresh, confirming trials; else the strongest that beats chance, or of all."""
    sites = scored_sites(results)
    if confirmed := [each for each in sites if each.role == "confirm"]:
        leader = conclusion_details(results).get("leader")
        sites = [each for each in confirmed if each.site == leader] or confirmed
    candidates = [
        Best(each, len(sites), bonferroni(each.overall.p_value, len(sites))) for each in sites
    ]
    return min(candidates, key=lambda each: not each.beats_chance, default=None)


def scored_sites(results: Results) -> list[Condition]:
    return [each for each in results.sites if math.isfinite(each.overall.mean_ks)]


def well_tested_sites(results: Results) -> list[Condition]:
    """Those on which the predictors are scored: KS from a few trials is mostly chance."""
    most = max((each.effect.trials for each in results.sites), default=0)
    enough = min(FEW_TRIALS, most / 2)
    return [each for each in scored_sites(results) if each.effect.trials >= enough]


def featured_sites(results: Results) -> list[Condition]:
    """The best site, then the strongest of the well-tested, with room kept for two controls."""
    best = best_site(results)
    if best is None:
        return []
    sites = [each for each in well_tested_sites(results) if each is not best.condition]
    controls = [each for each in sites if each.role == "control"][:2]
    others = [each for each in sites if each.role != "control"]
    return [best.condition, *others[: MOST_FEATURED - 1 - len(controls)], *controls]


def predicted_sites(results: Results) -> list[Condition]:
    """The featured sites whose effects can be set against a prediction."""
    return [each for each in featured_sites(results) if math.isfinite(each.score.r)]


def threshold_level(levels: list[Condition]) -> Condition | None:
    """The weakest level that beats chance along with every stronger one."""
    passed = passed_in_order([each.overall.p_value for each in reversed(levels)])
    return levels[-passed] if passed else None


def has_too_few_swaps(results: Results, best: Best) -> bool:
    """Whether even the smallest p that the permutations allow would fail the correction."""
    swaps = results.settings.effects.swaps
    return swaps > 0 and best.rivals / (swaps + 1) > ALPHA


def local_responses(results: Results) -> int:
    """How many pairs of site and channel pass a false-discovery rate of 5 % over all pairs."""
    p_values = [e.effect.p_value[efferents(results, e.channel_index)] for e in results.sites]
    return int((q_values(np.concatenate([[], *p_values])) <= ALPHA).sum())


def is_all_chance(results: Results) -> bool:
    """Whether the trials were tested, and showed no effect either overall or on any channel."""
    best = best_site(results)
    if best is None or has_too_few_swaps(results, best):
        return False
    return best.p_value > ALPHA and not local_responses(results)


def is_from_rest(results: Results) -> bool:
    return results.settings.basis == "rest"


def basis(results: Results) -> str:
    """What the ranking was made from."""
    if results.predictions and is_from_rest(results):
        return f"{duration(results.predictions.observed_s)} of rest"
    is_trials = results.settings.basis == "trials"
    return "the time after each stimulus" if is_trials else "the responses to pulses"


def conclusion_details(results: Results) -> dict:
    conclusion = results.session and results.session.conclusion
    return conclusion.details if conclusion else {}


def confirmation(results: Results) -> OverallEffect | None:
    """A search's own test of its leader, on its targets and against shams."""
    try:
        found = conclusion_details(results)["effect"]
        keys = ("mean_ks", "null_ks", "p_value")
        # As an array of floats, what was stored as null becomes NaN.
        values = np.array([*(found[key] for key in keys), *found["interval"]], float)
        mean_ks, null_ks, p_value, low, high = values.tolist()
        return OverallEffect(mean_ks, (low, high), null_ks, p_value, int(found["trials"]))
    except (KeyError, TypeError, ValueError):
        return None  # a lab's own protocol may conclude with any details


def efferents(results: Results, site: int | None) -> np.ndarray:
    """The channels on which a site is judged: the usable ones other than itself."""
    return results.usable & (np.arange(len(results.channels)) != site)


def measured(results: Results, condition: Condition) -> np.ndarray:
    """KS on each efferent, NaN on the other channels."""
    return np.where(efferents(results, condition.channel_index), condition.effect.ks, np.nan)


def predicted(results: Results, site: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The prediction and its p-value on each efferent, NaN where there is none."""
    if results.predictions is None or site is None:
        return (np.full(len(results.channels), np.nan),) * 2
    chosen, kept = results.predictions.chosen, efferents(results, site)
    flow, p_value = chosen.matrix[:, site], chosen.p_value[:, site]
    return np.where(kept, flow, np.nan), np.where(kept, p_value, np.nan)


def distances_um(results: Results, site: int | None) -> np.ndarray:
    positions_um = results.recording.positions_um
    if positions_um is None or site is None:
        return np.full(len(results.channels), np.nan)
    return np.linalg.norm(positions_um - positions_um[site], axis=1)


def resting_ranks(results: Results) -> dict[str | None, int]:
    """Channel -> its place in the resting ranking, from 1."""
    ranking = results.forecast.ranking() if results.forecast else []
    return {results.channels[index]: place for place, index in enumerate(ranking, 1)}


def significant_share(results: Results) -> float:
    """The share of the tested pairs of channels whose resting link has p ≤ 0.05."""
    if results.predictions is None:
        return math.nan
    p_value = results.predictions.chosen.p_value
    return significance.significant_share(p_value[~np.eye(len(p_value), dtype=bool)])


def predictor_name(name: str) -> str:
    """As in a sentence. A session may have been stored with a method that is not installed."""
    return TABLE[name].label if name in TABLE else name


def chosen_predictor(results: Results) -> str:
    return predictor_name(results.settings.estimator.name)


def site_name(condition: Condition) -> str:
    if condition.role == "sham":
        return "shams"
    return "an unnamed site" if condition.site is None else f"site {condition.site}"


def site_label(condition: Condition) -> str:
    """For a panel or an axis."""
    if condition.site is None:
        return "Shams" if condition.role == "sham" else "Unnamed site"
    return f"Site {short(condition.site, 12)}"


def strength(condition: Condition) -> str:
    stimulus = condition.stimulus
    if stimulus is None:
        return "an unknown strength"
    return f"{stimulus.strength:g}\u00a0{STRENGTH_UNITS[stimulus.kind]}"
