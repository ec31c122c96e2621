"""Signed links over the whole of a recording."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators.agc import maps, noncentrality
from estimators.agc.design import RegressionDesign, Stimuli, as_stimuli, sites_of
from estimators.agc.least_squares import Block, Moments
from estimators.agc.sparse_filter import WINDOW_S, LiteralFilter, Scaling, cross_validated_penalty
from estimators.predictors.rest import NotEnoughData
from estimators.spikes import Spikes

MAX_CHANNELS = 512
MAX_SITES = 128
MAX_MAP_CELLS = 20_000_000
#: The literal form holds a Hessian for each link, and every row of the design.
_MAX_LITERAL_NUMBERS = 100_000_000
_MAX_LITERAL_BIN_MS = 5
BLOCK_S = 1.0
FALSE_DISCOVERY_RATE = 0.1
#: About what one of the paper's neurons fires in its 10 s.
_SPIKES_IN_MEMORY = 500

Maps = NDArray[np.float32]
#: The number of a step, and the deviance and net effect of each link at its end.
_Estimates = Iterator[tuple[int, NDArray[np.float64], NDArray[np.float64]]]


@dataclass(frozen=True)
class Tracking:
    """Maps are `[time, efferent, afferent]`, NaN on the diagonal and where there was no test."""

    #: When each map's step ends, on the clock of the spikes.
    time_s: NDArray[np.float64]
    #: Youden's J: above 0 for an excitatory link, below 0 for an inhibitory one, 0 for none.
    links: Maps
    #: Chi-square with `freedom` degrees where there is no link.
    deviance: Maps
    noncentrality: Maps
    #: Of the logarithm. As in the paper it takes successive deviances as independent: too small.
    noncentrality_log_sd: Maps
    freedom: int
    memory_s: float

    @property
    def p_value(self) -> NDArray[np.floating]:
        return maps.p_values(self.deviance, self.freedom)


def track(
    spikes: Spikes,
    stimuli: ArrayLike = (),
    *,
    memory_s: float = 10.0,
    step_s: float = 1.0,
    history_ms: Sequence[float] | None = None,
    false_discovery_rate: float = FALSE_DISCOVERY_RATE,
    online: bool = False,
    method: Literal["fast", "literal"] = "fast",
    penalty: float | None = None,
    progress: Callable[[float, float], None] = lambda done, total: None,
) -> Tracking:
    """Adaptive Granger causality (Sheikhattar et al. 2018), with a map every `step_s`.

    `spikes` has 2 to 512 channels. Bins are 1 ms, or the source's own if wider, and a bin counts
    only if it and its history were observed. `memory_s` is the time constant of forgetting.
    `history_ms` is the far edge of each history window: by default ten of 10 ms for up to 24
    channels, and else 10, 40 and 100. With `online`, no map depends on anything after its time.

    `stimuli` are rows of onset tick, offset tick and a number for the site, of 128 at most. Each
    site gets one covariate while it is on, and nine over the 1.28 s from its onset.

    The `fast` method fits all links by one weighted least-squares inverse. It allows for the
    greater variance of channels that are active together, and for the skew of few coincidences. The
    `literal` one is the paper's sparse filter, for about 20 channels and bins of up to 5 ms. It
    passes over masked time without forgetting. Its `penalty` is cross-validated if None: on the
    whole record, or online on the first memory, which then has no maps.

    Both differ from the authors' code in three ways. The false-discovery step is Benjamini and
    Yekutieli's own, with the harmonic sum. A link's sign comes from the de-biased coefficients,
    since the sparse ones may all be zero. A channel with under 10 spikes in memory is not tested.
    """
    design, table = RegressionDesign.of(spikes, history_ms), as_stimuli(stimuli)
    check_channels(spikes)
    _check(table, memory_s, step_s, false_discovery_rate)
    step_bins = design.bins_in(step_s)
    step_s, step_ticks = step_bins * design.bin_s, step_bins * design.bin_ticks
    starts = range(spikes.align(spikes.start_tick), spikes.stop_tick - step_ticks + 1, step_ticks)
    shape = len(starts), spikes.n_channels, spikes.n_channels
    if not starts:
        raise NotEnoughData(f"the recording is shorter than one step of {step_s:g} s")
    if math.prod(shape) > MAX_MAP_CELLS:
        raise ValueError(
            f"{len(starts):,} maps of {spikes.n_channels} channels exceed the limit of "
            f"{MAX_MAP_CELLS:,} values: use a longer step_s or a shorter time range"
        )
    if method == "fast":
        estimates = _fast(design, spikes, table, starts, memory_s)
    elif method == "literal":
        estimates = _literal(design, spikes, table, starts, memory_s, online, penalty)
    else:
        raise ValueError(f"method is {method!r}: use 'fast' or 'literal'")

    deviance, effect = np.full(shape, np.nan, np.float32), np.zeros(shape, np.float32)
    for step, step_deviance, step_effect in estimates:
        deviance[step], effect[step] = step_deviance, step_effect
        progress(step + 1, len(starts))
    belief = noncentrality.filtered(deviance, design.windows, step_s)
    if not online:
        belief = noncentrality.smoothed(belief, step_s)
    untested = np.isnan(deviance)
    strength = np.where(untested, np.nan, np.exp(belief.mean))
    links = np.empty_like(deviance)
    for step, instant in enumerate(zip(deviance, effect, strength, strict=True)):
        links[step] = maps.signed_map(*instant, design.windows, false_discovery_rate)
    return Tracking(
        time_s=(np.array(starts) + step_ticks) / spikes.ticks_per_second,
        links=links,
        deviance=deviance,
        noncentrality=strength,
        noncentrality_log_sd=np.where(untested, np.nan, np.sqrt(belief.variance)),
        freedom=design.windows,
        memory_s=memory_s,
    )


def suggested_memory_s(spikes: Spikes) -> float:
    """The paper's 10 s at its rates, and up to 60 s where channels fire less."""
    totals = spikes.totals()
    typical = np.median(totals[totals > 0]) if totals.any() else 1.0
    return float(np.clip(round(_SPIKES_IN_MEMORY * spikes.observed_s / typical, -1), 10, 60))


def check_channels(spikes: Spikes) -> None:
    if not 2 <= spikes.n_channels <= MAX_CHANNELS:
        raise NotEnoughData(
            f"agc takes 2 to {MAX_CHANNELS} channels, not {spikes.n_channels}: choose which"
        )


def blocks(
    design: RegressionDesign, spikes: Spikes, stimuli: Stimuli, start_tick: int, n_bins: int
) -> Iterator[Block]:
    """A stretch in pieces that are small enough to sum exactly, and fast."""
    block_bins = design.bins_in(BLOCK_S)
    for done in range(0, n_bins, block_bins):
        tick, length = start_tick + done * design.bin_ticks, min(block_bins, n_bins - done)
        yield Block.of(design, spikes, stimuli, tick, length)


def _fast(
    design: RegressionDesign, spikes: Spikes, stimuli: Stimuli, starts: range, memory_s: float
) -> _Estimates:
    moments, step_bins = Moments(design, sites_of(stimuli)), starts.step // design.bin_ticks
    for step, start_tick in enumerate(starts):
        for block in blocks(design, spikes, stimuli, start_tick, step_bins):
            moments.forget(math.exp(-block.bins * design.bin_s / memory_s))
            moments.add(block)
        if fit := moments.fit():
            yield step, fit.deviance(), design.net_effect(fit.coefficients)


def _literal(
    design: RegressionDesign,
    spikes: Spikes,
    stimuli: Stimuli,
    starts: range,
    memory_s: float,
    online: bool,
    penalty: float | None,
) -> _Estimates:
    """Online, scaling and penalty come from the first memory, in which there are no maps."""
    n, every_site, step_bins = design.n_channels, sites_of(stimuli), starts.step // design.bin_ticks
    width = design.width(len(every_site))
    _check_literal(design, max((n * width) ** 2, len(starts) * step_bins * width), penalty)
    steps = []
    for start_tick in starts:
        values, sites = design.rows(spikes, stimuli, start_tick, step_bins)
        steps.append(np.zeros((len(values), width), np.float32))
        steps[-1][:, np.r_[: design.counts.stop, design.site_columns(sites, every_site)]] = values

    seen_s = np.cumsum([len(rows) for rows in steps]) * design.bin_s
    if seen_s[-1] < memory_s:
        raise NotEnoughData(
            f"{seen_s[-1]:.1f} s can be used, and memory_s = {memory_s:g} is needed"
        )
    first = int(np.searchsorted(seen_s, memory_s)) if online else 0
    calibration = np.concatenate(steps[: first + 1] if online else steps)
    scaling = Scaling.of(design, calibration)
    if penalty is None:
        penalties = cross_validated_penalty(scaling, calibration, memory_s)
    else:
        penalties = np.full(n, penalty)
    filters = LiteralFilter(scaling, len(every_site), memory_s, penalties)
    for step, rows in enumerate(steps):
        filters.take(rows)
        if step >= first and len(rows):
            yield step, *filters.links()


def _check(stimuli: Stimuli, memory_s: float, step_s: float, rate: float) -> None:
    if len(sites_of(stimuli)) > MAX_SITES:
        raise ValueError(
            f"{len(sites_of(stimuli))} stimulated sites exceed the limit of {MAX_SITES}: "
            "give neighbouring sites one number"
        )
    if not 1 <= memory_s < math.inf:
        raise ValueError(f"memory_s is {memory_s}: give a finite time of 1 s or more")
    if not WINDOW_S <= step_s < math.inf:
        raise ValueError(f"step_s is {step_s}: give a finite time of {WINDOW_S} s or more")
    if not 0 < rate <= 0.5:
        raise ValueError(f"false_discovery_rate is {rate}: give a share above 0, up to 0.5")


def _check_literal(design: RegressionDesign, numbers: int, penalty: float | None) -> None:
    if design.bin_s * 1000 > _MAX_LITERAL_BIN_MS:
        raise ValueError(
            f"the literal method needs bins of at most {_MAX_LITERAL_BIN_MS} ms, and the source's "
            f"are {design.bin_s * 1000:g} ms: use the fast one"
        )
    if numbers > _MAX_LITERAL_NUMBERS:
        raise ValueError(
            f"the literal method would hold {numbers:,} numbers, and the limit is "
            f"{_MAX_LITERAL_NUMBERS:,}: use the fast one, fewer channels or a shorter time range"
        )
    if penalty is not None and not 0 <= penalty < math.inf:
        raise ValueError(f"penalty is {penalty}: give a finite number, 0 or more")
