"""The last step of every command that has results: the files, then the closing tables."""

from collections.abc import Callable
from pathlib import Path

from rig.analysis.results import Results
from rig.cli.preloading import importing
from rig.cli.tables import print_results
from rig.cli.terminal import progress_bar, working
from rig.errors import RigError
from rig.outputs import write_outputs
from rig.store import is_session

_NEEDED_LATER = ("networkx", "matplotlib.figure", "matplotlib.backends.backend_svg", "jinja2")


def finish(compute: Callable[..., Results], folder: Path, quietly: bool = False) -> None:
    """`compute` is called with `progress`."""
    try:
        with importing(*_NEEDED_LATER), progress_bar("Analysing") as progress:
            results = compute(progress=progress)
        with working("Writing the report"):
            write_outputs(results, folder)
    except KeyboardInterrupt:
        if not is_session(folder):
            raise
        raise RigError(
            f"interrupted; the session is closed, and `fcf-rig report {folder}` makes its report"
        ) from None
    if not quietly:
        print_results(results, folder)
