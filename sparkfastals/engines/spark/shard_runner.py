"""The driver's part in the work on one side's shards: it turns calls into jobs."""

import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import distributed
from sparkfastals.core.distributed import Call, Distributed, Total
from sparkfastals.engines.spark import jobs, shuffle, wire_format
from sparkfastals.engines.spark.cluster import Cluster
from sparkfastals.engines.spark.shard_work import Here, Route, Shard, ShardWork
from sparkfastals.engines.spark.task_files import TaskFiles
from sparkfastals.engines.spark.wire_format import Record

_SENT_BYTES = 32 << 20  # of shards that go from the driver to the executors in one job
_DEALT = "rows"


class ShardRunner:
    """A `distributed.ShardOwner`."""

    def __init__(self, cluster: Cluster, side: int, shards: list[Shard], rows: int) -> None:
        self.cluster, self._side, self.shards = cluster, side, shards
        self.session = cluster.backend.session
        self.cuts = [*(shard.first_row for shard in shards), rows]
        self._waiting: list[tuple[weakref.ref[Total], Call]] = []
        self._lock = threading.RLock()  # fits in several threads may share the data

    def numbers(self) -> Distributed:
        return distributed.results(self, Call(Here.numbers, (Here,)), np.zeros(0, np.int64))

    def defer(self, call: Call) -> Total:
        total = Total(owner=self)
        with self._lock:
            self._waiting.append((weakref.ref(total), call))
        return total

    def run_waiting(self, *arrays: Distributed) -> None:
        self.each(Call(_nothing, arrays))

    def each(self, call: Call) -> list[Any]:
        """One job, which brings the waiting sums too, and stores whatever is to be kept."""
        with self._lock:
            waiting = {total: one for ref, one in self._waiting if (total := ref())}
            kept: list[Call] = []
            work = ShardWork([call, *waiting.values()], kept.append)
            for one in kept:
                self._hold(one)
            large_sums = any(side != self._side for _, side in work.views)
            results, sums = self.cluster.run(work, self.shards, large_sums)
            for one in kept:  # letting go of the arguments frees the results that they were
                one.stored, one.arguments = True, ()
            self._waiting = []
            for total, value in zip(waiting, sums, strict=True):
                total.fill(value)
        return results

    def stream(self, call: Call) -> Iterator[Any]:
        work = self._on_stored(call)
        arrays = (one.empty for one in call.arguments if distributed.owner_of(one))
        for some in self._batches(arrays, self.cluster.backend.result_bytes):
            results = self.cluster.run(work, self.shards[some])[0][::-1]
            while results:
                yield results.pop()

    def frame(self, call: Call, schema: Any) -> Any:
        return self.cluster.frame(self._on_stored(call), self.shards, schema)

    def place(self, source: Callable[[int, int], Any], empty: Any) -> Call:
        call = self._hold(Call(_nothing, (), kept=True, stored=True))
        spans = list(itertools.pairwise(self.cuts))
        for some in self._batches(empty if isinstance(empty, tuple) else [empty], _SENT_BYTES):
            values = {ends[0]: source(*ends) for ends in spans[some]}
            work = ShardWork([Call(_keep_own, (Here, call.token, values))])
            work.keeps.add(call.token)
            self.cluster.run(work, self.shards[some])
        return call

    def deal(
        self, frame: Any, firsts: pa.Array, finish: Callable[[pa.Table], Any], empty: Any
    ) -> Call:
        call, count = self._hold(Call(_nothing, (), kept=True, stored=True)), len(self.shards)
        dealer = shuffle.Dealer(_DEALT, frame.columns[0], shuffle.by_range(firsts), count)
        rows = shuffle.shuffled(self.session, count, [dealer.frame(frame)])
        files = self.cluster.task_files()
        keep = functools.partial(_keep_dealt, files, self.shards, call.token, finish, empty)
        records = wire_format.produce(rows, shuffle.each_bucket(keep))
        self.cluster.keep(records, self.shards, call.token)
        return call

    def route(self, plan: Distributed, arrays: tuple[Distributed, ...]) -> Route:
        """For a job on the other side, in which these shards send rows of the arrays."""
        call = self._hold(Call(distributed.same, ()))
        call.arguments = ((call.token, plan, arrays),)
        self._on_stored(call)
        return Route(call, self.shards)

    def _hold(self, call: Call) -> Call:
        """Let the executors store the call's result for as long as it lives."""
        self.cluster.hold(call.token)
        weakref.finalize(call, self.cluster.discard, call.token).atexit = False
        return call

    def _on_stored(self, call: Call) -> ShardWork:
        """Work that keeps nothing, and so may run on some of the shards."""
        with self._lock:
            kept: list[Call] = []
            ShardWork([call], kept.append)
            if kept:
                self.run_waiting(*(Distributed(self, one, None, None) for one in kept))
            return ShardWork([call])

    def _batches(self, arrays: Iterable[Any], limit: int) -> Iterator[slice]:
        """Runs of shards in which arrays with rows like these take at most so many bytes."""
        rows, first = limit / max(sum(map(distributed.row_bytes, arrays)), 1), 0
        for last in range(1, len(self.cuts)):
            if last == len(self.shards) or self.cuts[last + 1] - self.cuts[first] > rows:
                yield slice(first, last)
                first = last


def _keep_own(here: Here, token: str, values: dict[int, Any]) -> None:
    here.files.put(here.file(token), values[here.shard.first_row], keep=True)


def _keep_dealt(
    files: TaskFiles,
    shards: list[Shard],
    token: str,
    finish: Callable[[pa.Table], Any],
    empty: Any,
    bucket: shuffle.Bucket,
) -> Iterator[Record]:
    here, table = Here(shards[bucket.number], files, {}), bucket.table(_DEALT)
    files.put(here.file(token), empty if table is None else finish(table), keep=True)
    return jobs.finished(here, bucket.number, None)


def _nothing(*_: Any) -> None:
    pass
