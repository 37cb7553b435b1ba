"""Spark's tasks, each with a share of one side of a model: a part, or a range of rows in memory."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.entries import is_connect
from sparkfastals.core.threads import alone
from sparkfastals.engines.spark import shuffle
from sparkfastals.engines.spark.sessions import backend_of
from sparkfastals.engines.spark.shuffle import Batches, Bucket, Dealer, by_range
from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.io.spark.writing import PACKS, Packed, pack
from sparkfastals.model.data import ModelData, with_side
from sparkfastals.model.parted import Parted
from sparkfastals.model.side import Remote
from sparkfastals.model.sides import NAMES
from sparkfastals.scoring.spark.shipping import Shipped, Staging, ship
from sparkfastals.scoring.spark.spool import Spool, with_chunks

CHUNKS = "file string, `offset` long, data binary"
CHUNK_BYTES = 1 << 20
_PART = "part"
_PARTS_A_QUERY = 8  # on Connect, whose server holds a whole result

Work = Callable[[ModelData, Bucket], Batches]  # the model has the bucket's share of the side


def remote_sides(model: ModelData) -> list[str]:
    """The names of the sides that cannot be sent to the workers."""
    return [name for name in NAMES if isinstance(getattr(model, name), Remote)]


def one_side(model: ModelData, name: str) -> ModelData:
    """The model with no rows on the other side, for tasks that do not need those."""
    (other,) = set(NAMES) - {name}
    return with_side(model, other, getattr(model, other).held.take(np.arange(0)))


@dataclass(frozen=True, eq=False)
class OnSpark:
    """A source of parts: a DataFrame of `CHUNKS`."""

    frame: Any
    name: str

    def __str__(self) -> str:
        return self.name

    def check(self) -> None:
        """Say now if the parts are lost: a lazy DataFrame could only fail in Spark's words."""
        with explain_failures():
            self.frame.where("`offset` < 0").select("file").collect()

    def chunks(self, files: Sequence[str]) -> Any:
        return self.frame.where(self.frame["file"].isin(list(files)))

    def dealt(self, files: Sequence[str]) -> Any:
        """The chunks of each of these files, for a bucket of its own."""
        block = f"CAST(array_position(split('{','.join(files)}', ','), file) - 1 AS int) AS block"
        return self.chunks(files).selectExpr(block, f"'{_PART}' AS kind", "`offset`", "data")

    def read(self, files: Sequence[str]) -> Iterator[bytes | None]:
        self.check()
        step = _PARTS_A_QUERY if is_connect(self.frame) else max(len(files), 1)
        for start in range(0, len(files), step):
            some = files[start : start + step]
            rows = shuffle.routed(self.dealt(some), len(some)).toLocalIterator()
            row = next(rows, None)
            for number in range(len(some)):
                chunks = []
                while row is not None and row["block"] == number:
                    chunks.append((row["offset"], row["data"]))
                    row = next(rows, None)
                yield _joined(chunks)


def chunks_of(file: str, content: Any) -> Iterator[pa.RecordBatch]:
    """A file as rows of `CHUNKS`."""
    for start in range(0, len(content), CHUNK_BYTES):
        data = pa.array([bytes(content[start : start + CHUNK_BYTES])], pa.binary())
        yield pa.record_batch([[file], [start], data], names=["file", "offset", "data"])


def _joined(chunks: list[tuple[int, Any]]) -> bytes | None:
    return b"".join(data for _, data in sorted(chunks, key=lambda chunk: chunk[0])) or None


@dataclass(frozen=True)
class _Delivered:
    """The source of a part inside its task, where Spark has brought the content."""

    name: str
    content: bytes | None = None

    def __str__(self) -> str:
        return self.name

    def read(self, files: Sequence[str]) -> list[bytes | None]:
        return [self.content]


class Shares:
    """A task for each part of the side `name` or, if it has none, for each `step` of its rows.

    Each has all of the other side. Parts must be where the workers can read them: see
    `keeping.reachable`.
    """

    def __init__(
        self, model: ModelData, name: str, session: Any, staging: Staging = None, step: int = 0
    ) -> None:
        self.session, self.side, self._name = session, getattr(model, name), name
        self.shipped = ship(model, session, staging)
        self._parted = {key: getattr(model, key) for key in remote_sides(model)}
        self.step = 0 if name in self._parted else step
        self._firsts = self.side.ids[:: self.step] if self.step else self.side.firsts
        self.count = max(len(self._firsts), 1)

    def dealer(self, kind: str, column: str) -> Dealer:
        """Deals each row to the task whose share would hold its id."""
        return Dealer(kind, column, by_range(self._firsts), self.count)

    def run(
        self,
        work: Work,
        schema: Any,
        dealt: Sequence[Any] = (),
        needs: str | None = None,
        packed: bool = False,
    ) -> Any:
        """A DataFrame of what `work` gives in each task, or with `packed` a `Packed` to write.

        `dealt` are DataFrames from dealers. A task with no rows of the kind `needs` does nothing.
        """
        parted, name, spool = dict(self._parted), self._name, None
        if name in parted:
            parted[name], delivered = _for_tasks(parted[name])
            dealt = [*dealt, *delivered]
        rows = shuffle.shuffled(self.session, self.count, dealt, self.side.rows)
        for other, side in parted.items():
            if isinstance(side.source, OnSpark):
                rows = with_chunks(rows, side.source.chunks(side.files))
                spool = Spool(side.source.name, side.files, backend_of(self.session).key)
                parted[other] = side.at(spool)
        task = functools.partial(_on_share, work, self.shipped, parted, name, self.step, needs)
        run = shuffle.each_bucket(task)
        run = functools.partial(spool.around, run) if spool else run
        result = rows.mapInArrow(run, schema)
        if not packed:
            return result
        return Packed(result, rows.mapInArrow(lambda batches: pack(run(batches)), PACKS))


def _for_tasks(side: Parted) -> tuple[Parted, list[Any]]:
    """The side as a task's function holds it, and what to deal for `_in_task` to find its part."""
    if isinstance(side.source, OnSpark):
        return side.at(_Delivered(side.source.name)), [side.source.dealt(side.files)]
    return side, []


def _in_task(side: Parted, bucket: Bucket) -> Parted:
    if isinstance(side.source, _Delivered):
        return side.at(_Delivered(side.source.name, _joined(bucket.values[_PART])))
    return side


def _on_share(
    work: Work,
    shipped: Shipped,
    parted: dict[str, Any],
    name: str,
    step: int,
    needs: str | None,
    bucket: Bucket,
) -> Batches:
    if needs and not bucket.values[needs]:
        return
    model = replace(shipped.value, **parted)
    side, number = getattr(model, name), bucket.number
    if step:
        share = side.take(slice(number * step, (number + 1) * step))
    else:
        share = _in_task(side, bucket).piece(number)
    with alone():
        yield from work(with_side(model, name, share), bucket)


def part_frames(model: ModelData, session: Any) -> Iterator[Any]:
    """For each side that is in parts, a DataFrame of the `CHUNKS` of those."""
    for side in (model.users, model.items):
        if isinstance(side, Parted):
            sent, dealt = _for_tasks(side)
            copy = shuffle.each_bucket(functools.partial(_chunks, sent))
            yield shuffle.shuffled(session, len(side.parts), dealt).mapInArrow(copy, CHUNKS)


def _chunks(side: Parted, bucket: Bucket) -> Iterable[pa.RecordBatch]:
    ((part, content),) = _in_task(side, bucket).contents([bucket.number])
    return chunks_of(part.file(side.name), content)


def sources(model: ModelData) -> list[str]:
    """The places from which the model reads its parts."""
    return [str(side.source) for side in (model.users, model.items) if isinstance(side, Parted)]
