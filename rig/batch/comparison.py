"""The finished sessions of a batch, side by side."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from estimators.scores import stability_between
from estimators.significance import q_values, rank_test
from rig.batch.folders import finished
from rig.batch.measures import Measures
from rig.recordings.names import listing, natural_key

Vector = NDArray[np.float64]

MIN_SHARED_SITES = 5


@dataclass(frozen=True)
class Session:
    name: str
    source: str
    summary: dict[str, Any]

    @property
    def site_scores(self) -> dict[str, float]:
        """Best first."""
        return {row["channel"]: row["score"] for row in self.summary["ranking"]}

    @property
    def standing(self) -> dict[str, float]:
        """The scores, or on a plate each one's place in its well: wells differ as a whole."""
        wells = [each["ranking"] for each in self.summary.get("wells", {}).values()]
        places = {
            row["channel"]: -(n + 0.5) / len(own) for own in wells for n, row in enumerate(own)
        }
        return places or self.site_scores

    @property
    def partition_modularity(self) -> float | None:
        """That of the groups which the user gave, such as hemispheres."""
        partition = (self.summary.get("modules") or {}).get("partition") or {}
        return partition.get("modularity")


class Association(NamedTuple):
    """Of modularity with one measure. `q_value` allows for the number of measures."""

    measure: str
    sessions: int
    rho: float
    p_value: float
    q_value: float


def finished_sessions(out: Path) -> list[Session]:
    """In the order of their names, with `day2` before `day10`."""
    return [
        Session(folder.name, receipt.source, json.loads((folder / "summary.json").read_bytes()))
        for folder in sorted(out.glob("*"), key=lambda folder: natural_key(folder.name))
        if (receipt := finished(folder)) and "summary.json" in receipt.files
    ]


@dataclass(frozen=True)
class SessionComparison:
    title: str
    sessions: list[Session]
    #: Name -> why it has no results.
    failures: dict[str, str]
    measures: Measures | None

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.sessions]

    @cached_property
    def predictor_scores(self) -> pd.DataFrame:
        """A row for each predictor in each session that could score it."""
        rows = [
            (each.name, name, score["sites"], score["r"], score["rank_rho"])
            for each in self.sessions
            for name, score in each.summary["predictors"].items()
            if score["r"] is not None
        ]
        frame = pd.DataFrame(rows, columns=["session", "predictor", "sites", "r", "rank_rho"])
        return frame.astype({"r": float, "rank_rho": float})

    @cached_property
    def site_scores(self) -> pd.DataFrame:
        """`[channel, session]`, NaN where a session did not rank the channel."""
        return pd.DataFrame({each.name: each.site_scores for each in self.sessions}, dtype=float)

    @cached_property
    def stability(self) -> Vector:
        """Spearman's ρ `[session, session]` over the sites that both ranked; NaN with itself."""
        scores = pd.DataFrame({each.name: each.standing for each in self.sessions}, dtype=float)
        return stability_between(scores.to_numpy(), MIN_SHARED_SITES)

    @property
    def pair_stability(self) -> Vector:
        """That of each pair of sessions that can be compared."""
        rho = self.stability[np.triu_indices(len(self.sessions), 1)]
        return rho[np.isfinite(rho)]

    @property
    def has_partition(self) -> bool:
        return any(each.partition_modularity is not None for each in self.sessions)

    @property
    def modularity(self) -> Vector:
        """Of a given partition if there is one, or else of the communities found. Never a mix."""
        if self.has_partition:
            return np.array([each.partition_modularity for each in self.sessions], dtype=float)
        return np.array([each.summary.get("modularity") for each in self.sessions], dtype=float)

    @cached_property
    def measured(self) -> dict[str, Vector]:
        """Measure -> its value in each session."""
        if self.measures is None:
            return {}
        rows = self.measures.rows_of(self.names)
        return {
            measure: np.array([values[rows[n]] if n in rows else math.nan for n in self.names])
            for measure, values in self.measures.columns.items()
        }

    @cached_property
    def associations(self) -> list[Association]:
        tests = [rank_test(self.modularity, values) for values in self.measured.values()]
        corrected = q_values(np.array([test.p_value for test in tests]))
        return [
            Association(measure, *test, float(q_value))
            for measure, test, q_value in zip(self.measured, tests, corrected, strict=True)
        ]

    @property
    def measure_notices(self) -> list[str]:
        if self.measures is None:
            return []
        table, rows = self.measures, self.measures.rows_of(self.names)
        notices, used = [f"{notice}." for notice in table.notices], set(rows.values())
        if lacking := [name for name in self.names if name not in rows]:
            notices.append(f"No row in {table.path.name}: {listing(lacking)}.")
        if unused := [cell for row, cell in enumerate(table.sessions) if row not in used]:
            notices.append(f"In {table.path.name}, but with no results: {listing(unused)}.")
        return notices
