"""The contents of the output folder's `.npz` files."""

from collections.abc import Iterator

import numpy as np

from estimators.significance import q_values
from rig.analysis.results import Results

Arrays = dict[str, np.ndarray]

#: Stands in `effects.npz` for a site that the recording does not name.
UNKNOWN_SITE = "unknown"


def arrays(results: Results) -> Iterator[tuple[str, Arrays]]:
    """Each file's stem, and what it holds."""
    yield "flow", _flow(results)
    yield "effects", _effects(results)
    for study in results.studies.values():
        yield from study.arrays().items()


def _flow(results: Results) -> Arrays:
    flow = p_value = np.full((len(results.channels),) * 2, np.nan)
    if results.predictions:
        flow, p_value = results.predictions.chosen.matrix, results.predictions.chosen.p_value
    between_channels = np.where(np.eye(len(flow), dtype=bool), np.nan, p_value)
    return {
        "channels": np.array(results.channels),
        "flow": flow,
        "p_value": p_value,
        "q_value": q_values(between_channels),
    } | ({"wells": np.array(results.recording.wells)} if results.plate else {})


def _effects(results: Results) -> Arrays:
    sites, none = results.sites, np.zeros(len(results.channels))
    by_site = {
        name: [getattr(each.effect, name) for each in sites]
        for name in ("ks", "p_value", "null_ks", "rate_change_hz")
    }
    by_site["artefact_ms"] = [each.artefact.after_ms if each.artefact else none for each in sites]
    return {
        "channels": np.array(results.channels),
        "sites": np.array([each.site or UNKNOWN_SITE for each in sites], dtype=str),
        "trials": np.array([each.effect.trials for each in sites], dtype=np.int64),
        **{name: np.reshape(rows, (len(sites), len(none))).T for name, rows in by_site.items()},
    } | ({"site_wells": np.array([each.well for each in sites], str)} if results.plate else {})
