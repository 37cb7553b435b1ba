"""`Model.recommend` and `similar_…`: they read what is given, and rank in process or on Spark."""

import contextlib
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.api.keywords import ReadKeywords
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import is_spark_frame, read_local, read_spark
from sparkfastals.model.data import ModelData
from sparkfastals.options import EngineOptions, split_keywords
from sparkfastals.scoring import recommend as in_process
from sparkfastals.scoring.similar import Search
from sparkfastals.scoring.spark.predictions import id_column
from sparkfastals.scoring.spark.recommend import recommend_frame
from sparkfastals.scoring.spark.similar import similar_frame

_PAIR = ["user", "item"]
_USUAL = ReadOptions(), EngineOptions()


def recommend(
    model: ModelData,
    users: Any,
    k: int,
    exclude: Any,
    keywords: ReadKeywords,
    items: Any = None,
    min_count: int | None = None,
) -> Any:
    in_process.check_k(k)
    reading, engine = split_keywords(keywords, ReadOptions, EngineOptions) if keywords else _USUAL
    frames = [given for given in (users, exclude, items) if is_spark_frame(given)]
    if not frames:
        return in_process.recommend(model, users, k, read_pairs(exclude, reading), items, min_count)
    if is_spark_frame(users):
        users = _one_column(users, "user")
    items = _collected(items, "item")
    if items is None and min_count is None:
        in_process.warn_of_thin_lists(model, k)
    session = frames[0].sparkSession
    seen = None if exclude is None else read_spark(exclude, reading, session, ratings=False).frame
    return recommend_frame(
        model,
        session,
        k,
        subset=users,
        exclude=seen,
        staging=engine.staging,
        items=items,
        min_count=min_count or 0,
    )


def similar(model: ModelData, side: str, asked: Any, k: int, among: Any, min_count: Any) -> Any:
    frames = [given for given in (asked, among) if is_spark_frame(given)]
    asked, among = (_collected(given, side[:-1]) for given in (asked, among))
    search = Search.of(model, side, asked, k, among, min_count)
    if frames:
        return similar_frame(search, frames[0].sparkSession)
    in_process.refuse_long(search.model.users.rows, k, search.model.items, "similar")
    return pa.concat_tables(search.tables())


def _collected(given: Any, role: str) -> Any:
    if not is_spark_frame(given):
        return given
    return [row[0] for row in _one_column(given, role).dropna().distinct().sort(role).collect()]


def _one_column(frame: Any, role: str) -> Any:
    if len(frame.columns) != 1:
        raise InputError(
            f"The {role}s' DataFrame has {len(frame.columns)} columns. Select the one of ids."
        )
    frame = frame.toDF(role)
    return frame.select(id_column(frame, role, role)[0].alias(role))


def read_pairs(data: Any, reading: ReadOptions) -> pa.Table | None:
    if data is None:
        return None
    if reading is _USUAL[0] and (table := _plain_pairs(data)) is not None:
        return table
    if not hasattr(data, "_ingested"):  # which an `Observed` has; its module would load numba
        return read_local(data, reading, ratings=False).table
    from sparkfastals.api.observing import ingested
    from sparkfastals.engines.base import ITEMS, USERS

    with ingested(data, reading, EngineOptions()) as blocks:
        if blocks.engine.name != "local":
            raise InputError("Entries on Spark are never collected. Exclude their DataFrame.")
        parts = blocks.engine.by_block(USERS, _cells)
        rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return pa.table({"user": blocks.ids[USERS].take(rows), "item": blocks.ids[ITEMS].take(columns)})


def _plain_pairs(data: Any) -> pa.Table | None:
    """Just integers named user and item need no reader, which takes longer than one user's list."""
    if isinstance(data, dict) and list(data) == _PAIR:
        with contextlib.suppress(pa.ArrowException, TypeError, OverflowError):
            data = pa.Table.from_arrays(list(data.values()), _PAIR)
    if isinstance(data, pa.Table) and data.schema.names == _PAIR and len(data):
        plain = (pa.types.is_signed_integer(c.type) and not c.null_count for c in data.columns)
        return data if all(plain) else None
    return None


def _cells(block: Any) -> tuple[np.ndarray, np.ndarray]:
    return np.repeat(block.rows, np.diff(block.indptr)), block.indices
