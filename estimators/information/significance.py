"""Tests one link against copies of its source that cannot have driven the target."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.information.measure import Counts, Measure, Receiver, work_s
from estimators.significance import permutation_p

Block = NDArray[np.intp]
FEWEST_SEGMENTS = 10

_DRAWS = 9999
#: There are enough copies for this many ways to pick one in each block.
_ARRANGEMENTS = 100_000
_FEWEST_BLOCKS, _MOST_POOLED_BINS = 5, 2500
#: Pooling finds weaker links, but its cost grows steeply with the firing rates.
_BUDGET_S_PER_BIN = 6e-5


@dataclass(frozen=True)
class Design:
    """How links are tested.

    `shifted`: a copy is the source shifted circularly within each segment. Where segments are
    trials, give their `conditions`: a copy is then the source of other trials of that condition,
    which keeps its locking to the stimulus. `published`: a copy has its bins shuffled.
    """

    measure: Measure = field(default_factory=Measure)
    test: Literal["shifted", "published"] = "shifted"
    conditions: tuple[int, ...] | None = None
    shuffles: int = 100


class Link(NamedTuple):
    """`bits[block, copy]`. Copy 0 is the source itself."""

    bits: NDArray[np.float64]
    p_value: float

    @property
    def excess(self) -> NDArray[np.float64]:
        """In each block, the bits beyond those of the copies."""
        return self.bits[:, 0] - self.bits[:, 1:].mean(axis=1)


class Plan(NamedTuple):
    #: The segments that are pooled into each estimate.
    blocks: list[Block]
    copies: int
    work_s: float


def plan_link(counts: Counts, design: Design, rng: np.random.Generator) -> Plan:
    """The largest blocks that the budget allows, for `counts` of target, any side, and source.

    It looks only at a copy of the source, so the choice cannot favour the real one.
    """
    _, segments, bins = counts.shape
    is_published = design.test == "published"
    least = 1 if is_published or design.conditions is None else 2
    size = 1 if is_published else min(segments // _FEWEST_BLOCKS, _MOST_POOLED_BINS // bins)
    events = counts[0].sum(axis=1)
    while True:
        blocks = _blocks(segments, max(size, least), None if is_published else design.conditions)
        copies = math.ceil(_ARRANGEMENTS ** (1 / len(blocks)) - 1e-9) - 1
        copies = design.shuffles if is_published else min(copies, _DRAWS // 100)
        busiest = counts[:, max(blocks, key=lambda block: events[block].sum())]
        busiest[-1] = _copy(busiest[-1], design, rng)
        seconds = work_s(busiest, design.measure) * len(blocks) * (copies + 1)
        if size <= least or seconds <= _BUDGET_S_PER_BIN * segments * bins:
            return Plan(blocks, copies, seconds)
        size //= 2


def judge_link(counts: Counts, design: Design, rng: np.random.Generator) -> Link:
    """`counts` are of the target, any side process, and the source, in that order.

    With no link, the source is like any of its copies in each block, so the null is the sum over
    blocks of one drawn at random. With a single copy, that is flipping signs.
    """
    plan = plan_link(counts, design, rng)
    bits = np.empty((len(plan.blocks), plan.copies + 1))
    for row, block in zip(bits, plan.blocks, strict=True):
        target, *side, source = counts[:, block]
        receiver = Receiver(target, side[0] if side else None, design.measure)
        copies = (_copy(source, design, rng) for _ in range(plan.copies))
        row[:] = [receiver.bits_from(each) for each in (source, *copies)]
    if design.test == "published":
        by_chance = bits[:, 1:].sum(axis=0)
    else:
        by_chance = np.sum([rng.choice(row, _DRAWS) for row in bits], axis=0)
    return Link(bits, float(permutation_p(bits[:, 0].sum(), by_chance)))


def _blocks(segments: int, size: int, conditions: tuple[int, ...] | None) -> list[Block]:
    labels = np.zeros(segments) if conditions is None else np.array(conditions)
    groups = (np.flatnonzero(labels == label) for label in np.unique(labels))
    return [block for each in groups for block in np.array_split(each, max(len(each) // size, 1))]


def _copy(source: Counts, design: Design, rng: np.random.Generator) -> Counts:
    if design.test == "published":
        return rng.permuted(source, axis=1)
    if design.conditions is not None:
        return rng.permutation(source)
    segments, bins = source.shape
    shifted = (np.arange(bins) + rng.integers(bins, size=(segments, 1))) % bins
    return np.take_along_axis(source, shifted, axis=1)
