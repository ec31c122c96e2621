"""How far each other predictor's ranking is that of firing rate."""

from estimators.scores import ranking_stability
from rig.analysis.results import Results
from rig.report.content import Column, Section, Table
from rig.report.parts import ReportPart
from rig.report.wording import number


def section(results: Results) -> Section | None:
    predictors = dict(results.predictions.predictors) if results.predictions else {}
    if (rate := predictors.pop("rate", None)) is None:
        return None
    rows = [
        {"predictor": name, "rho": ranking_stability(each.site_score, rate.site_score)}
        for name, each in predictors.items()
    ]
    columns = [Column("predictor", "Predictor"), Column("rho", "Spearman's ρ", number)]
    return Section("Firing rate", [Table("rate", "Agreement with firing rate", rows, columns)])


REPORT = ReportPart(section)
