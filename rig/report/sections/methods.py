"""A methods paragraph, from the settings that were really used."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from estimators.online.flow import STRETCH_BINS
from protocols.stimuli import BiphasicTrain, Stimulus
from rig.analysis.results import Results
from rig.report import findings
from rig.report.content import Row, Section, Table
from rig.report.parts import ReportPart
from rig.report.wording import counted, duration, listed


def methods_of(parts: Sequence[ReportPart]) -> Callable[[Results], Section]:
    def methods(results: Results) -> Section:
        return _section(results, [text for part in parts for text in part.methods(results)])

    return methods


def _section(results: Results, added: list[str]) -> Section:
    session = results.session
    settings = session.header.protocol if session else results.settings.model_dump()
    rows = [*_flattened(settings, "")]
    rows += _flattened(session.header.limits.model_dump(), "limits.") if session else []
    paragraphs = (
        [*_recording(results), *_screening(results), *_prediction(results)],
        [*_stimulation(results, settings), *added, *(_scoring(results) if results.sites else ())],
    )
    return Section("Methods", [*map(" ".join, paragraphs), Table("settings", "All settings", rows)])


def _recording(results: Results) -> Iterator[str]:
    channels, seed = counted(len(results.channels), "channel"), results.settings.seed
    if session := results.session:
        device, versions = session.header.device, session.header.versions
        yield (
            f"Spikes on {channels} were {'simulated by' if device.simulated else 'acquired from'} "
            f"“{device.name}” under the {results.settings.protocol} protocol of fcf-rig "
            f"{versions.get('fcf-rig', '')}, with seed {seed}."
        )
    else:
        yield (
            f"Spikes on {channels} were read from {Path(results.source).name} and analysed "
            f"with fcf-rig {version('fcf-rig')}, with seed {seed}."
        )


def _screening(results: Results) -> Iterator[str]:
    if results.settings.screening.enabled:
        yield (
            "The recording was screened for artefacts, drop-outs, failing channels, mains pick-up "
            "and channels that share spikes."
        )
    if results.screening.masked:
        yield f"We masked {duration(results.masked_s)} on all channels."
    if excluded := results.excluded:
        faults = "; ".join(sorted(set(excluded.values())))
        yield f"We left out {counted(len(excluded), 'channel')} ({faults})."
    if pairs := len(results.screening.twins):
        yield f"Links within {counted(pairs, 'pair')} of channels that share spikes were ignored."


def _prediction(results: Results) -> Iterator[str]:
    predictions, settings = results.predictions, results.settings.estimator
    if predictions is None:
        return
    name = findings.chosen_predictor(results)
    name = "functional causal flow (FCF; Nejatbakhsh et al., 2020)" if name == "FCF" else name
    yield f"Sites were ranked by {name}, from {findings.basis(results)}."
    if not findings.is_from_rest(results):
        return
    start, stop = predictions.rest_span
    if any(not each.sham and each.reaches(start, stop) for each in results.recording.stimulations):
        yield f"Each stimulus, and {results.settings.rest.recovery_s:g} s after it, was masked."
    if "fcf" in predictions.predictors:
        yield (
            f"For FCF, counts in {_bin_ms(results, settings.bin_ms):g} ms bins were embedded in "
            f"{counted(settings.dimension, 'dimension')} with a delay of "
            f"{counted(settings.delay, 'bin')}. Each afferent was reconstructed from the "
            f"{settings.neighbors} nearest neighbours among the efferent's delay vectors "
            f"({'equally weighted' if settings.variant == 'paper' else 'weighted by distance'}), "
            f"and scored on the last {100 * settings.test_fraction:g} % of the rest as the Fisher "
            "z of the correlation."
        )
    if "fcf-online" in predictions.predictors:
        yield (
            "For online FCF, a variant of functional causal flow (Nejatbakhsh et al., 2020), "
            f"every delay vector ({counted(settings.dimension, 'dimension')}, "
            f"{_bin_ms(results, settings.bin_ms):g} ms bins) was reconstructed from its "
            f"{settings.neighbors} nearest neighbours in a library of earlier vectors, and the "
            f"correlation was pooled over stretches of {STRETCH_BINS} bins, each centred."
        )
    if settings.name == "fcf-online" and settings.surrogates:
        yield "Links were tested by a one-sided t-test over those stretches."
    if settings.name == "fcf" and settings.surrogates:
        kind = settings.surrogate_kind
        yield f"Links were tested against {settings.surrogates} {kind} surrogates."
    if others := [each for each in predictions.predictors if each != settings.name]:
        yield f"The same rest gave the predictions of {listed(others, most=len(others))}."
    if results.sites and results.predicted_first:
        yield "All predictions were stored before the first trial."
    elif results.sites:
        yield "The predictions were computed after the trials."


def _stimulation(results: Results, settings: Mapping[str, Any]) -> Iterator[str]:
    trials = results.recording.stimulations
    if not trials:
        return
    trains = [each for each in trials if not each.sham]
    words = f"There were {counted(len(trains), 'stimulation trial')}"
    if sites := {each.site for each in trains} - {None}:
        words += f" at {counted(len(sites), 'site')}"
    if shams := len(trials) - len(trains):
        words += f" and {counted(shams, 'sham')}"
    if len(trials) > 1:
        gaps = np.diff(sorted(each.onset_tick for each in trials))
        gap_s = float(np.median(gaps)) / results.recording.spikes.ticks_per_second
        words += f", a median of {duration(gap_s)} apart"
    yield f"{words}."
    used = {each.stimulus for each in (*results.sites, *results.levels) if each.stimulus}
    if stimuli := sorted(used, key=lambda each: each.strength):
        strongest = "strongest " if len(stimuli) > 1 else ""
        yield f"The {strongest}stimulus was {_stimulus(stimuli[-1])}."
    if results.session and (trigger := settings.get("trigger")):
        channels = listed(trigger["channels"]) or "all usable channels"
        yield (
            f"Each trial waited until the rate over {trigger['window_ms']:g} ms on {channels} was "
            f"at {'most' if trigger['state'] == 'quiet' else 'least'} "
            f"{trigger['relative_rate']:g} times its resting value."
        )


def _stimulus(stimulus: Stimulus) -> str:
    if not isinstance(stimulus, BiphasicTrain):
        return str(stimulus)
    first = "cathodic" if stimulus.cathodic_first else "anodic"
    return f"a train of {counted(stimulus.pulses, f'{first}-first biphasic pulse')} ({stimulus})"


def _scoring(results: Results) -> Iterator[str]:
    settings, best = results.settings.effects, findings.best_site(results)
    bin_ms = _bin_ms(results, settings.bin_ms)
    window_ms = max(int(settings.window_ms / bin_ms + 1e-9), 1) * bin_ms
    if any(each.judged_against_shams for each in results.sites):
        against, test = "the same window after shams", "permutations of train and sham"
    else:
        against = f"an equal window that ended {settings.before_gap_ms:g} ms before the onset"
        test = "swaps of before and after within trials"
    yield (
        f"Spikes were counted in {bin_ms:g} ms bins, in a {window_ms:g} ms window that began "
        f"{settings.after_gap_ms:g} ms after the offset, and in {against}. A channel's effect was "
        "the Kolmogorov–Smirnov distance between the two sets of counts, pooled over trials. A "
        "site's was the mean over the other usable channels, with a jackknife interval over trials."
    )
    lengths_ms = [each.artefact.after_ms[results.usable] for each in results.sites if each.artefact]
    if (longest_ms := np.max(lengths_ms, initial=0)) > settings.after_gap_ms:
        yield (
            "Where the stimulus artefact, measured from the trials, lasted longer (at most "
            f"{longest_ms:.0f} ms), a channel's window began after it."
        )
    if settings.swaps:
        yield f"Chance levels and p-values came from {settings.swaps:,} random {test}."
        if best and best.rivals > 1:
            yield f"The best site's p-value was Bonferroni-corrected for {best.rivals} sites."
    if findings.predicted_sites(results):
        yield "Predictions were scored by Pearson's correlation with the effects over channels."
    if any(np.isfinite(each.score.p_significant_flow) for each in results.sites):
        yield (
            "Linked and other channels were compared by the larger of two p-values: that of a "
            "Mann–Whitney test over channels, and that of the permutation test over trials."
        )


def _bin_ms(results: Results, asked_ms: float) -> float:
    spikes = results.recording.spikes
    return spikes.bin_ticks(asked_ms) * 1000 / spikes.ticks_per_second


def _flattened(settings: Mapping[str, Any], prefix: str) -> Iterator[Row]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            shown = ", ".join(map(str, value)) if isinstance(value, list | tuple) else value
            yield {"setting": f"{prefix}{key}", "value": shown}
