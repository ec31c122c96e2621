"""Frames as the daemon holds them, and as compressed chunks on disk."""

import json
import zlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.spikes import Spikes
from rig.store.packing import pack, unpack
from rig.wire import Description


class Block(NamedTuple):
    """One frame or gap on the session's clock. Blocks tile time without overlap."""

    start_tick: int
    stop_tick: int
    #: False for a gap, and during a pause, whose events are kept but never analysed.
    observed: bool
    offsets: NDArray[np.integer]
    channel_index: NDArray[np.integer]
    #: None where each event is one spike.
    counts: NDArray[np.integer] | None = None
    #: The first sample's offset, and `microvolts[sample, channel]`.
    lfp: tuple[int, NDArray[np.float32]] | None = None

    @classmethod
    def gap(cls, start_tick: int, stop_tick: int) -> "Block":
        return cls(start_tick, stop_tick, False, np.empty(0, "<u4"), np.empty(0, "<u2"))


class Chunk(NamedTuple):
    stop_tick: int
    start_tick: int
    #: JSON: the `[start, stop)` ticks that were observed.
    observed: str
    checksum: int
    data: bytes

    @classmethod
    def of(cls, blocks: list[Block]) -> "Chunk":
        start_tick, stop_tick = blocks[0].start_tick, blocks[-1].stop_tick
        offsets = _ticks(blocks) - start_tick
        order = np.argsort(offsets, kind="stable")
        steps = np.diff(offsets[order], prepend=0)
        events = {
            "tick_steps": steps.astype(np.min_scalar_type(steps.max(initial=0))),
            "channel": np.concatenate([b.channel_index for b in blocks]).astype("<u2")[order],
        }
        if any(block.counts is not None for block in blocks):
            events["count"] = _counts(blocks)[order]
        chunk = cls(stop_tick, start_tick, json.dumps(_observed(blocks)), 0, pack(events))
        return chunk._replace(checksum=chunk.computed_checksum())

    def computed_checksum(self) -> int:
        head = f"{self.start_tick} {self.stop_tick} {self.observed}"
        return zlib.crc32(self.data, zlib.crc32(head.encode()))

    def events(self) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.int32]]:
        """Ticks in order, channel indices and counts."""
        events = unpack(self.data)
        ticks = self.start_tick + np.cumsum(events["tick_steps"], dtype=np.int64)
        count = events["count"] if "count" in events else np.ones(len(ticks), np.int32)
        return ticks, events["channel"].astype(np.int32), count.astype(np.int32, copy=False)


def spikes_of(blocks: list[Block], device: Description) -> Spikes:
    """Within a block, the events are in the order in which the device gave them."""
    ticks = _ticks(blocks)
    has_counts = any(block.counts is not None for block in blocks)
    return Spikes(
        ticks=ticks,
        channel_index=np.concatenate([block.channel_index for block in blocks]).astype(np.int32),
        count=_counts(blocks).astype(np.int32) if has_counts else np.ones(len(ticks), np.int32),
        observed=np.array(_observed(blocks), np.int64).reshape(-1, 2),
        n_channels=len(device.channels),
        ticks_per_second=device.ticks_per_second,
        resolution_ticks=device.bin_ticks,
    )


def _observed(blocks: list[Block]) -> list[list[int]]:
    observed: list[list[int]] = []
    for block in blocks:
        if block.observed and observed and observed[-1][1] == block.start_tick:
            observed[-1][1] = block.stop_tick
        elif block.observed:
            observed.append([block.start_tick, block.stop_tick])
    return observed


def _ticks(blocks: list[Block]) -> NDArray[np.int64]:
    starts = np.array([block.start_tick for block in blocks], np.int64)
    ticks = np.repeat(starts, [len(block.offsets) for block in blocks])
    ticks += np.concatenate([block.offsets for block in blocks])
    return ticks


def _counts(blocks: list[Block]) -> NDArray[np.integer]:
    return np.concatenate(
        [np.ones(len(b.offsets), "<u2") if b.counts is None else b.counts for b in blocks]
    )
