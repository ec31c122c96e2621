from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rig import wire
from rig.daemon.ingest import Ingest
from tests.rig.support import Bench


class Feed:
    def __init__(self, first_tick=0, **described):
        self.blocks, self.epochs, self.jumps = [], [], []
        device = Bench().describe().model_copy(update=described)
        self.ingest = Ingest(
            device, first_tick, 1.0, self.blocks.append, self.epochs.append, self.jumps.append
        )
        self.ingest.join(device, first_tick)

    def frame(self, sequence, start_tick, wall_s=None):
        frame = wire.SpikeFrame.of(start_tick, start_tick + 10, [start_tick + 3], [1])
        frame = frame.model_copy(update={"sequence": sequence})
        return self.ingest.take(frame, sequence / 100 if wall_s is None else wall_s)

    @property
    def tiling(self):
        return [(block.start_tick, block.stop_tick, block.observed) for block in self.blocks]


def test_lost_frames_are_masked_and_repeated_or_reordered_ones_dropped():
    feed = Feed()
    taken = [feed.frame(number, 10 * number) for number in (0, 1, 1, 4, 3, 5)]
    assert taken == [True, True, False, True, False, True]
    assert feed.tiling == [
        (0, 10, True),
        (10, 20, True),
        (20, 40, False),
        (40, 50, True),
        (50, 60, True),
    ]
    assert (feed.ingest.lost_frames, feed.ingest.late_frames, feed.jumps) == (2, 2, [])


@pytest.mark.parametrize(
    "after_tick", [0, 2**32 + 60_000, 2**32 + 500], ids=["wrap", "leap", "skip"]
)
def test_a_clock_jump_starts_an_epoch_that_credits_no_time(after_tick):
    feed = Feed(first_tick=2**32 - 10)
    feed.frame(0, 2**32 - 10)
    assert not feed.frame(1, after_tick)
    assert feed.frame(2, after_tick + 10)
    assert len(feed.jumps) == 1 and len(feed.epochs) == 2
    assert feed.tiling[1:] == [(2**32, 2**32 + 1, False), (2**32 + 1, 2**32 + 11, True)]


def test_a_long_outage_is_a_gap_and_no_jump():
    feed = Feed()
    feed.frame(0, 0)
    feed.frame(3000, 30_000)
    assert feed.tiling[1] == (10, 30_000, False) and not feed.jumps


def test_a_clock_that_runs_fast_is_a_jump_and_slight_drift_is_not():
    fast, drifting = Feed(), Feed()
    for number in range(2000):
        fast.frame(number, 10 * number, wall_s=number / 120)
        drifting.frame(number, 10 * number, wall_s=number / 100.05)
    assert fast.jumps and not drifting.jumps


def test_counts_become_weighted_events():
    feed = Feed(bin_ticks=5)
    feed.ingest.take(wire.CountFrame.of(0, 10, np.array([[0, 2, 0, 0], [7, 0, 0, 0]])), 0.0)
    (block,) = feed.blocks
    assert [part.tolist() for part in block[3:6]] == [[0, 5], [1, 0], [2, 7]]


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(-3000, 3000)), max_size=40))
def test_blocks_tile_time_whatever_comes(frames):
    feed = Feed()
    for sequence, start_tick in frames:
        feed.frame(sequence, start_tick)
    assert all(start < stop for start, stop, _ in feed.tiling)
    assert all(first[1] == second[0] for first, second in pairwise([(0, 0), *feed.tiling]))


def test_a_late_first_frame_hides_no_later_delay():
    feed = Feed()
    for sequence in range(100):
        feed.frame(sequence, 10 * sequence, wall_s=max(sequence / 100, 0.8))
    feed.frame(100, 1000, wall_s=1.6)
    assert feed.ingest.delay_s == pytest.approx(0.6, abs=0.01) and not feed.jumps
