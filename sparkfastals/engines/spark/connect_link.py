"""Python values to and from the workers of a Spark Connect session, with DataFrames alone.

A value goes out inside the query or, when it is large, through the staging folder. It comes back as
a *message*: rows of (block, tag, part, data), each small enough for gRPC.
"""

import contextlib
import functools
import os
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sparkfastals.core.memory import format_bytes
from sparkfastals.engines.spark import nodecache
from sparkfastals.engines.spark.jobs import Message
from sparkfastals.engines.spark.staging import REMEDY, Staging
from sparkfastals.engines.spark.workers import explain_failures, settle
from sparkfastals.errors import InputError

QUERY_BYTES = 100 << 20  # of the 128 MiB that a Connect message may have
_STAGED_BYTES = 1 << 20  # with a staging folder at hand, anything larger goes through it
_PART_BYTES = 2 << 20
_SCHEMA = pa.schema(
    {"block": pa.int32(), "tag": pa.int32(), "part": pa.int32(), "data": pa.binary()}
)

Batches = Iterable[pa.RecordBatch]
Producer = Callable[[Batches], Iterable[Message]]


@dataclass(frozen=True)
class Parcel:
    """A value on its way to the workers: pickled here, or lying in the staging folder."""

    pickled: bytes = b""
    staging: Staging | None = None
    token: str = ""

    @functools.cached_property
    def value(self) -> Any:
        if self.staging is None:
            return nodecache.restore(nodecache.aligned([self.pickled]))
        return self.staging.get(self.token, "parcel")

    def destroy(self) -> None:
        if self.staging is not None:
            self.staging.discard(self.token)


class Link:
    """A session, and the staging folder if the user named one. That is made on first use."""

    def __init__(
        self, session: Any, staging: str | os.PathLike[str] | None, key: bytes | None
    ) -> None:
        self.session, self.can_stage = session, staging is not None
        self._parent, self._key = staging, key
        self._staging: Staging | None = None

    def staging(self, reason: str) -> Staging:
        """The staging folder. `reason` says why it is needed, in case there is none."""
        if self._parent is None:
            raise InputError(f"{reason}, and there is no staging folder. {REMEDY}")
        if self._staging is None:
            staging = Staging.inside(self._parent, self._key)
            self._remove = weakref.finalize(self, staging.remove)
            seen = collect(produce(self.session.range(1), functools.partial(_look, staging)))
            if lacking := seen[0][2]:
                self._remove()
                raise InputError(f"Spark's workers cannot {lacking} {staging.folder}. {REMEDY}")
            self._staging = staging
        return self._staging

    def send(self, value: Any) -> Parcel:
        parts = nodecache.serialize(value)
        if self.can_stage and sum(map(len, parts)) > _STAGED_BYTES:
            parcel = Parcel(staging=self.staging(""), token=uuid.uuid4().hex)
            self.staging("").put(parcel.token, "parcel", value)
            return parcel
        return Parcel(b"".join(parts))

    def check_size(self, size: int, what: str) -> None:
        """Refuse what cannot travel in one query, unless it can be staged."""
        if size > QUERY_BYTES:
            self.staging(f"{what} take {format_bytes(size)}, too much for a Spark Connect message")

    def close(self) -> None:
        if self._staging is not None:
            self._remove()


def _look(staging: Staging, _: Batches) -> Iterator[Message]:
    yield 0, 0, staging.fault()


def produce(frame: Any, producer: Producer) -> Any:
    """A DataFrame of the messages that `producer` makes of each partition."""
    from pyspark.sql.pandas.types import from_arrow_schema

    return frame.mapInArrow(functools.partial(_encode, producer), from_arrow_schema(_SCHEMA))


def collect(messages: Any) -> list[Message]:
    with explain_failures():
        return list(_assemble(_for_one_use(messages).collect()))


def _for_one_use(frame: Any) -> Any:
    """Have this query sent uncompressed, and without the id under which the server would cache it.

    Factors do not compress, and the server keeps dozens of plans whatever their size, which would
    fill its heap. pyspark has no setting for one query, so a client whose internals differ simply
    sends it in the usual way.
    """
    from pyspark.sql.connect import proto

    with contextlib.suppress(AttributeError):
        plan = proto.Plan()
        plan.root.CopyFrom(frame._plan.plan(frame.sparkSession.client))
        plan.root.common.ClearField("plan_id")
        frame._plan.to_proto = lambda *_, **__: plan
    return frame


def _encode(producer: Producer, batches: Batches) -> Iterator[pa.RecordBatch]:
    batches = iter(batches)
    for block, tag, value in producer(batches):
        content = memoryview(b"".join(nodecache.serialize(value)))
        for part, start in enumerate(range(0, len(content), _PART_BYTES)):
            row = block, tag, part, content[start : start + _PART_BYTES]
            columns = [
                pa.array([cell], kind) for cell, kind in zip(row, _SCHEMA.types, strict=True)
            ]
            yield pa.record_batch(columns, schema=_SCHEMA)
    for _ in batches:  # Spark reuses only a worker that has read all of its input
        pass
    settle()


def decode(batches: Batches) -> Iterator[Message]:
    """The messages in a worker's input."""
    columns = ([column.to_pylist() for column in batch.columns] for batch in batches)
    return _assemble(row for cells in columns for row in zip(*cells, strict=True))


def _assemble(rows: Iterable[tuple[int, int, int, bytes]]) -> Iterator[Message]:
    parts: dict[tuple[int, int], dict[int, bytes]] = {}
    for block, tag, part, data in rows:
        parts.setdefault((block, tag), {})[part] = data
    for key in sorted(parts):
        found = parts.pop(key)
        yield *key, nodecache.restore(nodecache.aligned([found[at] for at in range(len(found))]))
