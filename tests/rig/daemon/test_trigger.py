import numpy as np
import pytest

from protocols.requests import Trigger
from rig.daemon.trigger import TriggerWatch
from rig.store.chunks import Block
from tests.rig.support import Bench


@pytest.mark.parametrize("has_counts", [False, True])
@pytest.mark.parametrize("window_ticks", [1, 7, 40])
def test_a_trigger_agrees_with_counting_the_whole_window(window_ticks, has_counts):
    rng, threshold = np.random.default_rng(0), window_ticks // 2 + 1
    trigger = Trigger(
        state="active",
        channel_indices=[0, 2],
        window_ticks=window_ticks,
        threshold=threshold,
        timeout_ticks=10**6,
    )
    fired, expected, by_tick, stop = [], [], np.zeros(5000, int), 0
    watch = TriggerWatch(trigger, Bench().describe(), 10**6, fired.append)
    for length in rng.integers(1, 20, 200).tolist():
        start, stop = stop, stop + length
        offsets, channels = rng.integers(0, length, length), rng.integers(0, 4, length)
        counts = rng.integers(0, 3, length) if has_counts else None
        np.add.at(by_tick, start + offsets, (channels % 2 == 0) * (counts if has_counts else 1))
        watch(Block(start, stop, True, offsets, channels, counts))
        watch.fired_tick = None
        if stop >= window_ticks and by_tick[stop - window_ticks : stop].sum() >= threshold:
            expected.append(stop)
    assert fired == expected and 20 < len(fired) < 180
