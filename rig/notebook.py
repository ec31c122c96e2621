"""`fcf-rig analyze` as one call, with data frames for its results."""

import json
import re
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rig import outputs
from rig.analysis.offline import SettingsFlags
from rig.analysis.results import Results
from rig.analysis.sources import for_analysis, read_sources
from rig.analysis.summary import summary
from rig.errors import RigError
from rig.outputs import free_folder, write_outputs
from rig.recordings import ReadOptions, Recording
from rig.recordings.formats import libraries
from rig.recordings.reader import finish

__all__ = ["Analysis", "analyze"]

_LISTS = ("channels", "electrodes", "cluster_labels", "wells", "arrays")
_SITE_MEASURES = ("mean_ks", "null_ks", "p_value", "r", "r_partial")
_EFFECT_MEASURES = ("ks", "null_ks", "p_value", "rate_change_hz")


@dataclass(frozen=True, eq=False)
class Analysis:
    """Ids are text. On a plate, `ranking`, `sites` and `effects` begin with a column `well`."""

    #: A row for each ranked channel, best first.
    ranking: pd.DataFrame
    #: A row for each stimulated site, the largest effect beyond chance first.
    sites: pd.DataFrame
    #: A row for each site and each other usable channel.
    effects: pd.DataFrame = field(repr=False)
    #: Efferents in rows, and afferents in columns.
    flow: pd.DataFrame = field(repr=False)
    #: The same for its uncorrected p-values.
    p_value: pd.DataFrame = field(repr=False)
    #: What was assumed, left out or could not be done.
    notices: list[str]
    #: As in `summary.json`.
    summary: dict[str, Any] = field(repr=False)


def analyze(
    source: Any,
    *,
    stim: Any = None,
    layout: Any = None,
    estimator: str | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    out: str | PathLike | None = None,
    **reading: Any,
) -> Analysis:
    """Rank the sites from a recording's rest, and score any stimulation against that.

    `source` is a path, a list of paths to join, a data frame laid out as a file would be,
    a SpikeInterface sorting or a pynapple `TsGroup`. `stim` and `layout` are paths or data frames,
    and `stim` may be a pynapple `IntervalSet` or `Ts`.
    `settings` are as for `--set`: `{"estimator.bin_ms": 20}`. `reading` are the other fields of
    `ReadOptions`. Nothing is written unless `out` names a folder. Notices come as a warning too.
    """
    folder = None if out is None else free_folder(Path(out))
    changes = [f"{key}={_as_toml(value)}" for key, value in _dotted(settings or {}).items()]
    flags = SettingsFlags.of(None, estimator, seed, changes)
    recording, name = _read(source, {"stim": stim, "layout": layout}, reading)
    chosen = flags.over(recording.settings)
    results = outputs.analyze(for_analysis(recording, chosen), chosen, name)
    if folder:
        write_outputs(results, folder)
    if results.notices:
        warnings.warn("".join(f"\n- {notice}" for notice in results.notices), stacklevel=2)
    return _frames(results)


def _dotted(settings: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        inner = _dotted(value) if isinstance(value, Mapping) else None
        flat |= {key: value} if inner is None else {f"{key}.{k}": v for k, v in inner.items()}
    return flat


def _as_toml(value: Any) -> str:
    """Text, numbers and lists are written alike in JSON."""
    return json.dumps(
        value,
        ensure_ascii=False,
        default=lambda each: each.tolist() if hasattr(each, "tolist") else str(each),
    )


def _read(source: Any, tables: dict[str, Any], reading: dict[str, Any]) -> tuple[Recording, str]:
    """A data frame is saved and read back, so that it meets every check that a file does."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(source, pd.DataFrame):
            source = _as_file(source, Path(folder, "spike_data_frame"))
        paths = {
            name: _as_file(table, Path(folder, f"{name}_data_frame"))
            for name, table in tables.items()
        }

        def worded(text: str) -> str:
            saved = rf"(?:{re.escape(folder)}.)?({'|'.join([*tables, 'spike'])})_data_frame"
            return re.sub(saved, r"the \1 table", text)

        try:
            recording, name = _recording(source, _options(reading | paths))
        except RigError as error:
            raise RigError(worded(str(error))) from None
    return replace(recording, notices=tuple(map(worded, recording.notices))), worded(name)


def _as_file(table: Any, path: Path) -> Path | None:
    if table is None or isinstance(table, str | PathLike):
        return None if table is None else Path(table)
    if type(table).__name__ == "Ts":  # pynapple's times are seconds
        table = {"onset_s": table.t}
    elif type(table).__name__ == "IntervalSet":
        table = table.as_dataframe().rename(columns={"start": "onset_s", "end": "offset_s"})
    if not isinstance(table, pd.DataFrame | Mapping):
        raise RigError(f"{path.name} is a {type(table).__name__}: give a path or a data frame")
    frame = pd.DataFrame(table)
    frame.to_csv(path, index=any(frame.index.names))
    return path


def _options(given: dict[str, Any]) -> ReadOptions:
    known = [each.name for each in fields(ReadOptions)]
    for name in given.keys() - set(known):
        close = get_close_matches(name, known, 1)
        raise RigError(f"there is no option {name}" + (f": is it {close[0]}?" if close else ""))
    options = {name: value for name, value in given.items() if value is not None}
    for name in options.keys() & _LISTS:
        value = options[name]
        items = value.split(",") if isinstance(value, str) else np.ravel(np.array(value, object))
        options[name] = tuple(str(item).strip() for item in items)
        if not options[name]:
            raise RigError(f"{name} is empty: leave it out to use them all")
    for name in options.keys() & {"stim_site", "time_column", "channel_column"}:
        options[name] = str(options[name])
    return ReadOptions(**options)


def _recording(source: Any, options: ReadOptions) -> tuple[Recording, str]:
    given = list(source) if isinstance(source, list | tuple) else [source]
    if given and all(isinstance(each, str | PathLike) for each in given):
        paths = list(map(Path, given))
        return read_sources(paths, options), " + ".join(map(str, paths))
    name = type(source).__name__
    return finish(libraries.from_object(source, options), f"the {name}", options), name


def _frames(results: Results) -> Analysis:
    channels, predictions = pd.Index(results.channels), results.predictions
    links = np.full((2, len(channels), len(channels)), np.nan)
    if predictions:
        links[:] = predictions.chosen.matrix, predictions.chosen.p_value
    flow, p_value = (
        pd.DataFrame(each, channels.rename("efferent"), channels.rename("afferent"))
        for each in links
    )
    tables = []
    for make in (_ranking, _sites, _effects):
        if results.plate:
            by_well = {name: make(each) for name, each in results.plate.wells.items()}
            tables.append(pd.concat(by_well, names=["well"]).reset_index(0).reset_index(drop=True))
        else:
            tables.append(make(results))
    ranking, sites, effects = tables
    return Analysis(ranking, sites, effects, flow, p_value, results.notices, summary(results))


def _ranking(results: Results) -> pd.DataFrame:
    found, rows = results.predictions, []
    for rank, i in enumerate(found.ranking() if found else [], 1):
        assert found
        trust = found.repeatability
        ranks = (trust.best_rank[i], trust.worst_rank[i]) if trust else (np.nan, np.nan)
        score = found.chosen.site_score[i]
        rows.append((results.channels[i], rank, score, *ranks, found.rate_hz[i]))
    numbers = dict.fromkeys(("score", "best_rank", "worst_rank", "rate_hz"), float)
    return _frame(rows, {"channel": object, "rank": int} | numbers)


def _sites(results: Results) -> pd.DataFrame:
    rows = [
        (
            *(each.site, each.effect.trials, len(each.responders)),
            *(each.overall.mean_ks, each.overall.null_ks, each.overall.p_value),
            *(each.score.r, each.score.r_partial),
        )
        for each in results.sites
    ]
    counts = {"site": object, "trials": int, "responders": int}
    return _frame(rows, counts | dict.fromkeys(_SITE_MEASURES, float))


def _effects(results: Results) -> pd.DataFrame:
    rows = []
    for each in results.sites:
        predicted = np.full(len(results.channels), np.nan)
        if results.predictions and each.channel_index is not None:
            predicted = results.predictions.chosen.matrix[:, each.channel_index]
        columns = [*(getattr(each.effect, name) for name in _EFFECT_MEASURES), predicted]
        rows += [
            (each.site, results.channels[index], *(column[index] for column in columns))
            for index in np.flatnonzero(results.usable)
            if index != each.channel_index
        ]
    numbers = dict.fromkeys((*_EFFECT_MEASURES, "predicted"), float)
    return _frame(rows, {"site": object, "channel": object} | numbers)


def _frame(rows: list[tuple], types: Mapping[str, type]) -> pd.DataFrame:
    """With the same columns and types, even if there are no rows."""
    return pd.DataFrame(rows, columns=list(types)).astype(types)
