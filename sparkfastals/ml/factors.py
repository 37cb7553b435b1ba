"""`userFactors` and `itemFactors`: features whose dot product is the prediction, as in Spark."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import types

from sparkfastals.model.data import ModelData
from sparkfastals.scoring.spark.recommend import spark_type
from sparkfastals.scoring.spark.shipping import Staging, ship

_TASK_VALUES = 1 << 24
_TYPES = {
    "int": (types.IntegerType(), pa.int32()),
    "bigint": (types.LongType(), pa.int64()),
    "string": (types.StringType(), pa.string()),
}


def id_type(ids: pa.Array) -> str:
    """Spark's ALS returns int whatever it was given, so do that wherever the ids allow."""
    if ids.type == pa.int64():
        low, high = (bound.as_py() for bound in pc.min_max(ids).values())
        if low >= -(2**31) and high < 2**31:
            return "int"
    return spark_type(ids)


def has_offsets(model: ModelData) -> bool:
    return model.options.center != "none"


def width(model: ModelData) -> int:
    return model.options.rank + 2 * has_offsets(model)


def factor_frame(model: ModelData, session: Any, side: str, staging: Staging) -> Any:
    """A row of `id` and `features` for each of the "users" or "items"."""
    ids = getattr(model, side).ids
    spark_kind, arrow_kind = _TYPES[id_type(ids)]
    schema = types.StructType().add("id", spark_kind, nullable=False)
    schema.add("features", types.ArrayType(types.FloatType(), containsNull=False))
    rows = session.range(0, len(ids), 1, math.ceil(len(ids) * width(model) / _TASK_VALUES))
    write = functools.partial(_batches, ship(model, session, staging), side, arrow_kind)
    return rows.mapInArrow(write, schema)


def _batches(
    shipped: Any, side: str, kind: pa.DataType, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    element = pa.list_(pa.field("element", pa.float32(), nullable=False))
    schema = pa.schema([pa.field("id", kind, nullable=False), ("features", element)])
    for batch in batches:
        rows = batch.column(0).to_numpy()
        features = _features(shipped.value, side, rows)
        offsets = np.arange(len(rows) + 1, dtype=np.int32) * features.shape[1]
        lists = pa.ListArray.from_arrays(offsets, features.ravel(), type=element)
        ids = getattr(shipped.value, side).ids.take(rows).cast(kind)
        yield pa.record_batch([ids, lists], schema=schema)


def _features(model: ModelData, side: str, rows: np.ndarray) -> np.ndarray:
    """The factors, zeros up to the rank asked for, then (mean + bias, 1) or (1, bias)."""
    own = getattr(model, side)
    features = np.zeros((len(rows), width(model)), np.float32)
    features[:, : model.rank] = own.factors[rows] * own.scale[rows, None]
    if has_offsets(model):
        bias = own.bias[rows]
        features[:, -2], features[:, -1] = (model.mean + bias, 1) if side == "users" else (1, bias)
    return features
