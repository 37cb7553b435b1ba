"""Predictions as a column of a Spark DataFrame."""

import functools
import itertools
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.entries import SparkEntries
from sparkfastals.core.ids import as_ids, lookup
from sparkfastals.engines.spark.shuffle import Batches, Bucket
from sparkfastals.engines.spark.workers import whole_task
from sparkfastals.errors import InputError
from sparkfastals.io.spark.frames import id_expression, quoted
from sparkfastals.model.data import ModelData, with_side
from sparkfastals.model.side import Side
from sparkfastals.model.sides import NAMES
from sparkfastals.model.tables import pack, unpack
from sparkfastals.scoring.intervals import reach
from sparkfastals.scoring.predictions import predicted_columns
from sparkfastals.scoring.spark.keeping import reachable
from sparkfastals.scoring.spark.shares import Shares, one_side, remote_sides
from sparkfastals.scoring.spark.shipping import Staging, gathered, ship

ARROW_TYPES = {"int": pa.int32(), "bigint": pa.int64(), "string": pa.string()}
_ROWS = "rows"


def predict_frame(
    model: ModelData, pairs: SparkEntries, staging: Staging = None, level: float | None = None
) -> Any:
    """A DataFrame of user, item, prediction and any interval, in the order of the pairs."""
    frame, model = pairs.frame, reachable(model, pairs.frame.sparkSession, staging)
    if not remote_sides(model):
        frame = frame.orderBy("order") if "order" in frame.columns else frame
        return with_predictions(model, frame.select("user", "item"), staging=staging, level=level)
    order = "`order`" if "order" in frame.columns else "monotonically_increasing_id() AS `order`"
    scored = with_predictions(
        model, frame.selectExpr("`user`", "item", order), staging=staging, level=level
    )
    return scored.orderBy("order").drop("order")


def count_pairs(pairs: SparkEntries) -> int:
    """Count the rows, and refuse those that lack an id."""
    if pairs.count is not None:
        return pairs.count
    lacking = "count_if(`user` IS NULL OR item IS NULL)"
    count, bad = pairs.frame.selectExpr("count(*)", lacking).first()
    if bad:
        raise InputError(
            f"{bad:,} rows of {pairs.description} have a missing or fractional id. Correct them, "
            "or drop them with --skip-bad-rows."
        )
    return count


def with_predictions(
    model: ModelData,
    frame: Any,
    user_col: str = "user",
    item_col: str = "item",
    prediction_col: str = "prediction",
    *,
    unknown: str = "fallback",
    staging: Staging = None,
    level: float | None = None,
    interval_cols: tuple[str, str] = ("low", "high"),
) -> Any:
    """`frame` with a column of predictions (double) added. Nothing is computed yet.

    Only the two ids cross to Python, in Arrow batches, so the other columns may be of any type.
    A side that is in parts is joined to the rows, which changes their order.
    A row with a null or unknown id gets the model's `"fallback"`, `"nan"`, or is left out
    (`"drop"`). With a `level`, the interval's two columns are added too.
    """
    from pyspark.sql import functions

    names = {"prediction": prediction_col}
    if level is not None:
        reach(model, level)
        names["low"], names["high"] = interval_cols
    model = reachable(model, frame.sparkSession, staging)
    shipped, parted = ship(model, frame.sparkSession, staging), remote_sides(model)
    weight = 1 + sum(getattr(model, name).layout.record.itemsize // 64 for name in parted)

    def predict(batches: Iterator[tuple[Any, ...]]) -> Iterator[Any]:
        import pandas

        for some in gathered(batches, shipped.value, lambda batch: len(batch[0]) * weight):
            columns = [pandas.concat(parts, ignore_index=True) for parts in zip(*some, strict=True)]
            found = _positions(shipped.value, parted, columns)
            predicted = pandas.DataFrame(_predict(*found, level, unknown != "fallback"))
            ends = itertools.accumulate((len(batch[0]) for batch in some), initial=0)
            yield from (predicted.iloc[start:stop] for start, stop in itertools.pairwise(ends))

    arguments: list[Any] = []
    added: list[str] = []
    for own, given in zip(NAMES, (user_col, item_col), strict=True):
        column, kind = id_column(frame, given, own[:-1])
        if own in parted:
            added.append(f"{own}_{uuid.uuid4().hex}")
            frame = _joined(frame, column, kind, model, own, added[-1])
            column, blank = functions.col(added[-1]), functions.lit(b"")
        else:
            blank = functions.lit(0).cast(kind)
        # pandas would turn integers with a null among them into floats, which lose 64-bit ids.
        arguments += [functions.coalesce(column, blank), column.isNull()]
    predicted = _iterator_udf(predict, list(names))(*arguments)
    if unknown == "drop":  # Spark would give a filter a second copy of the function
        kept = functions.filter(functions.array(predicted), lambda one: one.prediction.isNotNull())
        predicted = functions.explode(kept)
    together = f"predicted_{uuid.uuid4().hex}"
    frame = frame.withColumn(together, predicted)
    for field, own in names.items():
        value = functions.col(together)[field]
        frame = frame.withColumn(own, functions.coalesce(value, functions.lit(float("nan"))))
    return frame.drop(together, *added)


def beside_rows(
    model: ModelData,
    frame: Any,
    staging: Staging,
    work: Callable[[ModelData, pa.Table], Batches],
    schema: Any,
) -> Any:
    """What `work` makes of tables of (user, item) rows, with a model that has their ids.

    Where one side is in parts, the rows go to their parts. Two sides are joined to the rows.
    """
    session, parted = frame.sparkSession, remote_sides(model)

    def on_share(share: ModelData, bucket: Bucket) -> Batches:
        for tables in gathered(bucket.tables(_ROWS), share):
            yield from work(share, pa.concat_tables(tables))

    if len(parted) == 1:
        shares = Shares(model, parted[0], session, staging)
        dealt = shares.dealer(_ROWS, parted[0][:-1]).frame(frame)
        return shares.run(on_share, schema, [dealt], _ROWS)
    shipped = ship(model, session, staging)

    def on_batches(batches: Batches) -> Batches:
        for table in map(pa.Table.from_batches, gathered(batches, shipped.value)):
            own = shipped.value
            for name in parted:
                ids, packed = table.select([name[:-1], name]).drop_null().columns
                own = _with_rows(own, name, as_ids(ids), packed.to_pylist())
            yield from work(own, table.drop(parted))

    for name in parted:
        frame = _joined(frame, *id_column(frame, name[:-1], name[:-1]), model, name, name)
    return frame.mapInArrow(functools.partial(whole_task, on_batches), schema)


def _joined(frame: Any, column: Any, kind: str, model: ModelData, name: str, added: str) -> Any:
    """`frame` with one more column: the side's packed row for the id in `column`, or null."""
    key = f"id_{uuid.uuid4().hex}"
    common = kind if kind == spark_type(getattr(model, name)) else "string"
    work = functools.partial(_packed_rows, name, ARROW_TYPES[common], [key, added])
    shares = Shares(one_side(model, name), name, frame.sparkSession)
    rows = shares.run(work, f"{key} {common}, {added} binary")
    # The hint keeps Spark, which cannot know their size, from sending the rows through the driver.
    return frame.join(rows.hint("merge"), column.cast(common) == rows[key], "left").drop(key)


def _with_rows(model: ModelData, name: str, ids: pa.Array, packed: Any) -> ModelData:
    """The model with these packed rows for a side, and one of zeros after them, for −1."""
    layout = getattr(model, name).layout
    content = b"".join([*packed, bytes(layout.record.itemsize)])
    return with_side(model, name, Side.of(ids, unpack(layout, content)))


def _packed_rows(
    name: str, kind: pa.DataType, names: list[str], model: ModelData, _: Bucket
) -> list[pa.RecordBatch]:
    side = getattr(model, name)
    packed = pack(side)
    offsets = np.arange(len(packed) + 1, dtype=np.int32) * packed.shape[1]
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(packed)]
    rows = pa.Array.from_buffers(pa.binary(), len(packed), buffers)
    return pa.table([side.ids.cast(kind), rows], names=names).to_batches(1 << 14)


def _positions(
    model: ModelData, parted: list[str], columns: list[Any]
) -> tuple[ModelData, np.ndarray, np.ndarray]:
    """From each side's values and whether they are null. A side in parts gives its packed rows."""
    found = []
    for name, values, null in zip(NAMES, columns[::2], columns[1::2], strict=True):
        if name in parted:
            model = _with_rows(model, name, getattr(model, name).ids, values)
            places = np.cumsum(~null.to_numpy()) - 1
        else:
            places = lookup(getattr(model, name).ids, values, f"{name[:-1]} id")
        found.append(np.where(null, -1, places))
    return model, found[0], found[1]


def _predict(
    model: ModelData, rows: np.ndarray, columns: np.ndarray, level: float | None, strict: bool
) -> dict[str, np.ndarray]:
    predicted = predicted_columns(model, rows, columns, level)
    for values in predicted.values() if strict else ():
        values[(rows < 0) | (columns < 0)] = np.nan  # which reaches Spark as null
    return predicted


def spark_type(side: Side) -> str:
    """The Spark type that holds its ids. Spark has no unsigned integers, so those are text."""
    return "bigint" if side.layout.arrow_type == pa.int64() else "string"


def _iterator_udf(function: Any, fields: list[str]) -> Any:
    from pandas import DataFrame, Series
    from pyspark.sql import functions, types

    batches = Iterator[tuple[Series, ...]]
    function.__annotations__ = {"batches": batches, "return": Iterator[DataFrame]}
    make: Any = functions.pandas_udf  # whose stubs lack the form that goes by annotations
    return make(
        function, types.StructType([types.StructField(f, types.DoubleType()) for f in fields])
    )


def id_column(frame: Any, name: str, role: str, narrow: bool = False) -> tuple[Any, str]:
    """A column of `frame` as ids, read as a fit reads them, and its type.

    That is bigint or string or, with `narrow`, also int.
    """
    from pyspark.sql.functions import expr

    named = [field for field in frame.schema if field.name == name]
    named = named or [field for field in frame.schema if field.name.lower() == name.lower()]
    if len(named) != 1:
        raise InputError(
            f"The DataFrame needs one column {name!r} for the {role}s, and its columns are "
            f"{', '.join(frame.columns)}. Rename a column, or name another."
        )
    column = expr(id_expression(quoted(named[0].name), named[0].dataType.simpleString(), role))
    kind = frame.select(column).dtypes[0][1]
    kind = kind if kind == "string" or (narrow and kind == "int") else "bigint"
    return column.cast(kind), kind
