"""The Spark engine that leaves the larger side on the executors, and broadcasts only the smaller.

The larger side is cut into shards of rows. Each shard has its entries twice: by its own rows, and
turned, by the rows of the smaller side. With users {0, 1, 2} in two shards::

    X = [5 . 3]   shard 0, USERS: rows [0, 1]     ITEMS: [5 .] [. 4] [3 .]  over users [0, 1]
        [. 4 .]
        [1 . .]   shard 1, USERS: rows [2]        ITEMS: [1]   [.]   [.]    over users [2]

A pass over the larger side needs nothing from other shards, and its result stays where it is made,
as a `Distributed` array. A pass over the smaller side runs on every shard and adds up the results,
so its task must return sums over the entries.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparkfastals.core import distributed
from sparkfastals.core.distributed import Call, Tall
from sparkfastals.engines.base import Block, Engine, Rows, Task, Transform, cut
from sparkfastals.engines.spark import jobs
from sparkfastals.engines.spark.broadcast import SparkEngine
from sparkfastals.engines.spark.programs import BlockOf
from sparkfastals.engines.spark.recipe import Recipe
from sparkfastals.engines.spark.shards import Shards


class ShardedEngine(SparkEngine):
    def __init__(
        self, shards: Shards, shape: tuple[int, int], recipe: Recipe, empty: Block
    ) -> None:
        """`empty` is a block of this view with no rows, on which a task shows what it returns."""
        super().__init__(shards.cluster, shape, recipe)
        self.distributed_side, self._shards, self._empty = shards.side, shards, empty

    def map_blocks(
        self, side: int, task: Task, own: Sequence[Tall] = (), shared: Sequence[Any] = ()
    ) -> list[tuple[Rows, Any]]:
        assert side == self.distributed_side, "the smaller side's rows lie in no one block"
        found = self._shards.each(Call(task, (BlockOf(self._recipe, side), *own, *shared)))
        return list(zip(map(slice, self._shards.cuts, self._shards.cuts[1:]), found, strict=True))

    def run(
        self, side: int, task: Task, own: Sequence[Tall] = (), shared: Sequence[Any] = ()
    ) -> tuple[Tall, ...]:
        block = BlockOf(self._recipe, side)
        if side != self.distributed_side:
            call = Call(_terms, (block, task, self.shape[side], tuple(own), *shared))
            return self._shards.defer(call).value
        call = Call(task, (block, *own, *shared), kept=True)
        return distributed.results(
            self._shards, call, tuple(task(self._empty, *distributed.emptied([*own, *shared])))
        )

    def numbers(self, side: int) -> Tall:
        return self._shards.numbers() if side == self.distributed_side else super().numbers(side)

    def view(self, transform: Transform) -> Engine:
        """The transform must be small: it travels with each job."""
        recipe = self._recipe.then(transform, self._cluster)
        return ShardedEngine(self._shards, self.shape, recipe, transform(self._empty))


def _terms(
    block: Block, task: Task, size: int, own: tuple, *shared: Any
) -> tuple[jobs.SomeRows, ...]:
    rows = block.selector
    return tuple(jobs.SomeRows(rows, part, size) for part in task(block, *cut(own, rows), *shared))


def empty_block(side: int, weighted: bool) -> Block:
    rows, indices, values = (np.zeros(0, kind) for kind in (np.int32, np.uint32, np.float64))
    weights = values if weighted else None
    return Block(side, rows, np.zeros(1, np.int64), indices, values, weights, times=values)
