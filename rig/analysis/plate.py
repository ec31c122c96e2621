"""A plate is many preparations: each well is screened, ranked and scored by itself.

The whole plate is estimated as well. It shows the artefacts that reach every well, and its
links between wells, which no neuron makes, show how often the test of a link is wrong.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators.registry import Connectivity
from estimators.scores import PredictorScore, compare_predictors
from estimators.screening import Screening
from estimators.significance import significant_share
from protocols.jobs import Predictions
from protocols.screening import screening_notices
from protocols.settings import ProtocolSettings
from rig.analysis import offline, pipeline
from rig.analysis.results import Condition, Plate, Results
from rig.analysis.scoring import beyond_chance
from rig.analysis.screening import overview, rules_for, screened
from rig.analysis.study import Evidence
from rig.errors import RigError
from rig.recordings import Recording, wells
from rig.recordings.names import listing

#: Above this share of significant links between wells, those within them are in doubt too.
MOST_ACROSS = 0.15
_IN_A_SKIPPED_WELL = "in a well that could not be analysed"

Rows = NDArray[np.intp]


def analyze(
    recording: Recording,
    settings: ProtocolSettings,
    source: str,
    analyses: pipeline.Analyses,
    progress: pipeline.Progress = lambda done, total: None,
    predictions: Predictions | None = None,
) -> Results:
    """As `pipeline.of_recording`, but well by well if there are several.

    `predictions` are of the whole recording, if they have been computed already.
    """
    names = wells.names_of(recording)
    if len(names) > 1 and not settings.estimator.ranks_at_rest:
        recording = recording.noting(
            f"{settings.estimator.name} takes the {len(names)} wells for one preparation: "
            "--wells chooses one"
        )
    if len(names) < 2 or not settings.estimator.ranks_at_rest:
        return pipeline.of_recording(recording, settings, source, analyses, progress, predictions)

    rules_for(recording, settings)  # a mistyped channel is refused here, and not in each well
    whole = predictions or _whole_plate(recording, settings)
    shared = _shared_faults(whole)
    analysed, skipped = {}, {}
    for done, (name, own) in enumerate(wells.each_well(screened(recording, shared))):
        progress(done, len(names))
        try:
            analysed[name] = pipeline.of_recording(
                own, _for_a_well(settings, own.channels), source, analyses
            )
        except RigError as error:
            skipped[name] = str(error)
    if not analysed:
        raise RigError(
            f"none of the {len(names)} wells can be analysed by itself. In {names[0]}, "
            f"{skipped[names[0]]} (--ignore-wells takes the plate for one preparation)"
        )
    results = _side_by_side(recording, settings, source, analysed, skipped, whole)
    evidence = Evidence(lambda: screened(recording, shared))
    return pipeline.described(pipeline.estimated(results, evidence, analyses), evidence, analyses)


def _whole_plate(recording: Recording, settings: ProtocolSettings) -> Predictions | None:
    """None if it has too little rest, as when its wells are stimulated in turn."""
    compare = [name for name in settings.estimator.compared if name == settings.modules.graph]
    estimator = settings.estimator.model_copy(update={"compare": compare})
    with suppress(RigError):
        return offline.predict(recording, settings.model_copy(update={"estimator": estimator}))
    return None


def _shared_faults(whole: Predictions | None) -> Screening:
    if not (whole and (found := whole.screening)):
        return Screening()
    everywhere = [each for each in found.masked if not each.channels]
    return Screening(masked=everywhere, erased=found.erased, has_fine_timing=found.has_fine_timing)


def _for_a_well(settings: ProtocolSettings, channels: Sequence[str]) -> ProtocolSettings:
    """The studies that name channels or files are made once, of the whole plate."""
    named = {
        key: [channel for channel in getattr(settings.screening, key) if channel in channels]
        for key in ("drop_channels", "keep_channels")
    }
    no_tables: dict[str, Any] = {"partition": {}, "partition_file": None, "trials_file": None}
    return settings.model_copy(
        update={
            "screening": settings.screening.model_copy(update=named),
            "modules": settings.modules.model_copy(update=no_tables),
            **dict.fromkeys(("bursts", "di", "monitor")),
        }
    )


def _side_by_side(
    recording: Recording,
    settings: ProtocolSettings,
    source: str,
    analysed: dict[str, Results],
    skipped: dict[str, str],
    whole: Predictions | None,
) -> Results:
    n, spikes = len(recording.channels), recording.spikes
    index_of = {channel: index for index, channel in enumerate(recording.channels)}
    rows = {name: np.array([index_of[c] for c in each.channels]) for name, each in analysed.items()}
    excluded = dict.fromkeys(range(n), _IN_A_SKIPPED_WELL) | (whole.excluded if whole else {})
    for name, each in analysed.items():
        for index in rows[name]:
            del excluded[index]
        excluded |= {int(rows[name][index]): why for index, why in each.excluded.items()}
    shared = _shared_faults(whole)
    screening = replace(shared, excluded=dict(sorted(excluded.items())))
    predictions = _joined_predictions(analysed, rows, whole, screening, n)
    sites, levels = (
        [_widened(c, name, rows[name], n) for name, each in analysed.items() for c in listed(each)]
        for listed in (lambda each: each.sites, lambda each: each.levels)
    )
    sites.sort(key=beyond_chance, reverse=True)
    p_value, well_of = predictions.chosen.p_value, np.array(recording.wells)
    same_well = well_of[:, None] == well_of
    np.fill_diagonal(tested := p_value.copy(), np.nan)
    within = {name: significant_share(tested[np.ix_(own, own)]) for name, own in rows.items()}
    plate = Plate(analysed, skipped, within, significant_share(tested[~same_well]))
    notices = [*recording.notices, *offline.coarseness_notices(recording, settings)]
    results = Results(
        source,
        settings,
        replace(recording, positions_um=None),  # every well has its own origin
        spikes.observed,
        predictions,
        predicted_first=False,
        sites=sites,
        levels=levels,
        predictors=_predictor_scores(predictions, sites, analysed),
        notices=notices,
        screening=screening,
        overview=overview(spikes.within, spikes.observed, spikes.resolution_ticks),
        plate=plate,
    )
    everywhere = screening_notices(shared, recording.channels, spikes.ticks_per_second)
    results = results.warned([*everywhere.values(), *_warnings(plate)])
    return replace(results, notices=[*results.notices, *_by_well(plate, notices)])


def _joined_predictions(
    analysed: dict[str, Results],
    rows: dict[str, Rows],
    whole: Predictions | None,
    screening: Screening,
    n: int,
) -> Predictions:
    """A block for each well. Between them are the whole plate's links, where it has any."""
    own = {name: each.predictions for name, each in analysed.items() if each.predictions}
    left_out, rate_hz = ~screening.usable(n), whole.rate_hz.copy() if whole else np.full(n, np.nan)
    predictors = {}
    for predictor in dict.fromkeys(name for each in own.values() for name in each.predictors):
        links, site_score = np.full((2, n, n), np.nan), np.full(n, np.nan)
        if whole and (across := whole.predictors.get(predictor)):
            links[:] = across.matrix, across.p_value
            links[:, left_out] = links[:, :, left_out] = np.nan
        for name, each in own.items():
            found = each.predictors.get(predictor)
            links[:, rows[name][:, None], rows[name]] = (
                (found.matrix, found.p_value) if found else np.nan
            )
            site_score[rows[name]] = found.site_score if found else np.nan
            rate_hz[rows[name]] = each.rate_hz
        predictors[predictor] = Connectivity(links[0], links[1], site_score)
    first = next(iter(own.values()))
    return Predictions(
        estimator=first.estimator,
        predictors=predictors,
        skipped={name: why for name, why in first.skipped.items() if name not in predictors},
        excluded=screening.excluded,
        rate_hz=rate_hz,
        rest_span=first.rest_span,
        observed_s=float(np.median([each.observed_s for each in own.values()])),
        screening=screening,
    )


def _widened(condition: Condition, well: str, rows: Rows, n: int) -> Condition:
    """Over all the plate's channels."""

    def wide(values: NDArray, elsewhere: float = np.nan) -> Any:
        widened = np.full(n, elsewhere)
        widened[rows] = values
        return widened

    effect, artefact, index = condition.effect, condition.artefact, condition.channel_index
    names = ("ks", "p_value", "null_ks", "rate_change_hz")
    columns = {name: wide(getattr(effect, name)) for name in names}
    return replace(
        condition,
        well=well,
        channel_index=None if index is None else int(rows[index]),
        effect=replace(effect, **columns, swapped_ks=np.zeros((0, n))),
        artefact=artefact and replace(artefact, after_ms=wide(artefact.after_ms, 0)),
    )


def _predictor_scores(
    predictions: Predictions, sites: list[Condition], analysed: dict[str, Results]
) -> dict[str, PredictorScore]:
    """r is the mean over all sites. Sites are ranked only against those of their own well."""
    effects = {each.channel_index: each.effect for each in sites if each.channel_index is not None}
    scores = compare_predictors(predictions.predictors, effects, predictions.usable)
    for name, score in scores.items():
        own = [each.predictors[name] for each in analysed.values() if name in each.predictors]
        rhos = [each.rank_rho for each in own if np.isfinite(each.rank_rho)]
        rho = float(np.mean(rhos)) if rhos else np.nan
        scores[name] = replace(score, rank_rho=rho, rank_rho_interval=(np.nan, np.nan))
    return scores


def _warnings(plate: Plate) -> Iterator[str]:
    if plate.significant_across > MOST_ACROSS:
        yield (
            f"{plate.significant_across:.0%} of the links between wells are significant, where "
            "chance gives 5%. Something reaches several wells, such as an artefact or a drug, and "
            "may make the links within them too (if they are one preparation, give --ignore-wells)"
        )
    if unranked := [
        name
        for name, each in plate.wells.items()
        if not each.predictions or not each.predictions.ranking()
    ]:
        yield f"no site could be ranked in {len(unranked)} well(s): {listing(unranked)}"
    if plate.skipped:
        yield f"{len(plate.skipped)} well(s) could not be analysed: {listing(plate.skipped)}"


def _by_well(plate: Plate, told: list[str]) -> Iterator[str]:
    """The wells' own notices, each once."""
    where = defaultdict(list)
    for name, each in plate.wells.items():
        for notice in each.notices:
            where[notice].append(name)
    for name, why in plate.skipped.items():
        where[why].append(name)
    for notice, names in where.items():
        if notice not in told:
            yield f"in {'well' if len(names) == 1 else 'wells'} {listing(names)}, {notice}"
