"""The tasks' part in routing rows. A *parcel* has the rows that one shard needs of another.

With users {0, 1, 2} and items {0, 1, 2}, each in two shards::

    X = [5 . | 3]   users 0, 1 get a parcel with items 0 and 1, and one with item 2
        [. 4 | .]
        -----+---
        [1 . | .]   user 2 gets a parcel with item 0, and an empty one

A shard joins its parcels in the order of their senders, and its block's indices count those rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import scipy.sparse

from sparkfastals.core.ranges import range_of
from sparkfastals.core.serializing import serialize
from sparkfastals.engines.base import Block, empty_like
from sparkfastals.engines.spark import wire_format
from sparkfastals.engines.spark.jobs import Job
from sparkfastals.engines.spark.shard_work import Here, Shard
from sparkfastals.engines.spark.wire_format import FILE, Record


def plan(here: Here, firsts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """As compressed rows: which of this shard's rows each shard of the other side needs.

    `firsts` has their first ids. X and Xᵀ have the same entries, so no shard need be asked.
    """
    raw, span = here.raw_block(), here.shard.rows
    indptr, indices, _ = raw.matrix.slice_rows(span.start, span.stop)
    entries = np.ones(len(indices), bool), range_of(firsts, raw.column_ids)[indices], indptr
    needed = scipy.sparse.csr_array(entries, (len(indptr) - 1, len(firsts))).tocsc()
    needed.sum_duplicates()
    return needed.indptr, needed.indices.astype(np.int32)


def post(
    job: Job, receivers: dict[int, Shard], homes: dict[int, str], staged: bool, sent: Iterable
) -> Iterator[Record]:
    """Send parcels of the job's results, each a token, a plan and arrays.

    One for a block whose home is this executor only goes into the cache. Any other is for Spark to
    shuffle or, if `staged`, goes to the staging folder.
    """
    files = job.files
    executor = files.cache.executor() if files.cache else ""
    for here, routes in job.results(sent):
        for token, (ends, rows), arrays in routes:
            for number, receiver in receivers.items():
                parcel = [one.take(rows[ends[number] : ends[number + 1]], 0) for one in arrays]
                file = f"{token}-{receiver.first_row}-{here.shard.first_row}"
                content, stays = serialize(parcel, files.key), homes.get(receiver.block) == executor
                if stays or staged:
                    files.write(file, content, keep=not stays)
                else:
                    yield from wire_format.split(FILE, receiver.block, file, content)


def received(here: Here, token: str, senders: list[int]) -> tuple[np.ndarray, ...]:
    """The rows of each array that this shard needs. `senders` are the other shards' first rows."""
    parcels = [here.stored(f"{here.file(token)}-{first}") for first in senders]
    return tuple(map(_joined, zip(*parcels, strict=True)))


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts, out=empty_like(parts[0], sum(map(len, parts))))


def renumbered(tokens: list[str], here: Here, side: int) -> Block:
    """The shard's entries. Each side's token names the numbers of the rows that it receives."""
    raw, (columns,) = here.raw_block(), here.stored(here.file(tokens[side]))
    matrix = raw.matrix.slice_rows(here.shard.rows.start, here.shard.rows.stop)
    used = np.zeros(len(raw.column_ids), bool)
    used[matrix.indices] = True
    indices = np.cumsum(used, dtype=np.uint32)[matrix.indices] - np.uint32(1)
    block = matrix.block(side, here.numbers().astype(np.int32))
    return replace(block, indices=indices, columns=columns)
