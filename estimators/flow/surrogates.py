"""Stand-ins for an afferent's test stretch that keep its dynamics but not its timing.

Each surrogate starts elsewhere in the recording and plays on from there, round the end if need
be. A circular shift does no more. A twin surrogate (Thiel et al. 2006) also jumps between twins:
delay vectors that have the same neighbours, and so are equally good pasts for what follows.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.flow.embedding import Bins
from estimators.flow.jit import kernel
from estimators.flow.leaves import build_leaves
from estimators.flow.neighbors import nearest_states
from estimators.flow.states import States, group, vector_keys

SurrogateKind = Literal["twin", "shift"]

# Nearly every vector of counts has a twin, but knows nothing of a drift slower than itself.
# A walk free to jump at every step loses that drift, and chance correlation then looks
# significant. So a walk plays at least a quarter of its length between jumps.
_LEGS = 4
_RADIUS_QUANTILE = 0.1
_RADIUS_SAMPLE = 1000


class Surrogates(NamedTuple):
    how_many: int
    kind: SurrogateKind
    seed: int
    vectors: Bins
    n_steps: int  # the test stretch: the last of `vectors`


class Walks(NamedTuple):
    """Each walk is a few legs of consecutive vectors: `[..., surrogate, leg]`."""

    start: Bins  # an index into the vectors
    length: Bins


def plan_walks(surrogates: Surrogates, channel: int, series: NDArray, lags: Bins) -> Walks:
    """The surrogates of one channel, from random numbers of its own."""
    count, kind, seed, vectors, n_steps = surrogates
    rng = np.random.default_rng([seed, channel])
    # The true timing is drawn only once every other shift has been.
    shifts = 1 + rng.choice(len(vectors) - 1, min(count, len(vectors) - 1), replace=False)
    shifts = np.resize(np.append(shifts, 0), count)
    start, length = np.zeros((2, count, _LEGS), np.int64)
    start[:, 0], length[:, 0] = (shifts - n_steps) % len(vectors), n_steps
    if kind == "twin":
        _add_jumps(Walks(start, length), find_twins(series, vectors, lags), n_steps, rng)
    return Walks(start, length)


def find_twins(series: NDArray, vectors: Bins, lags: Bins) -> States:
    """Group the vectors that have the same set of neighbours within a radius.

    The radius is the 10 % quantile of the distance to the nearest other vector.
    """
    keys = vector_keys(series, lags)[vectors]
    states = group(keys)
    if (states.size[states.label] > 1).mean() > _RADIUS_QUANTILE:
        return states  # the radius is 0
    bins = vectors[states.first]
    leaves, points = build_leaves(series, bins, states.size, lags), series[bins[:, None] - lags]
    sample = points[states.label[:: -(-len(vectors) // _RADIUS_SAMPLE)]]
    starts, state, _ = nearest_states(leaves, sample, 2)  # each vector finds itself too
    gaps = points[state] - np.repeat(sample, np.diff(starts), axis=0)
    to_nearest = np.maximum.reduceat((gaps**2).sum(axis=1), starts[:-1])
    squared_radius = float(np.quantile(to_nearest, _RADIUS_QUANTILE, method="lower"))
    starts, state, _ = nearest_states(leaves, points, len(vectors), squared_radius)
    # Equal sets of neighbours have equal sums of keys.
    return group(np.add.reduceat(keys[states.first][state], starts[:-1])[states.label])


def _add_jumps(walks: Walks, twins: States, n_steps: int, rng: np.random.Generator) -> None:
    """End each leg at the first twin past its least length, and go on from any of that set."""
    n_vectors = len(twins.label)
    forks = np.flatnonzero(twins.size[twins.label] > 1)
    if not len(forks):
        return
    members = forks[np.argsort(twins.label[forks], kind="stable")]
    member_label = twins.label[members]
    least = -(-n_steps // _LEGS)
    for leg in range(_LEGS - 1):
        earliest = (walks.start[:, leg] + least - 1) % n_vectors
        fork = forks[np.searchsorted(forks, earliest) % len(forks)]
        played = np.minimum(least + (fork - earliest) % n_vectors, walks.length[:, leg])
        walks.length[:, leg + 1] = walks.length[:, leg] - played
        walks.length[:, leg] = played
        label = twins.label[fork]
        twin = members[np.searchsorted(member_label, label) + rng.integers(twins.size[label])]
        walks.start[:, leg + 1] = (twin + 1) % n_vectors


@kernel
def play(
    tile: NDArray, vectors: Bins, lags: Bins, walks: Walks, surrogate: int, out: NDArray
) -> None:
    """Write one surrogate of each of a tile's channels to `out[lag, step, lane]`."""
    n_lanes, _, n_legs = walks.start.shape
    for i in range(len(lags)):
        for lane in range(n_lanes):
            source, target, lag = tile[:, lane], out[i, :, lane], lags[i]
            step = 0
            for leg in range(n_legs):
                at = walks.start[lane, surrogate, leg]
                for _ in range(walks.length[lane, surrogate, leg]):
                    target[np.uint64(step)] = source[np.uint64(vectors[np.uint64(at)] - lag)]
                    at = at + 1 if at + 1 < len(vectors) else 0
                    step += 1
