"""Predictions as a column of a Spark DataFrame."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sparkfastals.core.entries import SparkEntries
from sparkfastals.errors import InputError
from sparkfastals.io.spark.frames import id_expression
from sparkfastals.model.data import ModelData
from sparkfastals.scoring.predictions import positions, predict_positions
from sparkfastals.scoring.spark.shipping import Staging, gathered, ship


def predict_frame(model: ModelData, pairs: SparkEntries, staging: Staging = None) -> Any:
    """A DataFrame of user, item and prediction."""
    frame = pairs.frame.orderBy("order") if "order" in pairs.frame.columns else pairs.frame
    return with_predictions(model, frame.select("user", "item"), staging=staging)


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
) -> Any:
    """`frame` with a column of predictions (double) added. Runs no job.

    Only the two ids cross to Python, in Arrow batches, so the other columns may be of any type.
    A row with a null or unknown id gets the model's `"fallback"`, `"nan"`, or is left out
    (`"drop"`).
    """
    from pyspark.sql import functions

    shipped = ship(model, frame.sparkSession, staging)

    def predict(batches: Iterator[tuple[Any, ...]]) -> Iterator[Any]:
        import pandas

        for held in gathered(batches, shipped.value, lambda batch: len(batch[0])):
            columns = [pandas.concat(parts, ignore_index=True) for parts in zip(*held, strict=True)]
            predicted = pandas.Series(_predict(shipped.value, unknown != "fallback", *columns))
            start = 0
            for batch in held:
                yield predicted.iloc[start : (start := start + len(batch[0]))]

    arguments = []
    for name, role in ((user_col, "user"), (item_col, "item")):
        column, kind = id_column(frame, name, role)
        # pandas would turn integers with a null among them into floats, which lose 64-bit ids.
        arguments += [functions.coalesce(column, functions.lit(0).cast(kind)), column.isNull()]
    predicted = _iterator_udf(predict)(*arguments)
    if unknown == "nan":
        predicted = functions.coalesce(predicted, functions.lit(float("nan")))
    result = frame.withColumn(prediction_col, predicted)
    if unknown == "drop":
        return result.where(functions.col(quoted(prediction_col)).isNotNull())
    return result


def _predict(
    model: ModelData, strict: bool, users: Any, no_user: Any, items: Any, no_item: Any
) -> np.ndarray:
    rows, columns = positions(model, users, items)
    rows, columns = np.where(no_user, -1, rows), np.where(no_item, -1, columns)
    predicted = predict_positions(model, rows, columns)
    if strict:
        predicted[(rows < 0) | (columns < 0)] = np.nan  # which reaches Spark as null
    return predicted


def _iterator_udf(function: Any) -> Any:
    from pandas import Series
    from pyspark.sql.functions import pandas_udf

    function.__annotations__ = {"batches": Iterator[tuple[Series, ...]], "return": Iterator[Series]}
    make: Any = pandas_udf  # whose stubs lack the form that goes by annotations
    return make(function, "double")


def id_column(frame: Any, name: str, role: str) -> tuple[Any, str]:
    """A column of `frame` as ids, read as a fit reads them, and its type: bigint or string."""
    from pyspark.sql.functions import expr

    named = [field for field in frame.schema if field.name == name]
    named = named or [field for field in frame.schema if field.name.lower() == name.lower()]
    if len(named) != 1:
        raise InputError(
            f"The DataFrame needs one column {name!r} for the {role}s, and its columns are "
            f"{', '.join(frame.columns)}. Rename a column, or name another."
        )
    column = expr(id_expression(quoted(named[0].name), named[0].dataType.simpleString(), role))
    kind = "string" if frame.select(column).dtypes[0][1] == "string" else "bigint"
    return column.cast(kind), kind


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"
