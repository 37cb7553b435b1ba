"""Records in DataFrames."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa

from sparkfastals.core.entries import SparkEntries
from sparkfastals.core.roles import ROLES
from sparkfastals.engines import raw_blocks
from sparkfastals.engines.raw_blocks import Cuts
from sparkfastals.engines.spark.records import FILE, Record
from sparkfastals.engines.spark.workers import whole_task

Batches = Iterable[pa.RecordBatch]
_SCHEMA = pa.schema({"tag": pa.int32(), "block": pa.int32(), "data": pa.binary()})


def produce(frame: Any, producer: Callable[[Batches], Iterable[Record]]) -> Any:
    """A DataFrame of the records that the producer makes of each partition."""
    from pyspark.sql.pandas.types import from_arrow_schema

    return frame.mapInArrow(functools.partial(_encode, producer), from_arrow_schema(_SCHEMA))


def _encode(producer: Callable[[Batches], Iterable[Record]], batches: Batches) -> Batches:
    for tag, block, runs in whole_task(producer, batches):
        cells = zip((tag, block, b"".join(runs)), _SCHEMA.types, strict=True)
        yield pa.record_batch([pa.array([cell], kind) for cell, kind in cells], schema=_SCHEMA)


def decoded(consumer: Callable[[Iterable[Record]], Any], batches: Batches) -> Any:
    """Call a function of records on a partition of them."""
    rows = (row for batch in batches for row in zip(*batch.columns, strict=True))
    return consumer(Record(tag.as_py(), at.as_py(), data.as_buffer()) for tag, at, data in rows)


def selected(entries: SparkEntries, duplicates: str) -> Any:
    """The columns that `deal` takes."""
    frame = entries.frame
    columns = [f"`{name}`" for name in ROLES if name in frame.columns]
    if duplicates == "last":
        order = "`order`" if "order" in frame.columns else "monotonically_increasing_id()"
        columns.append(f"{order} AS `order`")
    return frame.selectExpr(*columns)


def pieces(selected: Any, cuts: Cuts) -> Any:
    return produce(selected, functools.partial(deal, cuts))


def deal(cuts: Cuts, batches: Batches) -> Iterator[Record]:
    return (Record(FILE, block, [piece]) for block, piece in raw_blocks.deal(batches, cuts))
