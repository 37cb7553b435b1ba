"""The Spark engine that leaves one side on the executors, or both, cut into shards of rows.

With both, a pass over either side gets the rows that it needs of the other from a `Router`.

With only the larger, the smaller is broadcast. Each shard has its entries twice: by its own rows,
and turned, by the rows of the smaller side. With users {0, 1, 2} in two shards::

    X = [5 . 3]   shard 0, USERS: rows [0, 1]     ITEMS: [5 .] [. 4] [3 .]  over users [0, 1]
        [. 4 .]
        [1 . .]   shard 1, USERS: rows [2]        ITEMS: [1]   [.]   [.]    over users [2]

A pass over the larger side needs nothing from other shards, and its result stays where it is made,
as a `Distributed` array. A pass over the smaller side runs on every shard and adds up the results,
so its task must return sums over the entries.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparkfastals.core import distributed
from sparkfastals.core.distributed import Call, Tall
from sparkfastals.engines.base import Block, ByRow, Engine, Task, Transform
from sparkfastals.engines.spark.broadcast_engine import BroadcastEngine
from sparkfastals.engines.spark.jobs import SomeRows
from sparkfastals.engines.spark.router import Router
from sparkfastals.engines.spark.shard_runner import ShardRunner
from sparkfastals.engines.spark.shard_work import Transforms


class DistributedEngine(BroadcastEngine):
    def __init__(
        self,
        runners: Sequence[ShardRunner],
        shape: tuple[int, int],
        transforms: Transforms,
        empties: dict[int, Block],
        router: Router | None = None,
    ) -> None:
        """Each distributed side has a block with no rows, on which a task shows what it returns."""
        super().__init__(runners, shape, transforms, tuple(empties))
        self._empties, self._router = empties, router

    def _call(self, side: int, task: Task, own: ByRow | None, shared: dict[str, Any]) -> Call:
        assert side in self.layout, "the smaller side's rows lie in no one block"
        if self._router:
            shared = self._router.routed(side, shared)
        return super()._call(side, task, None, {**(own or {}), **shared})  # each is cut already

    def by_row(
        self, side: int, task: Task, own: ByRow | None = None, /, **shared: Any
    ) -> tuple[Tall, ...]:
        runner = self._runners[side]
        if side not in self.layout:
            terms = functools.partial(_terms, task, self.shape[side])
            return runner.defer(super()._call(side, terms, own, shared)).value
        call = self._call(side, task, own, shared)
        call.kept = True
        empty = task(self._empties[side], **distributed.emptied({**(own or {}), **shared}))
        return distributed.results(runner, call, tuple(empty))

    def numbers(self, side: int) -> Tall:
        return self._runners[side].numbers() if side in self.layout else super().numbers(side)

    def view(self, transform: Transform) -> Engine:
        """The transform must be small. It travels with each job, which may outlast the view."""
        transforms = self._transforms + self._cluster.hold_transform(transform, apart=False)
        empties = distributed.mapped(transform, self._empties)
        return DistributedEngine(self._runners, self.shape, transforms, empties, self._router)


def _terms(task: Task, size: int, block: Block, /, **named: Any) -> tuple[SomeRows, ...]:
    return tuple(SomeRows(block.selector, part, size) for part in task(block, **named))


def empty_block(side: int, weighted: bool) -> Block:
    rows, indices, values = (np.zeros(0, kind) for kind in (np.int32, np.uint32, np.float64))
    weights = values if weighted else None
    return Block(side, rows, np.zeros(1, np.int64), indices, values, weights, times=values)
