"""The trials and results of a session, as NWB tables."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from estimators.intervals import Intervals
from estimators.screening import Stretch
from protocols.jobs import Predictions
from rig.analysis.results import Condition, Results
from rig.errors import import_extra
from rig.recordings import Stimulation
from rig.recordings.formats.nwb_session import STIMULUS_PARAMETERS
from rig.store import TrialRecord

Columns = dict[str, tuple[str, Any]]
"""Name -> description and values."""
ToSeconds = Callable[[Any], np.ndarray]


def table(name: str, description: str, columns: Columns, kind: Any = None) -> Any:
    common = import_extra("hdmf.common", "nwb")
    vectors = [
        common.VectorData(name=key, description=about, data=values)
        for key, (about, values) in columns.items()
    ]
    return (kind or common.DynamicTable)(name=name, description=description, columns=vectors)


def time_table(name: str, description: str, spans_s: np.ndarray, columns: Columns) -> Any:
    times = {
        "start_time": ("Start, in seconds.", spans_s[:, 0]),
        "stop_time": ("End, in seconds.", spans_s[:, 1]),
    }
    kind = import_extra("pynwb.epoch", "nwb").TimeIntervals
    return table(name, description, times | columns, kind)


def trials(stimulations: Sequence[Stimulation], to_seconds: ToSeconds) -> Any:
    columns: Columns = {
        "site": ("The stimulated channel, or empty.", [each.site or "" for each in stimulations]),
        "role": ("Why the site was chosen.", [each.role or "" for each in stimulations]),
        "sham": ("Timed alike, with nothing delivered.", [each.sham for each in stimulations]),
        "triggered": ("Held until a network state.", [each.triggered for each in stimulations]),
        **_parameters(each.stimulus for each in stimulations),
    }
    spans_s = to_seconds([(each.onset_tick, each.offset_tick) for each in stimulations])
    return time_table("trials", "Stimuli and shams, from true onset to offset.", spans_s, columns)


def unscored_trials(records: Sequence[TrialRecord], to_seconds: ToSeconds) -> Any:
    spans_s = to_seconds([(each.earliest_tick, each.latest_tick) for each in records])
    return table(
        "unscored_trials",
        "Trials with no confirmed onset. One whose status is unknown may have been delivered.",
        {
            "earliest_time": ("The first time at which it could have begun.", spans_s[:, 0]),
            "latest_time": ("The last.", spans_s[:, 1]),
            "site": ("The channel to be stimulated.", [each.site or "" for each in records]),
            "status": ("What became of it.", [each.outcome().status for each in records]),
            "reason": ("Why.", [each.outcome().reason for each in records]),
            **_parameters(each.stimulus for each in records),
        },
    )


def _parameters(stimuli: Iterable[Any]) -> Columns:
    """A column for each parameter that any of the stimuli has, and NaN where one has not."""
    rows = [dict(each or {}) for each in stimuli]
    kinds = [row.get("kind", "") for row in rows]
    columns: Columns = {"stimulus_kind": ("biphasic, light, or empty if not known.", kinds)}
    for key, about in STIMULUS_PARAMETERS.items():
        values = np.array([row.get(key) for row in rows], dtype=float)
        if key == "cathodic_first" and not np.isnan(values).any():
            columns[key] = (about, values.astype(bool))
        elif not np.isnan(values).all():
            columns[key] = (about, values)
    return columns


def invalid_times(gaps: Intervals, to_seconds: ToSeconds) -> Any:
    about = "Masked time, such as lost frames and blanked artefacts. It is missing, not silent."
    return time_table("invalid_times", about, to_seconds(gaps), {})


def screening(results: Results, to_seconds: ToSeconds) -> Iterator[Any]:
    """Apart from `invalid_times`, since the spikes of these times are in the file as recorded."""
    found, channels = results.screening, results.channels
    fates = {"masked": found.masked, "channel left out": found.faulty, "kept": found.doubtful}
    rows = [(each, fate) for fate, alike in fates.items() for each in alike]
    rows += [(Stretch(a, b, "artefact"), "spikes removed") for a, b in found.erased.tolist()]
    if rows:
        rows.sort(key=lambda row: row[0].start_tick)
        names = [json.dumps([channels[index] for index in each.channels]) for each, _ in rows]
        yield time_table(
            "screened_times",
            "What screening took not to be neural, or could not judge.",
            to_seconds([(each.start_tick, each.stop_tick) for each, _ in rows]),
            {
                "cause": ("What was seen.", [each.cause for each, _ in rows]),
                "action": ("Masked time is left out on every channel.", [fate for _, fate in rows]),
                "channels": ("Where it was seen, as a JSON list: empty if on all.", names),
            },
        )
    if excluded := results.excluded:
        yield table(
            "screened_channels",
            "The channels that the analysis left out.",
            {
                "channel": ("Its id.", [channels[index] for index in excluded]),
                "cause": ("Why.", list(excluded.values())),
            },
        )
    if len(found.twins):
        yield table(
            "twins",
            "Pairs of channels that carry the same spikes. No link between them is estimated.",
            {
                "first": ("One channel.", [channels[index] for index in found.twins[:, 0]]),
                "second": ("The other.", [channels[index] for index in found.twins[:, 1]]),
                "shares": ("The share of each one's spikes that both have.", found.twin_shares),
            },
        )


def findings(results: Results) -> Iterator[Any]:
    """Every array over channels is in the order of the electrodes table."""
    if results.predictions:
        yield _predictions(results, results.predictions)
        for name, found in results.predictions.predictors.items():
            yield table(
                f"flow_{name.replace('-', '_')}",
                f"The resting estimate by {name}: matrix[efferent, afferent], NaN where undefined.",
                {
                    "efferent": ("The channel that is influenced.", list(results.channels)),
                    "flow": ("From each afferent, in the order of the rows.", found.matrix),
                    "p_value": ("Uncorrected; NaN where untested.", found.p_value),
                },
            )
    if results.sites:
        yield _effects("effects", "What stimulating each site did.", results.sites)
    if results.levels:
        yield _effects("effects_by_level", "What each stimulus did at its site.", results.levels)
    if results.shams:
        yield _effects("effects_of_shams", "The same measures on sham trials.", [results.shams])
    if scores := results.predictors.values():
        yield table(
            "predictor_scores",
            "How well each resting estimate predicted the effects.",
            {
                "predictor": ("Its name.", list(results.predictors)),
                "r": ("Mean correlation of prediction with KS.", [each.r for each in scores]),
                "rank_rho": (
                    "Spearman's correlation of site score with mean KS.",
                    [each.rank_rho for each in scores],
                ),
            },
        )


def _predictions(results: Results, predictions: Predictions) -> Any:
    indices = range(len(results.channels))
    rank = np.zeros(len(indices), dtype=np.int32)
    rank[predictions.ranking()] = 1 + np.arange(len(predictions.ranking()))
    when = (
        "stored before the first trial" if results.predicted_first else "not stored before trials"
    )
    return table(
        "predictions",
        f"The ranking of sites by {predictions.estimator}, {when}.",
        {
            "channel": ("The site.", list(results.channels)),
            "rank": ("1 is the best; 0 is unranked.", rank),
            "score": ("Mean flow to the other channels.", predictions.chosen.site_score),
            "rate_hz": ("Resting rate.", predictions.rate_hz),
            "excluded": ("Why, or empty.", [predictions.excluded.get(i, "") for i in indices]),
        },
    )


def _effects(name: str, description: str, conditions: Sequence[Condition]) -> Any:
    def each(attribute: str) -> np.ndarray:
        return np.array([attrgetter(attribute)(condition) for condition in conditions])

    return table(
        name,
        description,
        {
            "site": ("The stimulated channel, or empty.", [one.site or "" for one in conditions]),
            **_parameters(one.stimulus for one in conditions),
            "trials": ("Trials that could be scored.", each("effect.trials")),
            "mean_ks": ("Mean KS over the other channels.", each("score.mean_ks")),
            "r": ("Correlation of predicted flow with KS.", each("score.r")),
            "r_partial": ("The same, with distance held fixed.", each("score.r_partial")),
            "ks": ("Kolmogorov-Smirnov effect on each electrode, in order.", each("effect.ks")),
            "p_value": ("Of each KS, uncorrected.", each("effect.p_value")),
            "rate_change_hz": ("After less before, on each.", each("effect.rate_change_hz")),
        },
    )
