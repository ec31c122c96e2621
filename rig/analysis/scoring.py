"""Scores a recording's trials against the predictions. Sessions and `analyze` share it."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter, ValidationError

from estimators import effects
from estimators.scores import compare_predictors, score_site
from protocols.jobs import count_trials
from protocols.settings import PULSE_ESTIMATORS
from protocols.stimuli import Stimulus
from rig.analysis.results import Condition, Results
from rig.recordings import Stimulation

_STIMULUS: TypeAdapter[Stimulus] = TypeAdapter(Stimulus)


class _Key(NamedTuple):
    site: str | None
    stimulus: Stimulus | None
    triggered: bool


def score(results: Results, swaps: int | None = None) -> Results:
    """Fill in the sites, shams and predictors. `swaps=0` skips significance."""
    if results.settings.estimator.name in PULSE_ESTIMATORS:
        return results  # its pulses come too thick and fast for windows before and after
    scorer = _Scorer(results, results.settings.effects.swaps if swaps is None else swaps)
    by_site: defaultdict[str | None, list[Condition]] = defaultdict(list)
    for key, trials in _group(results.recording.stimulations).items():
        by_site[key.site].append(scorer.condition(key, trials))
    for conditions in by_site.values():
        conditions.sort(key=lambda each: each.stimulus.strength if each.stimulus else 0)
    sites = sorted((each[-1] for each in by_site.values()), key=_beyond_chance, reverse=True)

    shams = [each for each in results.recording.stimulations if each.sham]
    predicted = {
        each.channel_index: each.effect for each in sites if each.channel_index is not None
    }
    predictors = results.predictions.predictors if results.predictions else {}
    scored = replace(
        results,
        sites=sites,
        levels=[each for levels in by_site.values() if len(levels) > 1 for each in levels],
        shams=scorer.condition(_Key(None, None, False), shams) if shams else None,
        predictors=compare_predictors(predictors, predicted, results.usable),
    )
    return replace(scored, notices=[*results.notices, *_notices(scored)])


def parse_stimulus(fields: dict[str, object] | None) -> Stimulus | None:
    try:
        return _STIMULUS.validate_python(fields)
    except ValidationError:
        return None


class _Scorer:
    def __init__(self, results: Results, swaps: int) -> None:
        self._results, self._swaps = results, swaps
        self._windows, self._seed = results.settings.effects.windows, results.settings.seed
        trials = results.recording.stimulations
        # No window may hold another trial's train, whether or not the source blanked it.
        trains = [
            (t.onset_tick, max(t.offset_tick, t.onset_tick + 1)) for t in trials if not t.sham
        ]
        self._spikes = results.recording.spikes.without(trains)
        self._shams = {
            triggered: self._count(shams)
            for triggered in (False, True)
            if (shams := [t for t in trials if t.sham and t.triggered == triggered])
        }

    def condition(self, key: _Key, trials: list[Stimulation]) -> Condition:
        results, counts = self._results, self._count(trials)
        channels, predictions = results.channels, results.predictions
        index = channels.index(key.site) if key.site in channels else None
        efferents = results.usable & (np.arange(len(channels)) != index)
        shams = None if trials[0].sham else self._shams.get(key.triggered)
        judge = shams if key.triggered else None
        chance = {"swaps": self._swaps, "seed": self._seed}
        if judge is None:
            effect = effects.stimulation_effect(counts, **chance)
        else:
            effect = effects.effect_against_shams(counts, judge, **chance)
        overall = effects.overall_effect(counts, efferents, shams=judge, **chance)
        versus_shams = overall if judge else None
        if shams and not judge and self._swaps:
            versus_shams = effects.overall_effect(counts, efferents, shams=shams, **chance)

        flow = p_value = np.full(len(channels), np.nan)
        distance_um, positions_um = None, results.recording.positions_um
        if predictions and index is not None:
            flow, p_value = (
                predictions.chosen.matrix[:, index],
                predictions.chosen.p_value[:, index],
            )
        if positions_um is not None and index is not None:
            distance_um = np.linalg.norm(positions_um - positions_um[index], axis=1)
        return Condition(
            site=key.site,
            channel_index=index,
            role="sham" if trials[0].sham else trials[0].role or "recorded",
            stimulus=key.stimulus,
            spans=[(trial.onset_tick, trial.offset_tick) for trial in trials],
            judged_against_shams=judge is not None,
            effect=effect,
            overall=overall,
            score=score_site(
                flow, p_value, counts, effect, index, distance_um, results.usable, shams=judge
            ),
            versus_shams=versus_shams,
            responders=[channels[i] for i in np.flatnonzero(efferents & (effect.p_value <= 0.05))],
        )

    def _count(self, trials: list[Stimulation]) -> effects.TrialCounts:
        spans = [(trial.onset_tick, trial.offset_tick) for trial in trials]
        return count_trials(self._spikes, spans, self._windows)


def _group(stimulations: tuple[Stimulation, ...]) -> dict[_Key, list[Stimulation]]:
    # The trials that chose a winner flatter it, so its confirmation stands alone.
    confirmed = {each.site for each in stimulations if each.role == "confirm"}
    groups = defaultdict(list)
    for each in stimulations:
        if not each.sham and (each.site not in confirmed or each.role == "confirm"):
            groups[_Key(each.site, parse_stimulus(each.stimulus), each.triggered)].append(each)
    return groups


def _beyond_chance(condition: Condition) -> tuple[bool, float]:
    excess = condition.overall.mean_ks - np.nan_to_num(condition.overall.null_ks)
    return condition.role == "confirm", float(np.nan_to_num(excess, nan=-np.inf))


def _notices(results: Results) -> list[str]:
    notices = []
    for each in results.sites:
        name = "the stimulation" if each.site is None else f"site {each.site}"
        if each.site is None:
            notices.append("the stimulation has no site, so there is no prediction to score")
        if lost := len(each.spans) - each.effect.trials:
            notices.append(
                f"{lost} of the {len(each.spans)} trials of {name} are not scored: a window "
                "meets a gap or another stimulus"
            )
    triggered = any(each.triggered and not each.sham for each in results.recording.stimulations)
    if triggered and not any(each.judged_against_shams for each in results.sites):
        notices.append("triggered trials have no triggered shams, so their effects are biased")
    return notices
