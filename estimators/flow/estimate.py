"""The flow estimators."""

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from estimators.flow import checks, defaults
from estimators.flow.channels import Channels
from estimators.flow.cross_map import cross_map
from estimators.flow.embedding import (
    CrossMapDesign,
    block_folds,
    delay_lags,
    final_fold,
    whole_vectors,
)
from estimators.flow.result import FlowResult
from estimators.flow.surrogates import SurrogateKind, Surrogates

Variant = Literal["paper", "authors"]
Statistic = Literal["studentized", "flow"]


def causal_flow(
    activity: ArrayLike,
    dimension: int = defaults.DIMENSION,
    delay: int = defaults.DELAY,
    neighbors: int = defaults.NEIGHBORS,
    test_fraction: float = defaults.TEST_FRACTION,
    surrogates: int = defaults.SURROGATES,
    seed: int = 0,
    *,
    valid: ArrayLike | None = None,
    surrogate_kind: SurrogateKind = defaults.SURROGATE_KIND,
    statistic: Statistic | None = None,
    variant: Variant = defaults.VARIANT,
    efferents: ArrayLike | None = None,
    threads: int | None = None,
) -> FlowResult:
    """Functional causal flow between all pairs of channels.

    `flow[i, j]` is the Fisher z of the correlation between channel j and its reconstruction from
    channel i's delay vectors. A large value says that j drives i.

    Args:
        activity: Counts or continuous values, `[time, channel]`. A bin with a NaN is missing.
        dimension: Bins in a delay vector.
        delay: Bins between its coordinates.
        neighbors: Library vectors averaged for each reconstruction. Ties share equally.
        test_fraction: The share of the delay vectors, from the end, that is reconstructed.
        surrogates: Surrogates of each afferent; 0 skips significance.
        seed: Seeds the surrogates. The flow itself involves no chance.
        valid: False for each missing bin. No delay vector spans one.
        surrogate_kind: Twin surrogates, or circular shifts.
        statistic: What is ranked among the surrogates. "flow" is the paper's choice;
            "studentized" keeps one coincident burst from making a pair significant. By default,
            that for whole numbers, and "flow" for continuous data, where it has more power.
        variant: "paper" weighs neighbours equally and reconstructs the newest coordinate.
            "authors", as in their code, weighs by exp(−distance) on z-scored data and averages
            the correlation over all coordinates.
        efferents: Indices of the rows to compute; all by default. Flow and p-values equal those
            of the full matrix, while q-values cover only these rows.
        threads: All available cores by default. The result does not depend on it.
    """
    checks.embedding(dimension, delay, neighbors)
    checks.test_fraction(test_fraction)
    checks.whole("surrogates", surrogates, 0, checks.MAX_SURROGATES)
    checks.whole("seed", seed, 0, math.inf)
    checks.choice("surrogate_kind", surrogate_kind, get_args(SurrogateKind))
    checks.choice("variant", variant, get_args(Variant))
    channels = Channels(activity, valid)
    if statistic is None:
        statistic = "studentized" if channels.are_counts else "flow"
    checks.choice("statistic", statistic, get_args(Statistic))
    lags = delay_lags(dimension, delay)
    vectors = whole_vectors(channels.valid, lags[-1])
    fold = final_fold(vectors, lags[-1], test_fraction)
    design = CrossMapDesign(
        folds=[fold],
        lags=lags,
        target_lags=lags if variant == "authors" else lags[:1],
        neighbors=int(neighbors),
        weigh_by_distance=variant == "authors",
        studentize=statistic == "studentized",
    )
    null = Surrogates(int(surrogates), surrogate_kind, int(seed), vectors, len(fold.test))
    return cross_map(channels, design, null if surrogates else None, efferents, threads)


def lagged_flow(
    activity: ArrayLike,
    dimension: int = defaults.DIMENSION,
    delay: int = defaults.DELAY,
    neighbors: int = defaults.NEIGHBORS,
    *,
    lag: int = 3,
    blocks: int = 10,
    valid: ArrayLike | None = None,
    efferents: ArrayLike | None = None,
    threads: int | None = None,
) -> FlowResult:
    """Flow from the afferent as it was `lag` bins before the efferent's newest bin.

    Each of `blocks` consecutive stretches is reconstructed from the others, so all of the
    recording is scored. There is no significance test. Other arguments are as for `causal_flow`.
    """
    checks.embedding(dimension, delay, neighbors)
    checks.whole("lag", lag, 0)
    checks.whole("blocks", blocks, 2, checks.MAX_BLOCKS)
    channels = Channels(activity, valid)
    lags = delay_lags(dimension, delay)
    reach = max(int(lags[-1]), int(lag))
    folds = block_folds(whole_vectors(channels.valid, reach), reach, blocks)
    design = CrossMapDesign(folds, lags, np.array([lag], np.int64), int(neighbors))
    return cross_map(channels, design, None, efferents, threads)


def warm_up() -> None:
    """Compile, or load from disk, every kernel that spike counts need."""
    counts = np.random.default_rng(0).poisson([1, 1000], (100, 2))  # both widths of distance
    causal_flow(counts, surrogates=1, threads=1)
