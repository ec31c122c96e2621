"""The derived files of an output folder."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np

from estimators.screening import Stretch
from estimators.significance import q_values
from rig.analysis.results import Condition, Plate, Results
from rig.errors import RigError
from rig.report import write_report
from rig.store.schema import holds_session

SUMMARY_FORMAT = 1
#: Stands in `effects.npz` for a site that the recording does not name.
UNKNOWN_SITE = "unknown"
_OUTPUTS = ("summary.json", "flow.npz", "effects.npz", "report.html")


def free_folder(out: Path) -> Path:
    """Refuse a folder in which something would be overwritten."""
    if out.exists() and not out.is_dir():
        raise RigError(f"{out} is a file: --out needs a folder")
    if holds_session(out):
        raise RigError(f"{out} already holds a session: choose another --out")
    if any((out / name).exists() for name in _OUTPUTS):
        raise RigError(f"{out} already holds results: choose another --out")
    return out


def write_outputs(results: Results, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    _write_flow(results, folder)
    _write_effects(results, folder)
    for study in results.studies.values():
        for stem, arrays in study.arrays().items():
            with replacing(folder / f"{stem}.npz") as file:
                np.savez_compressed(file, allow_pickle=False, **arrays)
    write_report(results, folder)
    # Last, so that its presence means that the folder is complete.
    with replacing(folder / "summary.json") as file:
        file.write(json.dumps(summary(results), indent=2, allow_nan=False).encode())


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


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file whole or not at all."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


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


def _write_flow(results: Results, folder: Path) -> None:
    flow = p_value = np.full((len(results.channels),) * 2, np.nan)
    if results.predictions:
        flow, p_value = results.predictions.chosen.matrix, results.predictions.chosen.p_value
    between_channels = np.where(np.eye(len(flow), dtype=bool), np.nan, p_value)
    wells: dict[str, Any] = {"wells": np.array(results.recording.wells)} if results.plate else {}
    with replacing(folder / "flow.npz") as file:
        np.savez_compressed(
            file,
            channels=np.array(results.channels),
            flow=flow,
            p_value=p_value,
            q_value=q_values(between_channels),
            **wells,
        )


def _write_effects(results: Results, folder: Path) -> None:
    sites = results.sites
    shape = len(sites), len(results.channels)
    columns: dict[str, Any] = {
        name: np.reshape([getattr(each.effect, name) for each in sites], shape).T
        for name in ("ks", "p_value", "null_ks", "rate_change_hz")
    }
    none = np.zeros(len(results.channels))
    lengths_ms = [each.artefact.after_ms if each.artefact else none for each in sites]
    columns["artefact_ms"] = np.reshape(lengths_ms, shape).T
    if results.plate:
        columns["site_wells"] = np.array([each.well for each in sites], dtype=str)
    with replacing(folder / "effects.npz") as file:
        np.savez_compressed(
            file,
            channels=np.array(results.channels),
            sites=np.array([each.site or UNKNOWN_SITE for each in sites], dtype=str),
            trials=np.array([each.effect.trials for each in sites], dtype=np.int64),
            **columns,
        )
