"""The Spark engine that keeps both factors on the driver: one job a call, with one broadcast."""

import pickle
from collections.abc import Sequence
from typing import Any

from sparkfastals.core.distributed import Call
from sparkfastals.core.memory import Layout
from sparkfastals.engines.base import SIDES, ByRow, Engine, Task, Transform, on_block
from sparkfastals.engines.spark.shard_runner import ShardRunner
from sparkfastals.engines.spark.shard_work import BlockOf, Transforms
from sparkfastals.engines.spark.shared_jobs import SharedJobs

_INLINE_BYTES = 1 << 14  # a transform that simply travels with every job


class BroadcastEngine(Engine):
    """Closing the first engine on a cluster releases nothing: its views' files go with them."""

    def __init__(
        self,
        runners: Sequence[ShardRunner],
        shape: tuple[int, int],
        transforms: Transforms,
        layout: Layout = (),
    ) -> None:
        """Each side has a runner, whose shards have its entries."""
        self._runners, self._transforms, self._cluster = runners, transforms, runners[0].cluster
        self.name, self.shape, self.layout = self._cluster.backend.name, shape, layout

    def by_block(self, side: int, task: Task, own: ByRow | None = None, /, **shared: Any) -> list:
        runner, call = self._runners[side], self._call(side, task, own, shared)
        if self.layout:
            return runner.each(call)
        return SharedJobs(self._cluster).each(call, runner.shards)

    def _call(self, side: int, task: Task, own: ByRow | None, shared: dict[str, Any]) -> Call:
        return Call(on_block, (task, own, shared, BlockOf(self._transforms, side)))

    def view(self, transform: Transform) -> Engine:
        large = len(pickle.dumps(transform)) > _INLINE_BYTES
        added = self._cluster.hold_transform(transform, apart=large)
        return BroadcastEngine(self._runners, self.shape, self._transforms + added)

    def close(self) -> None:
        if len(self._transforms) > 1:
            self._cluster.discard(self._transforms[-1][0])

    def check_capacity(self, rank: int, dtype: str) -> None:
        super().check_capacity(rank, dtype)
        what = f"The factors of {self.shape[0]:,} users and {self.shape[1]:,} items at rank {rank}"
        backend, tasks = self._cluster.backend, len(self._cluster.placement.groups())
        backend.check_capacity(self.needs(rank, dtype), what, tasks)
        if self.layout == SIDES and not (backend.is_local or backend.keeps_shuffles):
            backend.staging(f"{what} must pass between the executors of a Spark Connect session")
