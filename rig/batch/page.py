"""The joint report: what it opens with, and which sections follow."""

import math
from collections.abc import Sequence

import numpy as np

from rig.batch import sections
from rig.batch.comparison import SessionComparison
from rig.report.content import KeyFigure, Opening, Page, build_sections
from rig.report.findings import predictor_name
from rig.report.wording import capital, counted, listed, number, p_equals

_SECTIONS = (sections.sessions, sections.predictors, sections.stability, sections.modularity)
#: The least median ρ for each verdict.
_VERDICTS = {0.7: "holds", 0.4: "partly holds", -math.inf: "does not hold"}


def joint_page(comparison: SessionComparison, notices: Sequence[str]) -> Page:
    simulated = [
        each.name
        for each in comparison.sessions
        if any("data are simulated" in notice for notice in each.summary["notices"])
    ]
    answer = Opening(
        _headline(comparison),
        key_figures=_key_figures(comparison),
        cautions=[*_cautions(comparison, simulated), *notices, *comparison.measure_notices],
    )
    return Page(
        comparison.title,
        answer,
        build_sections(_SECTIONS, comparison),
        facts=[counted(len(comparison.sessions), "session")],
        badges=["Simulated"] if simulated else [],
    )


def _headline(comparison: SessionComparison) -> str:
    if not comparison.sessions:
        return "No source could be analysed."
    if not len(rho := comparison.pair_stability):
        return f"{counted(len(comparison.sessions), 'session')}, with no two rankings to compare."
    verdict = next(words for least, words in _VERDICTS.items() if np.median(rho) >= least)
    compared = int(np.isfinite(comparison.stability).any(axis=0).sum())
    return f"The ranking of sites {verdict} across {compared} sessions."


def _key_figures(comparison: SessionComparison) -> list[KeyFigure]:
    figures = []
    if len(rho := comparison.pair_stability):
        remark = f"median of {counted(len(rho), 'pair')} of sessions"
        figures.append(KeyFigure("Stability", f"ρ = {number(float(np.median(rho)))}", remark))
    if rows := sections.predictor_rows(comparison):
        best = rows[0]
        remark = f"mean r = {number(best['r'])} over {counted(best['sessions'], 'session')}"
        name = capital(predictor_name(best["predictor"]))
        figures.append(KeyFigure("Highest-scoring predictor", name, remark))
    if tested := [each for each in comparison.associations if math.isfinite(each.rho)]:
        first = tested[0]  # the user's first, since the strongest would flatter
        remark = f"{p_equals(first.p_value)} over {first.sessions} sessions"
        label = f"Modularity and {first.measure}"
        figures.append(KeyFigure(label, f"ρ = {number(first.rho)}", remark))
    return figures


def _cautions(comparison: SessionComparison, simulated: list[str]) -> list[str]:
    cautions = []
    if failed := list(comparison.failures):
        cautions.append(f"{counted(len(failed), 'source')} failed: {listed(failed)}.")
    if simulated:
        cautions.append(f"Simulated: {listed(simulated)}.")
    estimators = sorted({each.summary["estimator"] for each in comparison.sessions})
    if len(estimators) > 1:
        cautions.append(
            f"The sessions were ranked by different estimators ({listed(estimators)}): "
            "--estimator gives them all the same."
        )
    return cautions
