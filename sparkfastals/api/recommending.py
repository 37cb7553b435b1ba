"""`Model.recommend`: reads what it is given, and ranks in process or on Spark."""

from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.entries import SparkEntries
from sparkfastals.engines.base import ITEMS, USERS
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import is_spark_frame, read_local, read_spark
from sparkfastals.model.data import ModelData
from sparkfastals.options import EngineOptions, split_keywords
from sparkfastals.scoring import recommend as in_process
from sparkfastals.scoring.spark.recommend import recommend_frame


def recommend(model: ModelData, users: Any, k: int, exclude: Any, keywords: dict[str, Any]) -> Any:
    in_process.check_k(k)
    reading, engine = split_keywords(keywords, ReadOptions, EngineOptions)
    frames = [given for given in (users, exclude) if is_spark_frame(given)]
    if not frames:
        return in_process.recommend(model, users, k, _pairs(exclude, reading))
    if users is frames[0]:
        if len(users.columns) != 1:
            raise InputError(
                f"The users' DataFrame has {len(users.columns)} columns. Select the one of ids."
            )
        users = users.toDF("user")
    session = frames[0].sparkSession
    seen: SparkEntries | None = None
    if exclude is not None:
        seen = read_spark(exclude, reading, session, ratings=False)
    return recommend_frame(
        model, session, k, subset=users, exclude=seen and seen.frame, staging=engine.staging
    )


def _pairs(data: Any, reading: ReadOptions) -> pa.Table | None:
    if data is None:
        return None
    if not hasattr(data, "_ingested"):  # which an `Observed` has; its module would load numba
        return read_local(data, reading, ratings=False).table
    from sparkfastals.api.observing import ingested

    with ingested(data, reading, EngineOptions()) as blocks:
        if blocks.engine.name != "local":
            raise InputError("Entries on Spark are never collected. Exclude their DataFrame.")
        parts = [part for _, part in blocks.engine.map_blocks(USERS, _cells)]
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return pa.table({"user": blocks.ids[USERS].take(rows), "item": blocks.ids[ITEMS].take(columns)})


def _cells(block: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(block.rows, np.diff(block.indptr)), block.indices
