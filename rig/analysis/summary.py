"""The contents of `summary.json`."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from estimators.screening import Stretch
from rig.analysis.results import Condition, Plate, Results

SUMMARY_FORMAT = 1


def summary(results: Results) -> dict[str, Any]:
    predictions, channels, session = results.predictions, results.channels, results.session
    fields: dict[str, Any] = {
        "format": SUMMARY_FORMAT,
        "channels": channels,
        "estimator": results.settings.estimator.name,
        "predicted_first": results.predicted_first,
        "ranking": [],
        "repeatability": None,
        "excluded": {channels[index]: fault for index, fault in results.excluded.items()},
        "screening": _screening(results),
        "sites": [_condition(each) for each in results.sites],
        "levels": [_condition(each) for each in results.levels],
        "shams": _condition(results.shams) if results.shams else None,
        "predictors": {name: asdict(score) for name, score in results.predictors.items()},
        "notices": results.notices,
    }
    if predictions:
        scores, trust = predictions.chosen.site_score, predictions.repeatability
        fields["ranking"] = [
            {"channel": channels[i], "score": scores[i]}
            | ({"rank_range": (trust.best_rank[i], trust.worst_rank[i])} if trust else {})
            for i in predictions.ranking()
        ]
        fields["repeatability"] = trust and {
            "rho": trust.rho,
            "parts": trust.parts,
            "rate_rho": trust.rate_rho,
            "leaders": [channels[index] for index in trust.leaders],
        }
        fields["rest_s"] = predictions.observed_s
        fields["skipped_predictors"] = predictions.skipped
    if session:
        fields["status"] = session.status
        fields["dose"] = session.dose
        fields["tissue"] = session.tissue
        fields["conclusion"] = session.conclusion.model_dump() if session.conclusion else None
    for study in results.studies.values():
        fields |= study.summary()
    if plate := results.plate:
        fields |= _of_plate(plate)
    return dict(strict_json(fields))


def _of_plate(plate: Plate) -> dict[str, Any]:
    wells = {name: summary(each) for name, each in plate.wells.items()}
    ranking = [
        row | {"well": name, "rank_in_well": rank}
        for name, own in wells.items()
        for rank, row in enumerate(own["ranking"], 1)
    ]
    return {
        "ranking": sorted(ranking, key=lambda row: -row["score"]),
        "wells": wells,
        "skipped_wells": plate.skipped,
        "significant_across_wells": plate.significant_across,
    }


def strict_json(value: Any) -> Any:
    """Plain Python values, with None in place of NaN and infinity."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return strict_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _condition(condition: Condition) -> dict[str, Any]:
    versus_shams = condition.versus_shams
    return {
        "channel": condition.site,
        "role": condition.role,
        "trials": condition.effect.trials,
        **asdict(condition.score),
        "mean_ks_interval": condition.overall.interval,
        "null_ks": condition.overall.null_ks,
        "p_value": condition.overall.p_value,
        "p_value_against_shams": versus_shams.p_value if versus_shams else None,
        "responders": condition.responders,
        "stimulus": condition.stimulus.model_dump() if condition.stimulus else None,
        "artefact_ms": condition.artefact and condition.artefact.after_ms.max(),
        "withheld": condition.is_withheld,
    } | {key: value for key in ("electrode", "well") if (value := getattr(condition, key))}


def _screening(results: Results) -> dict[str, Any]:
    found, channels = results.screening, results.channels
    rate = results.recording.spikes.ticks_per_second

    def rows(stretches: list[Stretch]) -> list[dict[str, Any]]:
        return [
            {
                "start_s": each.start_tick / rate,
                "stop_s": each.stop_tick / rate,
                "cause": each.cause,
                "channels": [channels[index] for index in each.channels],
            }
            for each in stretches
        ]

    return {
        "enabled": results.settings.screening.enabled,
        "masked_s": results.masked_s,
        "masks": rows(found.masked),
        "channel_faults": rows(found.faulty),
        "doubtful": rows(found.doubtful),
        "erased_coincidences": len(found.erased),
        "twins": [
            {"channels": [channels[index] for index in pair], "shares": shares.round(3)}
            for pair, shares in zip(found.twins, found.twin_shares, strict=True)
        ],
        "mains_hz": found.mains_hz,
        "mains_shares": {channels[index]: share for index, share in found.mains.items()},
        "state_changes_s": [tick / rate for tick in found.state_change_ticks],
    }
