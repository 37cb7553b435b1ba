"""Recommendations as Spark DataFrames. Each task ranks all items for its share of the users."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import ids
from sparkfastals.core.entries import is_connect
from sparkfastals.model.data import ModelData
from sparkfastals.scoring.recommend import as_table, best_in_parts, check_k, known_pairs, transposed
from sparkfastals.scoring.spark.predictions import id_column
from sparkfastals.scoring.spark.shipping import Staging, ship
from sparkfastals.scoring.topk import NO_PAIRS, Best, Pairs, Ranker

_TASK_WORK = 2e10  # multiplications: about a second's worth
_MOST_TASKS = 1000
_ARROW_TYPES = {"int": pa.int32(), "bigint": pa.int64(), "string": pa.string()}


@dataclass(frozen=True)
class _Job:
    """What a worker needs. "Users" are the side asked about, and "items" the side ranked."""

    shipped: Any
    flipped: bool
    k: int
    fallback: bool
    nested: bool
    names: tuple[str, str]
    kinds: tuple[str, str]  # the Spark types of the ids in the result

    @property
    def model(self) -> ModelData:
        return transposed(self.shipped.value) if self.flipped else self.shipped.value

    @property
    def schema(self) -> Any:
        from pyspark.sql import types

        known = {"int": types.IntegerType, "bigint": types.LongType, "string": types.StringType}
        user, item = (
            types.StructField(name, known[kind]())
            for name, kind in zip(self.names, self.kinds, strict=True)
        )
        if not self.nested:
            flat = types.StructType([user, item])
            return flat.add("rank", types.IntegerType()).add("score", types.DoubleType())
        entry = types.StructType([item]).add("rating", types.FloatType())
        return types.StructType([user]).add("recommendations", types.ArrayType(entry))


def spark_type(known: pa.Array) -> str:
    """The Spark type that holds these ids. Spark has no unsigned integers, so those are text."""
    return "bigint" if known.type == pa.int64() else "string"


def recommend_frame(
    model: ModelData,
    session: Any,
    k: int,
    *,
    side: str = "users",
    subset: Any = None,
    exclude: Any = None,
    fallback: bool = True,
    nested: bool = False,
    user_col: str = "user",
    item_col: str = "item",
    user_type: str | None = None,
    item_type: str | None = None,
    staging: Staging = None,
) -> Any:
    """The k best items of each user or, with `side="items"`, the k best users of each item.

    Parameters
    ----------
    subset : DataFrame with that side's column, or a sequence of ids, optional
        By default all of the model's. Only the ids of a DataFrame come back in no set order.
    exclude : DataFrame with both columns, optional
        Pairs to leave out.
    fallback : bool
        Whether an id that the model lacks gets the best by bias, or no row.
    nested : bool
        False gives a row a recommendation: the two ids, rank and score. True gives Spark ML's row
        an id: the id, and `recommendations`, an array of (other id, rating float).
    user_type, item_type : {"int", "bigint", "string"}, optional
        Of the ids in the result.
    """
    flipped = side == "items"
    oriented = transposed(model) if flipped else model
    names = (item_col, user_col) if flipped else (user_col, item_col)
    own, other = (item_type, user_type) if flipped else (user_type, item_type)
    tasks = _task_count(oriented, session)
    queries, kind = _queries(oriented, session, subset, names[0], tasks)
    if kind == "string" and fallback:
        own = own or kind  # which an unknown id may need
    kinds = own or spark_type(oriented.users.ids), other or spark_type(oriented.items.ids)
    job = _Job(ship(model, session, staging), flipped, check_k(k), fallback, nested, names, kinds)
    if exclude is not None:
        if subset is None:
            queries = queries.mapInArrow(functools.partial(_name, job), f"place long, id {kind}")
        queries = _with_seen(queries, kind, exclude, names)
    if "place" not in queries.columns:
        queries = queries.repartition(min(tasks, 200))
    elif subset is not None or exclude is not None:
        queries = queries.repartitionByRange(tasks, "place").sortWithinPartitions("place")
    return queries.mapInArrow(functools.partial(_recommend, job), job.schema)


def _task_count(model: ModelData, session: Any) -> int:
    work = len(model.users.ids) * (len(model.items.ids) + 1000) * (model.rank + 8)
    tasks = min(math.ceil(work / _TASK_WORK), _MOST_TASKS)
    if is_connect(session) or work < _TASK_WORK / 100:
        return tasks
    cores = session.sparkContext.defaultParallelism
    return math.ceil(tasks / cores) * cores


def _queries(model: ModelData, session: Any, subset: Any, name: str, tasks: int) -> tuple[Any, str]:
    """A row for each user asked about, with its `id`, its `place` in the result, or both."""
    if subset is None:
        everyone = session.range(0, len(model.users.ids), 1, tasks).toDF("place")
        return everyone, spark_type(model.users.ids)
    if hasattr(subset, "sparkSession"):
        column, kind = id_column(subset, name, "id")
        return subset.select(column.alias("id")).dropna().distinct(), kind
    asked = pc.unique(ids.as_ids(subset, "user id"))
    kind = spark_type(asked)
    listed = list(enumerate(asked.cast(_ARROW_TYPES[kind]).to_pylist()))
    return session.createDataFrame(listed, f"place long, id {kind}"), kind


def _name(job: _Job, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    known = job.model.users.ids
    for batch in batches:
        named = known.take(batch["place"]).cast(_ARROW_TYPES[spark_type(known)])
        yield pa.record_batch([batch["place"], named], names=["place", "id"])


def _with_seen(queries: Any, kind: str, exclude: Any, names: tuple[str, str]) -> Any:
    """Add `seen`, the array of each user's excluded items, or null."""
    from pyspark.sql import functions

    (user, user_kind), (item, _) = (id_column(exclude, name, "id") for name in names)
    common = kind if kind == user_kind else "string"
    pairs = exclude.select(user.cast(common).alias("key"), item.alias("item"))
    seen = pairs.groupBy("key").agg(functions.collect_list("item").alias("seen"))
    keyed = queries.withColumn("key", functions.col("id").cast(common))
    return keyed.join(seen, "key", "left").drop("key")


def _recommend(job: _Job, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    ranker = None
    for batch in batches:
        model = job.model
        ranker = ranker or Ranker(model, job.k)
        if "id" in batch.schema.names:
            rows = ids.lookup(model.users.ids, batch["id"])
            if not job.fallback:
                batch, rows = batch.filter(pa.array(rows >= 0)), rows[rows >= 0]
            asked = batch["id"]
        else:
            rows = batch["place"].to_numpy()
            asked = model.users.ids.take(rows)
        for start, count, best in best_in_parts(ranker, rows, _seen(model, batch), threads=False):
            yield from _result(job, asked.slice(start, count), model.items.ids, best).to_batches()


def _seen(model: ModelData, batch: pa.RecordBatch) -> Pairs:
    if "seen" not in batch.schema.names:
        return NO_PAIRS
    queries = pc.list_parent_indices(batch["seen"]).to_numpy()
    return known_pairs(queries, ids.lookup(model.items.ids, batch["seen"].flatten()))


def _result(job: _Job, users: pa.Array, items: pa.Array, best: Best) -> pa.Table:
    user_type, item_type = (_ARROW_TYPES[kind] for kind in job.kinds)
    if not job.nested:
        table = as_table(users.cast(user_type), items, best)
        table = table.set_column(1, "item", table["item"].cast(item_type))
        return table.rename_columns([*job.names, "rank", "score"])
    fields = [items.take(best.columns).cast(item_type), pa.array(best.scores.astype(np.float32))]
    offsets = np.searchsorted(best.queries, np.arange(len(users) + 1)).astype(np.int32)
    entries = pa.StructArray.from_arrays(fields, [job.names[1], "rating"])
    lists = pa.ListArray.from_arrays(offsets, entries)
    return pa.table([users.cast(user_type), lists], names=[job.names[0], "recommendations"])
