"""What all figures share: style, colours, a grid of panels, and the way to SVG."""

import functools
import io
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

P = ParamSpec("P")

# From Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
BLUE, VERMILION, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
INK, GREY, PALE = "#1c2530", "#8a939e", "#e4e7eb"
BAND_COLORS = {"beta": BLUE, "gamma": VERMILION}
#: The width of the page's column. Figures are drawn at the size at which they are shown.
WIDTH_IN = 10.0
#: With more marks than this in a panel, they are embedded as pixels to keep the file small.
MOST_VECTOR_MARKS = 300

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a channel may be called $1$
    "svg.fonttype": "none",
    "svg.hashsalt": "fcf-rig",
    "font.sans-serif": ["Arial", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9.5,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # fixed, which spares measuring every label
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handletextpad": 0.4,
    "lines.markersize": 5,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), GREY),
}


class Panels:
    """A grid laid out in inches, since matplotlib's own layout costs more than the drawing.

    `margins_in` are left, top, right and bottom; `gaps_in` are across and down.
    """

    def __init__(
        self,
        columns: int = 1,
        rows: int = 1,
        *,
        size_in: tuple[float, float] = (4.0, 2.4),
        margins_in: tuple[float, float, float, float] = (0.75, 0.35, 0.2, 0.55),
        gaps_in: tuple[float, float] = (0.85, 0.9),
    ) -> None:
        left, top, right, bottom = margins_in
        room_in = (WIDTH_IN - left - right - (columns - 1) * gaps_in[0]) / columns
        self._size_in = np.array([min(size_in[0], room_in), size_in[1]])
        self._step_in = self._size_in + gaps_in
        grid_in = self._step_in * (columns, rows) - gaps_in
        self._whole_in = grid_in + np.array([left + right, top + bottom])
        self._first_in = np.array([left, self._whole_in[1] - top - self._size_in[1]])
        self.columns = columns
        self.figure = Figure(figsize=tuple(self._whole_in))

    def panel(self, index: int = 0, **labels: Any) -> Axes:
        """Add a panel, counting along the rows. `labels` are passed to `Axes.set`."""
        axes = self._add(self._corner_in(index), self._size_in)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.set(**labels)
        return axes

    def colorbar(
        self,
        index: int,
        colors: ScalarMappable,
        label: str,
        gap_in: float = 0.12,
        ticks: list[float] | None = None,
    ) -> None:
        """Put a scale to the right of a panel."""
        width_in, height_in = self._size_in
        corner_in = self._corner_in(index) + np.array([width_in + gap_in, 0.05 * height_in])
        axes = self._add(corner_in, np.array([0.11, 0.9 * height_in]))
        round_ticks = MaxNLocator(4, steps=[1, 2, 5, 10], integer=True, min_n_ticks=3)
        bar = self.figure.colorbar(colors, cax=axes, label=label, ticks=round_ticks)
        if ticks:
            bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
            bar.minorticks_off()
        bar.outline.set_visible(False)
        if bar.solids:
            bar.solids.set(rasterized=False, edgecolor="face")

    def legend(self, axes: Axes, columns: int = 4) -> None:
        """Put the labels of a panel's marks in one line along the top of the figure."""
        handles, labels = axes.get_legend_handles_labels()
        self.figure.legend(handles, labels, loc="upper left", ncols=columns, borderaxespad=0.1)

    def _corner_in(self, index: int) -> np.ndarray:
        row, column = divmod(index, self.columns)
        return self._first_in + self._step_in * (column, -row)

    def _add(self, corner_in: np.ndarray, size_in: np.ndarray) -> Axes:
        (x, y), (width, height) = corner_in / self._whole_in, size_in / self._whole_in
        return self.figure.add_axes((x, y, width, height))


def as_svg(draw: Callable[P, Panels]) -> Callable[P, str]:
    """Run a drawing function in the report's style, whatever a user's own, and give its SVG."""

    @functools.wraps(draw)
    def drawn(*args: P.args, **kwargs: P.kwargs) -> str:
        svg = io.StringIO()
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            # Text stays text, so the reader's fonts supply what ours lack.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure = draw(*args, **kwargs).figure
            figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
        return svg.getvalue()

    return drawn


def dots(axes: Axes, x: Any, y: Any, color: str, marker: str = "o", /, **style: Any) -> None:
    many = np.size(x) > MOST_VECTOR_MARKS
    style = {"markersize": 2.5 if many else 4.5, "markeredgewidth": 0, "rasterized": many} | style
    axes.plot(x, y, marker, color=color, **style)
