"""The optional LFP stream on disk: one row for each unbroken run of samples in a chunk."""

import math
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from estimators import intervals
from estimators.fields import FieldPotential
from protocols.requests import Span
from rig.errors import RigError
from rig.store.chunks import Block
from rig.wire import Description

MAX_VALUES = 500_000_000


class FieldRun(NamedTuple):
    """Noise does not compress, so `data` is plain little-endian float32 `[sample, channel]`."""

    last_tick: int
    first_tick: int
    checksum: int
    data: bytes

    def computed_checksum(self) -> int:
        return zlib.crc32(self.data, zlib.crc32(f"{self.first_tick} {self.last_tick}".encode()))


def runs_of(blocks: list[Block], ticks_per_sample: float) -> Iterator[FieldRun]:
    runs: list[tuple[int, list[np.ndarray]]] = []
    next_tick = -math.inf
    for block in blocks:
        if block.lfp is not None:
            first_tick, samples = block.start_tick + block.lfp[0], block.lfp[1]
            if abs(first_tick - next_tick) > ticks_per_sample / 2:
                runs.append((first_tick, []))
            runs[-1][1].append(samples)
            next_tick = first_tick + len(samples) * ticks_per_sample
    for first_tick, parts in runs:
        samples = np.concatenate(parts)
        last_tick = first_tick + math.floor((len(samples) - 1) * ticks_per_sample)
        run = FieldRun(last_tick, first_tick, 0, samples.astype("<f4").tobytes())
        yield run._replace(checksum=run.computed_checksum())


def assemble(
    runs: Iterable[FieldRun], span: Span, observed: intervals.Intervals, device: Description
) -> FieldPotential:
    """Lay runs on one grid of samples over a span, with NaN wherever nothing was observed."""
    assert device.lfp
    step, n_channels = device.lfp.ticks_per_sample, len(device.lfp.channels)
    if (span[1] - span[0]) / step * n_channels > MAX_VALUES:
        raise RigError(f"that much LFP exceeds {MAX_VALUES:,} values: use a shorter time range")
    runs = list(runs)
    start_tick = span[0] + (math.floor((runs[0].first_tick - span[0]) % step) if runs else 0)
    length = max(math.ceil((span[1] - start_tick) / step), 0)
    microvolts = np.full((length, n_channels), np.nan, dtype=np.float32)
    for run in runs:
        samples = np.frombuffer(run.data, "<f4").reshape(-1, n_channels)
        first = round((run.first_tick - start_tick) / step)
        kept = samples[max(-first, 0) : max(length - first, 0)]
        microvolts[max(first, 0) :][: len(kept)] = kept
    field = FieldPotential(microvolts, start_tick, step, device.ticks_per_second)
    microvolts[~intervals.contains(observed, field.ticks())] = np.nan
    return field
