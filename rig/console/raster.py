"""The raster's data: the blocks as they came, joined end to end. The browser does the binning."""

from typing import Any

import numpy as np

from rig.console.scene import Scene
from rig.store.chunks import Block

#: In one update. A faster stream loses its older blocks, which the page marks as not shown.
MAX_BLOCKS = 512
MAX_EVENTS = 50_000
_MARKED_S = 60.0


def raster(scene: Scene) -> dict[str, Any]:
    blocks = _take_newest(scene)
    since_tick = scene.daemon.stream.now_tick - scene.daemon.stream.ticks(_MARKED_S)
    trains = [
        (
            scene.seconds(trial.onset_tick),
            scene.seconds(trial.offset_tick),
            trial.site,
            trial.status,
        )
        for trial in scene.daemon.journal.recent_trials
        if trial.offset_tick is not None and trial.offset_tick > since_tick
    ]
    return {"trains": trains, "blocks": _joined(blocks, scene) if blocks else None}


def _take_newest(scene: Scene) -> list[Block]:
    blocks: list[Block] = []
    events = 0
    for block in reversed(scene.blocks):
        events += len(block.offsets)
        if blocks and events > MAX_EVENTS:
            break
        blocks.append(block)
    scene.blocks.clear()
    return blocks[::-1]


def _joined(blocks: list[Block], scene: Scene) -> dict[str, Any]:
    starts, stops, observed, offsets, channel_index, counts, *_ = zip(*blocks, strict=True)
    joined = {
        "edges_s": scene.seconds(np.array([*starts, stops[-1]])),
        "observed": np.array(observed, np.uint8),
        "events": np.array([len(each) for each in offsets], np.uint32),
        "offsets": np.concatenate(offsets, dtype=np.uint32, casting="unsafe"),
        "channel_index": np.concatenate(channel_index, dtype=np.uint16, casting="unsafe"),
    }
    if any(each is not None for each in counts):
        weights = [
            np.ones(len(block.offsets)) if block.counts is None else block.counts
            for block in blocks
        ]
        joined["counts"] = np.concatenate(weights, dtype=np.uint16, casting="unsafe")
    return joined
