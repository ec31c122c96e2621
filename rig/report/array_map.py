"""The array as a picture: one coloured cell for each channel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from rig.report.drawing import (
    INK,
    MOST_VECTOR_MARKS,
    PALE,
    VERMILION,
    WIDTH_IN,
    Panels,
    as_svg,
    dots,
)
from rig.report.wording import counted, whole

#: A probe is widened until it is at most this many times as long as it is wide.
_MOST_ELONGATION = 3.0
#: Cells grow, and may overlap, where they would be smaller than this share of a flat array.
_SMALLEST_CELL = 1 / 70
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2


class ArrayMap:
    """Channels at their positions, or in rows by their order where there is no layout.

    Units of one electrode share its cell. `description` says, for a caption, what is shown.
    """

    def __init__(self, n_channels: int, positions_um: np.ndarray | None) -> None:
        places = None if positions_um is None else np.asarray(positions_um, float)[:, :2]
        if places is None or not np.isfinite(places).all(axis=1).any():
            row, column = np.divmod(np.arange(n_channels), math.ceil(math.sqrt(n_channels)))
            self._place(np.column_stack([column, -row]).astype(float))
            self.description = (
                "There is no layout: channels are in reading order, and nearness means nothing."
            )
        else:
            self._place(places)
            self.description = self._describe(places)

    def size_in(self, most_width_in: float, most_height_in: float = 2.8) -> tuple[float, float]:
        """The size for a panel, with room for a title and a scale however thin the array is."""
        height_in = min(max(most_width_in * self._aspect, 1.2), most_height_in)
        return min(max(height_in / self._aspect, 1.3), most_width_in), height_in

    def draw(
        self,
        axes: Axes,
        values: np.ndarray,
        colors: ScalarMappable,
        *,
        site: int | None = None,
        dotted: np.ndarray | None = None,
    ) -> None:
        """Colour the cells, grey where NaN. A star marks the `site`, a dot each of `dotted`."""
        shown = self._placed
        cells = self._centres[shown, None] + self._sizes[shown, None] * _CORNERS
        many = len(cells) > MOST_VECTOR_MARKS
        fills = colors.to_rgba(np.ma.masked_invalid(values[shown]))
        axes.add_collection(
            PolyCollection(
                cells, facecolors=fills, edgecolors="face", linewidths=0.2, rasterized=many
            )
        )
        low, high = cells.min(axis=(0, 1)), cells.max(axis=(0, 1))
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xticks=[], yticks=[])
        axes.set_box_aspect(self._aspect)
        axes.set_axis_off()
        if dotted is not None:
            cell_pt = axes.bbox.height / axes.figure.dpi * 72 * self._cell_share
            size_pt = float(np.clip(0.4 * cell_pt, 1.5 if many else 3, 4.5))
            edge = {"markeredgecolor": INK, "markeredgewidth": size_pt / 7, "rasterized": many}
            x, y = self._centres[dotted & shown].T
            dots(axes, x, y, "white", markersize=size_pt, **edge)
        if site is not None:
            x, y = self._centres[site]
            star = {"markeredgecolor": "white", "markeredgewidth": 0.7, "clip_on": False}
            dots(axes, x, y, VERMILION, "*", markersize=9 if many else 13, **star)

    def _place(self, places: np.ndarray) -> None:
        self._placed = np.isfinite(places).all(axis=1)
        electrodes, electrode_of = np.unique(places[self._placed], axis=0, return_inverse=True)
        pitch = 1.0
        if len(electrodes) > 1:
            pitch = float(
                np.median(scipy.spatial.KDTree(electrodes).query(electrodes, 2, p=np.inf)[0][:, 1])
            )
        span = np.ptp(electrodes, axis=0)
        self._stretched = (span.max() + pitch) / (span.min() + pitch) > _MOST_ELONGATION
        if not self._stretched:
            pitch = max(pitch, _SMALLEST_CELL * span.max())
        width, height = span + pitch
        self._aspect = float(np.clip(height / width, 1 / _MOST_ELONGATION, _MOST_ELONGATION))
        self._cell_share = pitch / height
        self._shared = len(electrodes) < self._placed.sum()

        # Gaps between small cells would be finer than a pixel, and show as stripes.
        side = pitch * (0.94 if span.max() < 20 * pitch else 1.0)
        self._centres, self._sizes = places.copy(), np.full(places.shape, side)
        for electrode in np.flatnonzero(np.bincount(electrode_of.ravel()) > 1):
            units = np.flatnonzero(self._placed)[electrode_of.ravel() == electrode]
            across = math.ceil(math.sqrt(len(units)))
            grid = np.array([across, math.ceil(len(units) / across)])
            row, column = np.divmod(np.arange(len(units)), across)
            self._sizes[units] /= grid
            steps = (np.column_stack([column, row]) - (grid - 1) / 2) * (1, -1)
            self._centres[units] += steps * self._sizes[units]

    def _describe(self, places: np.ndarray) -> str:
        width, height = map(whole, np.ptp(places[self._placed], axis=0))
        words = f"The array spans {width} × {height} µm, with y upwards"
        words += "; its narrow side is stretched." if self._stretched else "."
        if self._shared:
            words += " Units of one electrode share its cell."
        if unplaced := int((~self._placed).sum()):
            words += f" Not shown, for want of a position: {counted(unplaced, 'channel')}."
        return words


def color_scale(
    values: Sequence[ArrayLike], colormap: str = "viridis", *, centred: bool = False
) -> ScalarMappable:
    """One scale for several maps: over their range, or `centred` on zero."""
    pooled = np.concatenate([np.ravel(each) for each in values]).astype(float)
    pooled = pooled[np.isfinite(pooled)]
    low, high = (pooled.min(), pooled.max()) if len(pooled) else (0.0, 1.0)
    if centred:
        high = max(-low, high) or 1.0
        low = -high
    elif low == high:
        low, high = min(low, 0.0), max(high, 0.0) or 1.0
    colors = matplotlib.colormaps[colormap].with_extremes(bad=PALE)
    return ScalarMappable(Normalize(low, high), colors.resampled(64))


class MapRow(NamedTuple):
    """One quantity on one scale: for each column, a value and perhaps a dot for each channel."""

    heading: str
    scale_label: str
    values: Sequence[np.ndarray]
    dotted: Sequence[np.ndarray] | None = None
    colormap: str = "viridis"
    centred: bool = False


@as_svg
def draw_maps(
    array: ArrayMap, columns: Sequence[tuple[str, int | None]], rows: Sequence[MapRow]
) -> Panels:
    """A grid of maps. Each column has a title, and the index of a channel to star."""
    side_by_side = len(columns) == 1 and len(rows) <= 2
    across, down = (len(rows), 1) if side_by_side else (len(columns), len(rows))
    margins_in, gap_in = (0.4, 0.35, 0.95, 0.12), 1.6 if side_by_side else 0.9 / len(columns)
    room_in = (WIDTH_IN - margins_in[0] - margins_in[2] + gap_in) / across - gap_in
    size_in = array.size_in(min(room_in, 2.8 if side_by_side else 2.4))
    panels = Panels(across, down, size_in=size_in, margins_in=margins_in, gaps_in=(gap_in, 0.25))
    for number, row in enumerate(rows):
        colors = color_scale(row.values, row.colormap, centred=row.centred)
        first = number * len(columns)
        for column, (title, site) in enumerate(columns):
            axes = panels.panel(first + column, title="" if first >= across else title)
            dotted = row.dotted[column] if row.dotted else None
            array.draw(axes, row.values[column], colors, site=site, dotted=dotted)
            if not column:
                beside = offset_copy(axes.transAxes, panels.figure, x=-0.1)
                axes.text(
                    0, 0.5, row.heading, rotation=90, ha="right", va="center", transform=beside
                )
        panels.colorbar(first + len(columns) - 1, colors, row.scale_label)
    return panels
