"""The rows of a DataFrame, sent to the shards that have their ids. None passes the driver."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.distributed import Call, same
from sparkfastals.core.ranges import range_of
from sparkfastals.engines.spark import frames, records
from sparkfastals.engines.spark.jobs import Message
from sparkfastals.engines.spark.records import DONE, FILE, Record
from sparkfastals.engines.spark.shards import Shards
from sparkfastals.engines.spark.store import TaskFiles


def deliver(
    frame: Any, shards: Shards, firsts: pa.Array, finish: Callable[[pa.Table], Any]
) -> Call:
    """A kept result: for each shard, `finish` of the rows whose first column is in its range.

    `firsts` has each shard's first id. The frame must not be empty.
    """
    blocks = shards.blocks
    pieces = frames.produce(frame, functools.partial(_deal, firsts, blocks))
    shards.hold(call := Call(same, (), kept=True, stored=True))
    shards.cluster.deliver(
        pieces, blocks, call.token, lambda store: _Delivery(store, call.token, blocks, finish)
    )
    return call


def _deal(firsts: pa.Array, blocks: list[int], batches: frames.Batches) -> Iterator[Record]:
    """Every shard gets a piece of the first batch, so that one with no rows has a table too."""
    for number, batch in enumerate(batches):
        shards = range_of(firsts, batch.column(0))
        for shard in map(int, np.unique(shards) if number else range(len(blocks))):
            with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as stream:
                stream.write_batch(batch.filter(pa.array(shards == shard)))
            yield Record(FILE, blocks[shard], [shard.to_bytes(4, "little"), sink.getvalue()])


@dataclass
class _Delivery:
    """In place of a `Job`: it stores a result for each shard, and needs no block."""

    store: TaskFiles
    token: str
    blocks: list[int]
    finish: Callable[[pa.Table], Any]
    slices: int = 1

    def __call__(self, sent: Iterable[Record]) -> Iterator[Record]:
        pieces = defaultdict(list)
        for record in sent:
            data = memoryview(record.data).cast("B")
            table = pa.ipc.open_stream(bytes(data[4:])).read_all()
            pieces[int.from_bytes(data[:4], "little")].append(table)
        for shard in sorted(pieces):
            self.store.outbox.clear()
            table = self.finish(pa.concat_tables(pieces.pop(shard)))
            self.store.put(f"{self.token}-{shard}", table, keep=True)
            files = (records.split(FILE, self.blocks[shard], *one) for one in self.store.outbox)
            yield from itertools.chain(*files, Message(DONE, 0, shard, None).split(self.store.key))
