"""Functional causal flow as a predictor."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimators import flow
from estimators.online.flow import LIBRARY_BINS, OnlineFlow
from estimators.online.sums import Sums
from estimators.predictors.rest import Binned, NotEnoughData, Options, Prediction, Rest

MIN_TEST_VECTORS = 20
MIN_ACTIVE_TEST_BINS = 3


def causal_flow(rest: Rest, options: Options) -> Prediction:
    binned = _binned(rest, options)
    found = flow_of(binned, options)
    # One shared burst in an otherwise silent test stretch gives r = 1, and would rank first.
    observed = binned.counts[binned.valid]
    tested = observed[-math.ceil(options.test_fraction * len(observed)) :]
    return Prediction(found.flow, found.p_value, (tested > 0).sum(axis=0) >= MIN_ACTIVE_TEST_BINS)


def flow_of(
    binned: Binned, options: Options, efferents: ArrayLike | None = None
) -> flow.FlowResult:
    return flow.causal_flow(
        binned.counts,
        dimension=options.dimension,
        delay=options.delay,
        neighbors=options.neighbors,
        test_fraction=options.test_fraction,
        surrogates=options.surrogates,
        seed=options.seed,
        valid=binned.valid,
        surrogate_kind=options.surrogate_kind,
        variant=options.variant,
        efferents=efferents,
    )


def lagged_flow(rest: Rest, options: Options) -> Prediction:
    binned = _binned(rest, options)
    found = flow.lagged_flow(
        binned.counts,
        dimension=options.dimension,
        delay=options.delay,
        neighbors=options.neighbors,
        valid=binned.valid,
    )
    return Prediction(found.flow)


def online_flow(rest: Rest, options: Options) -> Prediction:
    online = begin_online(rest.spikes.n_channels, options)
    for piece in rest.pieces(options.bin_ms):
        online.feed(piece.counts, piece.valid)
    return online_prediction(online.sums(), options)


def begin_online(n_channels: int, options: Options, window_bins: int | None = None) -> OnlineFlow:
    embedding = options.dimension, options.delay, options.neighbors
    library_bins = max(LIBRARY_BINS, 16 * options.neighbors)
    return OnlineFlow(n_channels, *embedding, library_bins=library_bins, window_bins=window_bins)


def online_prediction(
    sums: Sums, options: Options, usable: NDArray[np.bool_] | None = None
) -> Prediction:
    """Its test needs no surrogates, but is skipped like the others' where none are asked for."""
    if sums.vectors < MIN_TEST_VECTORS:
        raise NotEnoughData(
            f"too little rest: {sums.vectors} unbroken stretches of {vector_bins(options)} bins "
            f"have enough rest before them to be reconstructed, and {MIN_TEST_VECTORS} are needed"
        )
    sums = sums if usable is None else sums.only(usable)
    p_value = sums.p_value() if options.surrogates else None
    return Prediction(sums.flow(), p_value, sums.active_bins >= MIN_ACTIVE_TEST_BINS)


def vector_bins(options: Options) -> int:
    return (options.dimension - 1) * options.delay + 1


def minimum_vectors(options: Options) -> int:
    """Enough for a test set, and for a library of which the neighbours are a small part."""
    library = 4 * options.neighbors + 2 * vector_bins(options)
    fraction = options.test_fraction
    return math.ceil(max(MIN_TEST_VECTORS / fraction, library / (1 - fraction)))


def _binned(rest: Rest, options: Options) -> Binned:
    binned = rest.binned(options.bin_ms)
    binned.stretches(vector_bins(options), at_least=minimum_vectors(options))
    return binned
