"""The shuffle that brings rows of DataFrames together in numbered *buckets*.

Python deals rows into one Arrow table for each bucket, so Spark shuffles a few large values in
place of many small rows. Bucket b is partition b, so results come in the order of the buckets::

    dealt = Dealer("seen", "user", by_range(firsts), count).frame(pairs)
    result = shuffled(session, count, [dealt]).mapInArrow(each_bucket(work), schema)
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.entries import in_lists
from sparkfastals.core.ranges import range_of
from sparkfastals.engines.spark.wire_format import Batches
from sparkfastals.engines.spark.workers import whole_task

# A value for the bucket `block`: an Arrow table, or the chunk of a file that starts at `offset`.
DEALT = "block int, kind string, `offset` long, data binary"
_DEALT_ROWS = 1 << 20  # at a time

Router = Callable[[pa.Array], np.ndarray]  # the bucket of each id, or −1 for none


@dataclass(frozen=True)
class Dealer:
    """Deals rows by the ids in one column."""

    kind: str  # under which a bucket has these rows
    column: str
    router: Callable[[], Router]  # called on the worker
    buckets: int

    def frame(self, rows: Any) -> Any:
        return rows.mapInArrow(functools.partial(whole_task, self._batches), DEALT)

    def _batches(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        for some in in_lists(batches, _DEALT_ROWS):
            yield from self.deal(pa.Table.from_batches(some))

    def deal(self, table: pa.Table) -> Iterator[pa.RecordBatch]:
        table = table.combine_chunks()
        ids = table[self.column]
        numbers = self.router()(ids.fill_null(pa.scalar(0).cast(ids.type)))
        order = np.argsort(numbers.astype(np.min_scalar_type(-self.buckets)), kind="stable")
        ends = np.cumsum(np.bincount(numbers + 1, minlength=self.buckets + 1))
        table = table.take(order)
        for number in np.flatnonzero(np.diff(ends)).tolist():
            yield self._row(number, table[ends[number] : ends[number + 1]])

    def _row(self, number: int, table: pa.Table) -> pa.RecordBatch:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        columns = [pa.array([number], pa.int32()), [self.kind], [0], [sink.getvalue().to_pybytes()]]
        return pa.record_batch(columns, names=["block", "kind", "offset", "data"])


def by_range(firsts: pa.Array) -> Callable[[], Router]:
    """For buckets that each have a range of ids, given the first id of each."""
    return functools.partial(functools.partial, range_of, firsts)


@dataclass(frozen=True)
class Bucket:
    number: int
    values: dict[str, list[tuple[int, Any]]]  # by kind, each with its offset

    def tables(self, kind: str) -> list[pa.Table]:
        return [pa.ipc.open_stream(data).read_all() for _, data in self.values[kind]]

    def table(self, kind: str) -> pa.Table | None:
        return pa.concat_tables(self.tables(kind)) if self.values[kind] else None


def shuffled(session: Any, count: int, dealt: Sequence[Any] = (), size: int = 0) -> Any:
    """The `DEALT` DataFrames as one, with a partition for each of `count` buckets, and none empty.

    By `size`, a number of rows, Spark guesses the size of what is made of the result.
    """
    stride = max(size // count, 1)
    marks = session.range(0, count * stride, 1, min(count, 8) if dealt else count)
    rows = marks.where(f"id % {stride} = 0").selectExpr(
        f"CAST(id div {stride} AS int) AS block", "'' AS kind", "0L AS `offset`", "X'' AS data"
    )
    return routed(functools.reduce(type(rows).union, dealt, rows), count) if dealt else rows


def each_bucket(work: Callable[[Bucket], Iterable[Any]]) -> Callable[[Batches], Iterator[Any]]:
    """A function of a partition of `shuffled`, which yields all that `work` does."""
    return functools.partial(whole_task, functools.partial(_on_buckets, work))


def _on_buckets(work: Callable[[Bucket], Iterable[Any]], batches: Batches) -> Iterator[Any]:
    found: dict[int, Any] = defaultdict(lambda: defaultdict(list))
    for batch in batches:
        for number, kind, offset, data in zip(*batch.columns, strict=True):
            found[number.as_py()][kind.as_py()].append((offset.as_py(), data.as_buffer()))
    for number in sorted(found):
        yield from work(Bucket(number, found.pop(number)))


def routed(frame: Any, partitions: int, places: Sequence[int] | None = None) -> Any:
    """Each row in the partition that its column `block` names, or else in `places[block]`."""
    keys = partition_keys(partitions)
    listed = ",".join(str(keys[place]) for place in places or range(partitions))
    key = f"element_at(CAST(split('{listed}', ',') AS array<int>), block + 1) AS key"
    return frame.selectExpr("*", key).repartition(partitions, "key").drop("key")


@functools.lru_cache(8)
def partition_keys(partitions: int) -> list[int]:
    """For each partition, an int that Spark's hash partitioning (Murmur3, seed 42) sends there."""

    def rotate(x: np.ndarray, bits: int) -> np.ndarray:
        return (x << np.uint32(bits)) | (x >> np.uint32(32 - bits))

    keys = np.arange(64 * partitions, dtype=np.uint32)
    state = rotate(keys * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
    state = rotate(state ^ np.uint32(42), 13) * np.uint32(5) + np.uint32(0xE6546B64)
    state ^= np.uint32(4)
    for bits, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        state = (state ^ (state >> np.uint32(bits))) * np.uint32(factor)
    return np.unique(state.view(np.int32) % partitions, return_index=True)[1].tolist()
