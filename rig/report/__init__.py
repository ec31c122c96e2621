"""The report: one self-contained page, with its figures as SVG and its tables as CSV."""

from pathlib import Path

from rig.analysis.results import Results

__all__ = ["write_report"]


def write_report(results: Results, folder: Path) -> None:
    """Write `report.html`, `figures/` and `tables/` into the folder."""
    # Imported here, so that commands that write no report do not wait for matplotlib.
    from rig.report.experiment import experiment_page
    from rig.report.files import write_page

    write_page(experiment_page(results), folder)
