"""The only list of methods. The core imports none of them: `rig.outputs` brings the two together.

A method is a package here, and has whichever of these it needs:

    __init__.py   ESTIMATORS, to add to the table of estimators
    analysis.py   ANALYSIS, an `Analysis`
    report.py     REPORT, a `ReportPart`
    panel.py      PANEL, the console's data for `panel.js` beside it

The last three are imported when they are first needed, since the report's bring in matplotlib.
"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from estimators import registry

if TYPE_CHECKING:
    from rig.analysis.study import Analysis
    from rig.console.panels import Panel
    from rig.report.parts import ReportPart

#: In the order in which they run, and stand on the page.
METHODS = (
    "instrument",
    "search",
    "modules",
    "agc",
    "bursts",
    "information",
)


def analyses() -> dict[str, "Analysis"]:
    return _each("analysis")


def report_parts() -> list["ReportPart"]:
    return list(_each("report").values())


def panels() -> dict[str, tuple["Panel", Path]]:
    """Each with its script."""
    folder = Path(__file__).parent
    return {name: (panel, folder / name / "panel.js") for name, panel in _each("panel").items()}


def _each(part: str) -> dict[str, Any]:
    modules = {name: f"{__name__}.{name}.{part}" for name in METHODS}
    return {
        name: getattr(import_module(module), part.upper())
        for name, module in modules.items()
        if find_spec(module)
    }


for _name in METHODS:
    registry.add(*getattr(import_module(f"{__name__}.{_name}"), "ESTIMATORS", ()))
