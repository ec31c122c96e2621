"""Scores a recording's trials against the predictions. Sessions and `analyze` share it."""

import operator
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter, ValidationError

from estimators import effects
from estimators.scores import compare_predictors, score_site
from estimators.screening import Artefact
from estimators.screening.bursts import artefact_beside_bursts, resting_burst_hz
from estimators.screening.trials import crowded_trials
from estimators.significance import ALPHA
from protocols.requests import Span
from protocols.screening import artefact_notice
from protocols.stimuli import Stimulus
from rig.analysis.results import Condition, Results
from rig.recordings import Stimulation

_STIMULUS: TypeAdapter[Stimulus] = TypeAdapter(Stimulus)
#: Bursts this long after a train are not the tissue's own.
_RESPONSE_S = 1.0


class _Key(NamedTuple):
    site: str | None
    stimulus: Stimulus | None
    triggered: bool


def score(results: Results, swaps: int | None = None) -> Results:
    """Fill in the sites, shams and predictors. `swaps=0` skips significance."""
    if results.settings.basis == "pulses":
        return results  # its pulses come too thick and fast for windows before and after
    scorer = _Scorer(results, results.settings.effects.swaps if swaps is None else swaps)
    by_site: defaultdict[str | None, list[Condition]] = defaultdict(list)
    for key, trials in _group(results.recording.stimulations).items():
        by_site[key.site].append(scorer.condition(key, trials))
    for conditions in by_site.values():
        conditions.sort(key=lambda each: each.stimulus.strength if each.stimulus else 0)
    sites = sorted((each[-1] for each in by_site.values()), key=beyond_chance, reverse=True)

    shams = [each for each in results.recording.stimulations if each.sham]
    predicted = {
        each.channel_index: each.effect for each in sites if each.channel_index is not None
    }
    predictors = results.forecast.predictors if results.forecast else {}
    scored = replace(
        results,
        sites=sites,
        levels=[each for levels in by_site.values() if len(levels) > 1 for each in levels],
        shams=scorer.condition(_Key(None, None, False), shams) if shams else None,
        predictors=compare_predictors(predictors, predicted, results.usable),
    )
    scored = scored.warned([*_of_artefacts(scored), *_of_crowding(scored)])
    return replace(scored, notices=[*scored.notices, *_notices(scored)])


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
        self._spikes = results.screening.apply(results.recording.spikes).without(trains)
        #: Channels that the rest could use, and that failed during the trials.
        self._failed = ~results.usable & (
            results.predictions.usable if results.predictions else False
        )
        self._shared: Artefact | None = None
        if results.settings.screening.measures_artefacts:
            reach = [0, round(_RESPONSE_S * self._spikes.ticks_per_second)]
            rest = self._spikes.without(np.reshape(trains, (-1, 2)) + reach)
            self._burst_hz = resting_burst_hz(rest, results.usable)
            self._shared = self._artefact(_spans(_trains(results)), results.usable)
        self._shams = {
            triggered: _spans([t for t in trials if t.sham and t.triggered == triggered])
            for triggered in (False, True)
        }

    def condition(self, key: _Key, trials: list[Stimulation]) -> Condition:
        results, spans = self._results, _spans(trials)
        channels, predictions = results.channels, results.forecast
        index = channels.index(key.site) if key.site in channels else None
        efferents = results.usable & (np.arange(len(channels)) != index)
        own = [] if trials[0].sham else spans
        artefact = Artefact.none(len(channels))
        if self._shared:
            artefact = self._shared | self._artefact(own, efferents)
        withheld = artefact.withheld(self._windows)
        if (withheld & efferents).sum() > efferents.sum() / 2:
            withheld = np.ones_like(withheld)  # the few channels left would not stand for the array
        efferents &= ~withheld
        counts = artefact.count(self._spikes, spans, self._windows)
        shams = None
        if own and (alike := self._shams[key.triggered]):
            shams = artefact.count(self._spikes, alike, self._windows)
        judge = shams if key.triggered else None
        chance = {"swaps": self._swaps, "seed": self._seed}
        if judge is None:
            effect = effects.stimulation_effect(counts, **chance)
        else:
            effect = effects.effect_against_shams(counts, judge, **chance)
        effect = effect.without(withheld | self._failed)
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
            electrode=None if trials[0].sham else trials[0].electrode,
            spans=spans,
            judged_against_shams=judge is not None,
            effect=effect,
            overall=overall,
            score=score_site(
                flow, p_value, counts, effect, index, distance_um, results.usable, shams=judge
            ),
            versus_shams=versus_shams,
            responders=[channels[i] for i in np.flatnonzero(efferents & (effect.p_value <= ALPHA))],
            artefact=artefact if self._shared else None,
        )

    def _artefact(self, trains: list[Span], usable: np.ndarray) -> Artefact:
        spans = np.array(trains, np.int64).reshape(-1, 2)
        return artefact_beside_bursts(self._spikes, spans, usable, self._burst_hz)


def _trains(results: Results) -> list[Stimulation]:
    return [each for each in results.recording.stimulations if not each.sham]


def _spans(trials: list[Stimulation]) -> list[Span]:
    return [(trial.onset_tick, trial.offset_tick) for trial in trials]


def _group(stimulations: tuple[Stimulation, ...]) -> dict[_Key, list[Stimulation]]:
    # The trials that chose a winner flatter it, so its confirmation stands alone.
    confirmed = {each.site for each in stimulations if each.role == "confirm"}
    groups = defaultdict(list)
    for each in stimulations:
        if not each.sham and (each.site not in confirmed or each.role == "confirm"):
            groups[_Key(each.site, parse_stimulus(each.stimulus), each.triggered)].append(each)
    return groups


def beyond_chance(condition: Condition) -> tuple[bool, float]:
    excess = condition.overall.mean_ks - np.nan_to_num(condition.overall.null_ks)
    return condition.role == "confirm", float(np.nan_to_num(excess, nan=-np.inf))


def _notices(results: Results) -> list[str]:
    notices = []
    if results.predictions and results.sites and not results.forecast:
        notices.append(
            f"{results.predictions.estimator} was computed from the trials, so it predicts nothing "
            "and is not scored on them"
        )
    for each in results.sites:
        name = "the stimulation" if each.site is None else f"site {each.site}"
        if each.site is None:
            notices.append("the stimulation has no site, so there is no prediction to score")
        if lost := len(each.spans) - each.effect.trials:
            notices.append(
                f"{lost} of the {len(each.spans)} trials of {name} are not scored: a window "
                "meets a gap, screened-out time or another stimulus"
            )
    triggered = any(each.triggered and not each.sham for each in results.recording.stimulations)
    if triggered and not any(each.judged_against_shams for each in results.sites):
        notices.append("triggered trials have no triggered shams, so their effects are biased")
    return notices


def _of_artefacts(results: Results) -> Iterator[str]:
    """One notice for all sites. A site's own channel is not scored, so its artefact is no news."""
    measured = []
    for each in results.sites:
        if each.artefact:
            others = np.arange(len(results.channels)) != each.channel_index
            measured.append(replace(each.artefact, after_ms=each.artefact.after_ms * others))
    if not measured:
        return
    windows, longest = results.settings.effects.windows, reduce(operator.or_, measured)
    if text := artefact_notice(longest, windows, results.usable, results.channels):
        yield text
    if lost := [each.site or "unknown" for each in results.sites if each.is_withheld]:
        yield (
            f"the effect of {'site' if len(lost) == 1 else 'sites'} {', '.join(lost[:8])} is "
            "withheld: the stimulus artefact outlasts half of the window on most channels"
        )


def _of_crowding(results: Results) -> Iterator[str]:
    settings, trains = results.settings, _spans(_trains(results))
    if not (settings.screening.enabled and trains):
        return
    overlapping, early = crowded_trials(
        results.recording.spikes, trains, trains, settings.effects.windows, settings.rest.recovery_s
    )
    if overlapping:
        yield (
            f"in {overlapping} of {len(trains)} trials the before-window overlaps the previous "
            "stimulus's response (its after-window), so it is no baseline and the effect is "
            "unreliable: stimulate less often, or shorten effects.window_ms"
        )
    elif early > len(trains) / 2:
        yield (
            f"in {early} of {len(trains)} trials the before-window begins within "
            f"{settings.rest.recovery_s:g} s of the previous stimulus, and may overlap its response"
        )
