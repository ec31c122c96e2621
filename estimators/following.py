"""A resting predictor that follows a stream, reading only what is new or has been judged anew."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from estimators import intervals, registry
from estimators.online.flow import OnlineFlow, block_bins
from estimators.online.moments import OnlineMoments
from estimators.predictors import cross_mapping
from estimators.predictors.moments import Layout
from estimators.predictors.rest import NotEnoughData, Options, Prediction, Rest, require_stretches
from estimators.registry import Connectivity
from estimators.repeatability import agreement, lengthened
from estimators.screening import Screening
from estimators.spikes import Spikes

Span = tuple[int, int]
Read = Callable[[list[Span]], Spikes]

_LINEAR = ("correlation", "lagged-correlation", "var", "projection")
#: The predictors whose sums can be carried forward.
FOLLOWED = ("fcf-online", *_LINEAR, "joint-projection", "onset-projection")
#: Parts of `fcf-online` share their libraries, and some of their chance with them, so each is
#: worth less than a rest of its own. Measured on the simulated tissues.
_SHARED_PART_WORTH = 0.6
_READ_CELLS = 1 << 20
_ORIGIN_SEARCH_S = 10


@dataclass(frozen=True)
class RestSoFar:
    """A rest as it now stands. `left_out` is time that is no rest, such as stimulation's."""

    read: Read
    span: Span
    left_out: intervals.Intervals
    screening: Screening

    def spikes(self, start_tick: int, stop_tick: int) -> Spikes:
        spikes = self.read([(start_tick, min(stop_tick, self.span[1]))])
        return self.screening.apply(spikes.without(self.left_out) if len(self.left_out) else spikes)

    def agrees_until(self, earlier: "RestSoFar") -> int:
        """The tick up to which both give the same spikes."""
        ticks = [earlier.span[1]]
        for now, then in zip(self._removed(), earlier._removed(), strict=True):
            if not np.array_equal(now, then):
                ticks += np.setxor1d(now, then)[:1].tolist()
        return min(ticks)

    def _removed(self) -> tuple[intervals.Intervals, ...]:
        # Clipped, or one that had begun before the rest would seem to leave it unchanged.
        removed = self.left_out, self.screening.masked_spans, self.screening.erased
        return tuple(intervals.merge(each.clip(self.span[0])) for each in removed)


class Follower:
    """Each estimate is that of `registry.estimate` on the rest so far, for as long as the rest
    fits in the window. What was asked before changes only the time that it takes.
    """

    def __init__(self, name: str, options: Options, window_s: float) -> None:
        self._name, self._options, self._window_s = name, options, window_s
        self._rest: RestSoFar | None = None
        self._origin_tick: int | None = None
        self._counter: OnlineFlow | OnlineMoments | None = None
        self._unchanged_until = 0

    def take(self, rest: RestSoFar) -> None:
        """The rest as it now stands, to which the other methods refer."""
        earlier, self._rest = self._rest, rest
        if earlier is None or earlier.span[0] != rest.span[0] or earlier.span[1] > rest.span[1]:
            self._origin_tick = self._counter = None
            #: It holds no spikes, and stands for the source's clock and channels.
            self._source = rest.read([])
        else:
            self._unchanged_until = min(self._unchanged_until, rest.agrees_until(earlier))
        self._usable = rest.screening.usable(self._source.n_channels)
        search_ticks = round(_ORIGIN_SEARCH_S * self._source.ticks_per_second)
        if self._origin_tick is None or self._unchanged_until < self._origin_tick + search_ticks:
            origin_tick = _first_bin_edge(rest, search_ticks)
            if origin_tick != self._origin_tick:
                self._origin_tick, self._counter = origin_tick, None

    def estimate(self, significance: bool = False) -> Connectivity:
        assert self._rest
        options = self._options if significance else replace(self._options, surrogates=0)
        rest_s = (self._rest.span[1] - self._rest.span[0]) / self._source.ticks_per_second
        registry.require(self._usable, rest_s, options)
        if self._name == "fcf-online":
            found = cross_mapping.online_prediction(self._flow().sums(), options, self._usable)
        else:
            rest = _Carried(self._source, None, self._covariance)
            found = registry.ESTIMATORS[self._name](rest, options)
        return self._laid_out(found)

    @property
    def part_ticks(self) -> int:
        """The rest is cut into parts of about a tenth of the window, each ranked by itself."""
        ticks = self._source.bin_ticks(self._options.bin_ms)
        return ticks * block_bins(self._window_bins(ticks))

    def parts_before(self, tick: int) -> int:
        if self._origin_tick is None:
            return 0
        return max(tick - self._origin_tick, 0) // self.part_ticks

    def part_score(self, index: int) -> NDArray[np.float64]:
        """The site scores of one finished part. NaN if it has too little, or is long past."""
        assert self._rest and self._origin_tick is not None
        options, rest = replace(self._options, surrogates=0), self._rest
        start_tick, window_s = self._origin_tick + index * self.part_ticks, self._window_s
        try:
            if self._name == "fcf-online":
                flow = self._flow()
                sums = flow.block_sums(index * flow.block_bins)
                found = cross_mapping.online_prediction(sums, options, self._usable)
                return self._laid_out(found).site_score
            if rest.span[1] - start_tick <= 2 * window_s * self._source.ticks_per_second:
                part = rest.spikes(start_tick, start_tick + self.part_ticks)
                return registry.estimate(
                    self._name, part, options, screening=rest.screening
                ).site_score
        except NotEnoughData:
            pass
        return np.full(len(self._usable), np.nan)

    def _laid_out(self, found: Prediction) -> Connectivity:
        assert self._rest
        return registry.connectivity(found, self._usable, self._rest.screening)

    def _flow(self) -> OnlineFlow:
        ticks = self._source.bin_ticks(self._options.bin_ms)
        if not isinstance(self._counter, OnlineFlow):
            n, window_bins = self._source.n_channels, self._window_bins(ticks)
            self._counter = cross_mapping.begin_online(n, self._options, window_bins)
        self._catch_up(self._counter, ticks)
        return self._counter

    def _covariance(self, bin_ms: float, layout: Layout) -> tuple[NDArray[np.float64], int]:
        ticks = self._source.bin_ticks(bin_ms)
        if not isinstance(self._counter, OnlineMoments):
            self._counter = OnlineMoments(self._source.n_channels, layout, self._window_bins(ticks))
        self._catch_up(self._counter, ticks)
        moments = self._counter.moments()
        require_stretches(moments.stretches, layout.bins * bin_ms)
        return moments.covariance(self._usable), moments.stretches

    def _catch_up(self, counter: OnlineFlow | OnlineMoments, ticks: int) -> None:
        rest, origin_tick = self._rest, self._origin_tick
        if rest is None or origin_tick is None:
            return
        stop = (rest.span[1] - origin_tick) // ticks
        counter.rewind(max(self._unchanged_until - origin_tick, 0) // ticks)
        counter.skip_towards(stop)
        while (n_bins := min(stop - counter.bins, _READ_CELLS // len(self._usable))) > 0:
            start_tick = origin_tick + counter.bins * ticks
            spikes = rest.spikes(start_tick, start_tick + n_bins * ticks)
            counter.feed(*spikes.binned(ticks, start_tick, n_bins))
        self._unchanged_until = rest.span[1]

    def _window_bins(self, ticks: int) -> int:
        return max(round(self._window_s * self._source.ticks_per_second / ticks), 1)


@dataclass(frozen=True)
class _Carried(Rest):
    """A rest that is known only by its covariances."""

    carried: Callable[[float, Layout], tuple[NDArray[np.float64], int]]

    def covariance(self, bin_ms: float, layout: Layout) -> tuple[NDArray[np.float64], int]:
        return self.carried(bin_ms, layout)


def repeatability_after(name: str, part_scores: list[NDArray[np.float64]], parts: float) -> float:
    """That of a rest of so many parts, from how far some of them agree."""
    worth = _SHARED_PART_WORTH if name == "fcf-online" else 1
    return lengthened(agreement(part_scores), worth * parts)


def _first_bin_edge(rest: RestSoFar, step_ticks: int) -> int | None:
    """Where `Spikes.binned` would begin, so that live and later estimates share their bins."""
    for start_tick in range(*rest.span, step_ticks):
        if len((spikes := rest.spikes(start_tick, start_tick + step_ticks)).observed):
            return spikes.align(spikes.start_tick)
    return None
