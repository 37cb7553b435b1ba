"""The shuffle of `engines.shuffle` as RDDs of plain bytes, which a classic session allows.

Spark hands rows to `mapInArrow` several times more slowly than it makes the Arrow batches behind
`toPandas`. So this takes those batches, and moves the pieces as `RDD.partitionBy` does, without its
buffering. Both are internals of Spark, the same from 3.5 on; where they differ, the engine takes
the DataFrame route.
"""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from sparkfastals.core.entries import SparkEntries
from sparkfastals.engines.spark import shuffle
from sparkfastals.engines.spark.cutting import Cuts
from sparkfastals.engines.spark.workers import settle

_TYPES = {"tinyint": "int8", "smallint": "int16", "int": "int32", "bigint": "int64"}
_TYPES |= {"float": "float32", "double": "float64", "string": "string"}


def shuffled_pieces(entries: SparkEntries, cuts: Cuts, duplicates: str) -> Any:
    """An RDD whose partition b has the pickled pieces of block b, or None if Spark cannot."""
    from py4j.protocol import Py4JError, Py4JJavaError
    from pyspark import RDD
    from pyspark.serializers import NoOpSerializer

    frame = shuffle.selected(entries, duplicates)
    if (schema := _schema(frame)) is None:
        return None
    context = frame.sparkSession.sparkContext
    jvm = context._jvm
    try:
        batches: Any = RDD(frame._jdf.toArrowBatchRdd().toJavaRDD(), context, NoOpSerializer())
        keyed = batches.mapPartitions(functools.partial(_deal, schema, cuts))
        keyed._bypass_serializer = True
        pairs = jvm.PairwiseRDD(keyed._jrdd.rdd()).asJavaPairRDD()
        moved = pairs.partitionBy(jvm.PythonPartitioner(cuts.blocks, 0))
        return RDD(jvm.PythonRDD.valueOfPair(moved), context, NoOpSerializer())
    except Py4JJavaError:  # the query itself failed
        raise
    except Py4JError:  # no such method
        return None


def count(frame: Any) -> int:
    """`DataFrame.count` takes a shuffle, whose files Spark 3.5 would leave behind."""
    from py4j.protocol import Py4JError, Py4JJavaError

    try:
        return frame.select()._jdf.queryExecution().toRdd().count()
    except Py4JJavaError:
        raise
    except (Py4JError, AttributeError):
        return frame.count()


def sql_settings(session: Any) -> dict[str, str]:
    return {k: v for k, v in session.sql("SET").collect() if k.startswith("spark.sql.")}


@contextlib.contextmanager
def sent_along(context: Any, settings: dict[str, str]) -> Iterator[None]:
    """Send SQL settings with this thread's jobs, as Spark does only for a query."""
    before = {key: context.getLocalProperty(key) for key in settings}
    try:
        for setting in settings.items():
            context.setLocalProperty(*setting)
        yield
    finally:
        for setting in before.items():
            context.setLocalProperty(*setting)


def _schema(frame: Any) -> pa.Schema | None:
    """The batches come without their schema. None where it is in doubt."""
    kinds = [field.dataType.simpleString() for field in frame.schema.fields]
    large = frame.sparkSession.conf.get("spark.sql.execution.arrow.useLargeVarTypes")
    if not _TYPES.keys() >= set(kinds) or ("string" in kinds and large.lower() != "false"):
        return None
    return pa.schema((name, _TYPES[kind]) for name, kind in zip(frame.columns, kinds, strict=True))


def _deal(schema: pa.Schema, cuts: Cuts, messages: Iterable[bytes]) -> Iterator[bytes]:
    batches = (pa.ipc.read_record_batch(pa.py_buffer(message), schema) for message in messages)
    for block, piece in shuffle.deal(batches, cuts):
        yield block.to_bytes(8, "big")
        yield piece
    settle()
