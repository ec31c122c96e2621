"""The page's own arithmetic, run in Chromium and checked against plain references."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

import rig.console

GEOMETRIES = {
    "grid": [[400 * x, 400 * y] for x in range(10) for y in range(10)],
    "probe": [[0, 25 * y] for y in range(32)],
    "probe on its side": [[25 * x, 0] for x in range(32)],
    "staggered probe": [[[43, 11, 59, 27][i % 4], 20 * (i // 2)] for i in range(384)],
    "sorted units": [[0, 0], [0, 0], [0, 0], [400, 0], [0, 400]],
    "one electrode": [[5, 5]],
    "no layout": None,
}


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def modules(page):
    """A page from which the console's modules can be imported, with no session behind it."""
    static = Path(rig.console.__file__).with_name("static")
    handler = partial(QuietHandler, directory=static)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page.open(f"http://127.0.0.1:{server.server_port}/panels/")
        yield page
        server.shutdown()


def test_every_electrode_has_a_cell_of_its_own_in_its_true_order(modules):
    for name, positions in GEOMETRIES.items():
        cells = modules.script(
            "return import('/geometry.js').then(({Geometry}) =>"
            " new Geometry(arguments[0]).fit(240, 200).cells"
            " .map(({x, y, width, height}) => [x, y, x + width, y + height]))",
            {"channels": positions or list("abcdefg"), "positions_um": positions},
        )
        low, high = np.array(cells)[:, :2], np.array(cells)[:, 2:]
        assert (low > -1e-6).all() and (high < [240.001, 200.001]).all(), name
        shared = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
        assert ((shared > 1e-6).all(axis=2) == np.eye(len(cells))).all(), name
        for axis, direction in enumerate([1, -1] if positions else []):  # y runs upwards
            along = direction * np.array(positions)[:, axis]
            assert (low[:, None, axis] < low[:, axis])[along[:, None] < along].all(), name


def blocks_of(ticks, channel_index, edges, gaps):
    """As the feed sends them, on a 1 kHz clock."""
    block = np.searchsorted(edges, ticks, side="right") - 1
    kept = (block >= 0) & (block < len(edges) - 1) & ~np.isin(ticks // 1000, gaps)
    return {
        "edges_s": (edges / 1000).tolist(),
        "observed": [int(start // 1000 not in gaps) for start in edges[:-1]],
        "events": np.bincount(block[kept], minlength=len(edges) - 1).tolist(),
        "offsets": (ticks[kept] - edges[block[kept]]).tolist(),
        "channel_index": channel_index[kept].tolist(),
    }


def test_the_raster_bins_as_numpy_does_and_tells_gaps_from_what_was_not_sent(modules):
    rng = np.random.default_rng(0)
    ticks, channel_index = np.sort(rng.integers(0, 15_000, 5000)), rng.integers(0, 192, 5000)
    seconds = [second for second in range(15) if second != 8]
    updates = [
        blocks_of(ticks, channel_index, 1000 * s + np.arange(5) * 250, [11]) for s in seconds
    ]
    counts, states = modules.script(
        "return import('/raster_image.js').then(({RasterImage}) => {"
        " const image = new RasterImage({channels: Array(192), bin_s: 0.001, tick_s: 0.001}, 12);"
        " arguments[0].forEach((blocks) => image.take(blocks));"
        " return [[...image.counts], [...image.states]]; })",
        updates,
    )
    columns = np.arange(150, 750)  # the last 12 s, at 20 ms each, in a ring of 600
    expected, *_ = np.histogram2d(ticks, channel_index, [600, 96], [[3000, 15_000], [0, 192]])
    expected[np.isin(columns // 50, [8, 11])] = 0
    assert np.array_equal(np.reshape(counts, (600, 96))[columns % 600], expected)
    kinds = [{8: 0, 11: 2}.get(column // 50, 1) for column in columns]
    assert np.array(states)[columns % 600].tolist() == kinds


def test_a_gap_does_not_lower_the_rate(modules):
    ticks = np.arange(0, 6000, 25)
    updates = [
        blocks_of(ticks, 0 * ticks, 1000 * s + np.arange(5) * 250, [2, 4, 5]) for s in range(6)
    ]
    rates_hz = modules.script(
        "return import('/rates.js').then(({Rates}) => { const rates = new Rates(2);"
        " arguments[0].forEach((blocks) => rates.take(blocks)); return [...rates.hz]; })",
        updates,
    )
    assert rates_hz == pytest.approx([40, 0])
