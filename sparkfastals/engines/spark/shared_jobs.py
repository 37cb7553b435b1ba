"""One job for the passes that `lockstep.together` has gathered, over either side."""

from dataclasses import dataclass
from typing import Any

from sparkfastals.core.distributed import Call, same
from sparkfastals.core.serializing import serialize
from sparkfastals.engines import lockstep
from sparkfastals.engines.spark.cluster import Cluster
from sparkfastals.engines.spark.shard_work import Here, Shard, ShardWork

Pass = tuple[ShardWork, list[Shard]]


@dataclass(frozen=True)
class SharedJobs:
    cluster: Cluster

    def each(self, call: Call, shards: list[Shard]) -> list[Any]:
        """The result on each of these whole blocks, of a call that keeps nothing."""
        work = ShardWork([call], same)
        return lockstep.shared_pass(self, (work, shards), sum(map(len, serialize(work))))

    def __call__(self, passes: list[Pass]) -> list[list[Any]]:
        every = {shard.file: shard for _, shards in passes for shard in shards}
        joined = ShardWork([Call(_on_own_blocks, (Here, passes))], same)
        joined.views.update(*(work.views for work, _ in passes))
        found = dict(zip(every, self.cluster.run(joined, list(every.values()))[0], strict=True))
        return [[found[one.file][at] for one in shards] for at, (_, shards) in enumerate(passes)]


def _on_own_blocks(here: Here, passes: list[Pass]) -> list[Any]:
    return [work.run(here)[0] if here.shard in shards else None for work, shards in passes]
