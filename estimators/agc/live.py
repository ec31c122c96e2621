"""The fast form on a moving window, for a caller that keeps no state of its own.

Each answer is a function of its arguments alone, so a stored session can be checked. What the
last call computed is kept by the digest of its data, which makes the next second cheap.
"""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from estimators.agc import maps
from estimators.agc.design import RegressionDesign, Stimuli, sites_of
from estimators.agc.drift import Baseline
from estimators.agc.least_squares import Block, Fit, Moments
from estimators.agc.tracking import BLOCK_S
from estimators.spikes import Spikes

Span = tuple[int, int]

MAX_LIVE_CHANNELS = 128
#: Older data would carry under 2 % of the weight.
WINDOW_MEMORIES = 4
#: Of a longer rest, the end is the baseline.
BASELINE_MEMORIES = 10


@dataclass(frozen=True)
class Reader:
    """One recording's data, cut into blocks on a grid that does not move with the window."""

    design: RegressionDesign
    spikes: Spikes
    stimuli: Stimuli

    @property
    def block_bins(self) -> int:
        return self.design.bins_in(BLOCK_S)

    @property
    def block_s(self) -> float:
        return self.block_bins * self.design.bin_s

    def starts(self, span: Span) -> range:
        """The blocks that lie whole in a span."""
        ticks = self.block_bins * self.design.bin_ticks
        return range(span[0] + (self.spikes.align(0) - span[0]) % ticks, span[1] - ticks + 1, ticks)

    def block(self, start_tick: int) -> Block:
        return Block.of(self.design, self.spikes, self.stimuli, start_tick, self.block_bins)

    def digest(self, start_tick: int, stop_tick: int) -> bytes:
        """Of everything that the rows between two ticks depend on."""
        design, spikes = self.design, self.spikes
        span = start_tick - design.history_edges[-1] * design.bin_ticks, stop_tick
        events = slice(*np.searchsorted(spikes.ticks, span))
        observed = spikes.observed.clip(*span)
        parts = (
            spikes.ticks[events],
            spikes.channel_index[events],
            spikes.count[events],
            observed[observed[:, 1] > observed[:, 0]],
            design.reaching(self.stimuli, start_tick, stop_tick),
        )
        digest = hashlib.sha256(repr((design, span, [len(part) for part in parts])).encode())
        for part in parts:
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()


class LiveLinks:
    def __init__(self) -> None:
        self._blocks: dict[bytes, Block] = {}
        self._baselines: dict[tuple[bytes, float], Baseline | None] = {}

    def fit(self, reader: Reader, span: Span, memory_s: float) -> Fit | None:
        """The links at the end of `span`."""
        starts, kept = reader.starts(span), {}
        moments = Moments(reader.design, sites_of(reader.design.reaching(reader.stimuli, *span)))
        for age, start_tick in enumerate(reversed(starts)):
            key = reader.digest(start_tick, start_tick + starts.step)
            kept[key] = self._blocks.get(key) or reader.block(start_tick)
            moments.add(kept[key], math.exp(-age * reader.block_s / memory_s))
        self._blocks = kept
        return moments.fit()

    def baseline(self, reader: Reader, rest: Span, memory_s: float) -> Baseline | None:
        key = reader.digest(*rest), memory_s
        if key not in self._baselines:
            design, starts = reader.design, reader.starts(rest)
            sites = sites_of(design.reaching(reader.stimuli, *rest))
            count = max(round(len(starts) * reader.block_s / memory_s), 1)
            pieces = [Moments(design, sites) for _ in range(count)]
            for number, start_tick in enumerate(starts):
                pieces[number * count // len(starts)].add(reader.block(start_tick))
            self._baselines = {key: Baseline.of(design, sites, pieces, memory_s)}
        return self._baselines[key]


def signed_links(
    design: RegressionDesign, fit: Fit, false_discovery_rate: float
) -> NDArray[np.floating]:
    """One instant's map. With no past to filter, the non-centrality is the excess deviance."""
    deviance, effect = fit.deviance(), design.net_effect(fit.coefficients)
    excess = np.maximum(deviance - design.windows, 0)
    return maps.signed_map(deviance, effect, excess, design.windows, false_discovery_rate)
