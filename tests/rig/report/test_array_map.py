from itertools import combinations

import numpy as np
import pytest

from rig.report.array_map import ArrayMap, color_scale
from rig.report.drawing import Panels
from tests.rig.report.experiments import grid


def cells(n, positions_um, values=None):
    values = np.arange(n, dtype=float) if values is None else values
    axes = Panels().panel()
    ArrayMap(n, positions_um).draw(axes, values, color_scale([values]))
    (drawn,) = axes.collections
    return [path.get_extents() for path in drawn.get_paths()], drawn.get_facecolors()


@pytest.mark.parametrize(
    "positions_um",
    [None, grid(), grid(columns=1), grid(columns=12), np.repeat(grid(4, 2), 3, 0), grid() * 0],
    ids=["no layout", "grid", "upright probe", "level probe", "sorted units", "one electrode"],
)
def test_every_channel_has_a_cell_that_no_other_covers(positions_um):
    boxes, _ = cells(12, positions_um)
    assert len(boxes) == 12
    assert all(box.width > 0 and box.height > 0 for box in boxes)
    assert not any(
        a.shrunk(0.99, 0.99).fully_overlaps(b.shrunk(0.99, 0.99)) for a, b in combinations(boxes, 2)
    )


def test_a_value_is_drawn_at_its_own_channels_position():
    positions_um = np.random.default_rng(0).permutation(grid())
    boxes, fills = cells(12, positions_um, np.eye(12)[7])
    brightest = boxes[fills.sum(axis=1).argmax()]
    assert brightest.get_points().mean(axis=0) == pytest.approx(positions_um[7])


def test_a_channel_with_no_position_is_left_out_and_said_to_be():
    positions_um = grid()
    positions_um[3] = np.nan
    assert len(cells(12, positions_um)[0]) == 11
    assert "want of a position: 1 channel" in ArrayMap(12, positions_um).description
