"""All the parts of a side, for every task, where only Spark can read them.

A shuffle would write a copy of the side for each task. A Cartesian product has each task read the
one that there is, and the task keeps it in a temporary file, since it may go through it many times.
"""

import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from sparkfastals.core.serializing import restore, serialize
from sparkfastals.engines.spark.shuffle import Batches

_ROW_BYTES = 1 << 13  # Spark 3.5 gives Python 10,000 rows at a time, whatever their size


def with_chunks(buckets: Any, chunks: Any) -> Any:
    """Each partition of `shuffled`, and in it all of these `CHUNKS`, with their file for a kind."""
    blank = buckets.sparkSession.range(1).selectExpr("'' AS file", "0L AS at", "X'' AS content")
    every = blank.union(chunks).coalesce(1).hint("shuffle_replicate_nl")
    # The blank chunk meets each row of a bucket, and the bucket's one blank row each chunk.
    pairs = every.crossJoin(buckets).where("file = '' OR kind = ''")
    starts = f"explode(sequence(0, greatest(length(content) - 1, 0), {_ROW_BYTES})) AS start"
    return pairs.selectExpr("*", starts).selectExpr(
        "block",
        "concat(file, kind) AS kind",
        "at + start + `offset` AS `offset`",
        f"concat(substring(content, start + 1, {_ROW_BYTES}), data) AS data",
    )


class Spool:
    """The source of those parts inside a task. With a key, what it writes is encrypted."""

    def __init__(self, name: str, files: Sequence[str], key: bytes | None) -> None:
        self._name, self._files, self._key = name, set(files), key

    def __str__(self) -> str:
        return self._name

    def around(self, task: Callable[[Batches], Iterator[Any]], batches: Batches) -> Iterator[Any]:
        """Run a task on the other rows. It must read them all before it asks for a part."""
        self._places: dict[str, list[tuple[int, int, int]]] = defaultdict(list)
        disk = os.environ.get("SPARK_LOCAL_DIRS", "").partition(",")[0]
        with tempfile.TemporaryFile(dir=disk or None, buffering=0) as self._file:
            yield from task(map(self._take_chunks, batches))

    def _take_chunks(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        kinds = batch["kind"].to_pylist()
        for kind, offset, data in zip(
            kinds, batch["offset"].to_numpy(), batch["data"], strict=True
        ):
            if kind in self._files:
                start, content = self._file.tell(), b"".join(serialize(data.as_py(), self._key))
                self._places[kind].append((offset, self._file.write(content), start))
        return batch.filter(pa.array([kind not in self._files for kind in kinds], pa.bool_()))

    def read(self, files: Sequence[str]) -> Iterator[bytes]:
        for file in files:
            stored = (os.pread(self._file.fileno(), *at) for _, *at in sorted(self._places[file]))
            yield b"".join(restore(content, self._key) for content in stored)
