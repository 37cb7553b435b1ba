"""`userFactors` and `itemFactors`: features whose dot product is the prediction, as in Spark."""

import functools
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import types

from sparkfastals.engines.spark.shuffle import Bucket
from sparkfastals.model.data import ModelData, blend_in, fitted_mean_count
from sparkfastals.model.side import Side
from sparkfastals.scoring.spark.keeping import reachable
from sparkfastals.scoring.spark.predictions import ARROW_TYPES, spark_type
from sparkfastals.scoring.spark.shares import Shares, one_side
from sparkfastals.scoring.spark.shipping import Staging

_TASK_VALUES = 1 << 24
_TYPES = {"int": types.IntegerType, "bigint": types.LongType, "string": types.StringType}


def id_type(side: Side) -> str:
    """Spark's ALS returns int whatever it was given, so do that wherever the ids allow."""
    if side.layout.arrow_type == pa.int64():
        low, high = side.id_range()
        if low >= -(2**31) and high < 2**31:
            return "int"
    return spark_type(side)


def has_offsets(model: ModelData) -> bool:
    return model.options.center != "none"


def width(model: ModelData) -> int:
    """A model of events may have the items' biases alone, which take one column."""
    if blend_in(model):
        return max(model.options.rank, model.rank + 1)
    return model.options.rank + 2 * has_offsets(model)


def factor_frame(model: ModelData, session: Any, side: str, staging: Staging) -> Any:
    """A row of `id` and `features` for each of the "users" or "items"."""
    model = reachable(model, session, staging, [side])
    kind = id_type(getattr(model, side))
    schema = types.StructType().add("id", _TYPES[kind](), nullable=False)
    schema.add("features", types.ArrayType(types.FloatType(), containsNull=False))
    write = functools.partial(_batches, side, _stretch(model, side), ARROW_TYPES[kind])
    step = max(_TASK_VALUES // width(model), 1)
    return Shares(one_side(model, side), side, session, staging, step).run(write, schema)


def _stretch(model: ModelData, side: str) -> float:
    """What moves the model's split of scale between users and items to Spark's.

    A model weighs a row's penalty by its count over its side's mean count, and Spark by the count.
    Predictions are the same at any split, but Spark's objective is least only at its own.
    """
    if model.options.power != 1:
        return 1.0
    other = "items" if side == "users" else "users"
    return (fitted_mean_count(model, other) / fitted_mean_count(model, side)) ** 0.25


def _batches(
    side: str, stretch: float, kind: pa.DataType, model: ModelData, _: Bucket
) -> list[pa.RecordBatch]:
    element = pa.list_(pa.field("element", pa.float32(), nullable=False))
    schema = pa.schema([pa.field("id", kind, nullable=False), ("features", element)])
    own = getattr(model, side)
    features = _features(model, side, own, stretch)
    offsets = np.arange(len(features) + 1, dtype=np.int32) * features.shape[1]
    lists = pa.ListArray.from_arrays(offsets, features.ravel(), type=element)
    return pa.table([own.ids.cast(kind), lists], schema=schema).to_batches(10_000)


def _features(model: ModelData, side: str, own: Side, stretch: float) -> np.ndarray:
    """The factors, zeros up to the rank asked for, then (mean + bias, 1) or (1, bias)."""
    features = np.zeros((len(own.ids), width(model)), np.float32)
    features[:, : model.rank] = own.factors * (own.scale * stretch)[:, None]
    if has_offsets(model):
        ends = (model.mean + own.bias, 1) if side == "users" else (1, own.bias)
        features[:, -2], features[:, -1] = ends
    elif blend_in(model):
        features[:, -1] = 1 if side == "users" else own.bias
    return features
