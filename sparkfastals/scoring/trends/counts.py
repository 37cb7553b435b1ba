"""Each item's count of users, with each user's first event faded by its age."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sparkfastals.core.arrays import SideArray
from sparkfastals.core.distributed import by_shard, rowwise
from sparkfastals.engines.base import ITEMS, Block, Engine
from sparkfastals.scoring.panel import DEPTH

Array = np.ndarray
_FORGOTTEN = 24  # half-lives, after which an event counts for nothing
_LEADERS = 200  # items at each half-life, which any list may come to hold


def faded(data: Engine, now: float, half_lives: Sequence[float], until: float) -> SideArray:
    """A column for each of the half-lives. An event after `until` is left out, and any other that
    is after `now` counts in full."""
    return data.by_row(ITEMS, _faded, now=now, half_lives=list(half_lives), until=until)[0]


def _faded(block: Block, now: float, half_lives: list[float], until: float) -> tuple[Array]:
    assert block.times is not None
    out = np.empty((len(block.rows), len(half_lives)))
    block = block.only((block.values > 0) & (block.times <= until))
    assert block.times is not None
    ages, indptr = np.maximum(now - block.times, 0).astype(np.float32), block.indptr
    for column, half_life in sorted(enumerate(half_lives), key=lambda pair: -pair[1]):
        if math.isinf(half_life):
            out[:, column] = np.diff(indptr)
            continue
        if len(ages) and ages.max() > _FORGOTTEN * half_life:
            recent = np.flatnonzero(ages <= _FORGOTTEN * half_life)
            ages, indptr = ages[recent], np.searchsorted(recent, indptr)
        weights = np.exp2(ages * np.float32(-1 / half_life))
        out[:, column] = Block(ITEMS, block.rows, indptr, indptr, weights).row_totals(weights)
    return (out,)


@dataclass(frozen=True)
class Counts:
    """Faded counts, which may lie on the executors, and what the driver knows of each column."""

    values: SideArray  # the first column does not fade
    half_lives: list[float]
    means: Array  # over the items that have any event
    tops: Array  # the means of the `DEPTH` greatest
    leaders: Array  # the numbers of the items that are among the greatest of any column

    @classmethod
    def of(cls, data: Engine, values: SideArray, half_lives: Sequence[float]) -> "Counts":
        known, sums, tops, numbers = zip(
            *by_shard(_summary, values, data.numbers(ITEMS)), strict=True
        )
        order = np.argsort(-np.vstack(tops), axis=0, kind="stable")[:_LEADERS]
        greatest, leaders = (np.take_along_axis(np.vstack(x), order, 0) for x in (tops, numbers))
        means = np.maximum(np.sum(sums, axis=0) / max(sum(known), 1), np.finfo(np.float32).tiny)
        return cls(
            values, list(half_lives), means, greatest[:DEPTH].mean(axis=0), np.unique(leaders)
        )

    @classmethod
    def unfaded(cls, data: Engine, counts: SideArray) -> "Counts":
        return cls.of(data, rowwise(np.repeat, counts[:, None].astype(float), 3, 1), [math.inf] * 3)


def _summary(values: Array, numbers: Array) -> tuple[int, Array, Array, Array]:
    top = np.column_stack([_greatest(column) for column in values.T])
    known = int(np.count_nonzero(values[:, 0]))
    return known, values.sum(axis=0), np.take_along_axis(values, top, 0), numbers[top]


def _greatest(values: Array) -> Array:
    """The places of the `_LEADERS` greatest, and among equals the first, without a whole sort."""
    count = min(_LEADERS, len(values))
    least = np.partition(values, -count)[-count]
    return np.append(np.flatnonzero(values > least), np.flatnonzero(values == least))[:count]
