"""`Model.recommend` and `similar_…`: they read what is given, and rank in process or on Spark."""

from typing import Any

import pyarrow as pa

from sparkfastals.api.inputs import USUAL, as_fitted, read_pairs
from sparkfastals.api.keywords import ReadKeywords
from sparkfastals.api.results import recommendations
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import is_spark_frame, read_spark
from sparkfastals.model.data import ModelData
from sparkfastals.options import EngineOptions, split_keywords
from sparkfastals.scoring import recommend as in_process
from sparkfastals.scoring.similar import Similarity
from sparkfastals.scoring.spark.predictions import id_column
from sparkfastals.scoring.spark.recommend import similar_frame

_USUAL = USUAL, EngineOptions()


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
        seen: Any = read_pairs(model, exclude, reading)
        return in_process.recommend(model, users, k, seen, items, min_count)
    if is_spark_frame(users):
        users = _one_column(users, "user")
    items, session = _collected(items, "item"), frames[0].sparkSession
    if exclude is not None:
        exclude = read_spark(exclude, as_fitted(model, reading), session, ratings=False)
    return recommendations(
        model, users, k, exclude, items, min_count, session, engine, packed=False
    )


def similar(model: ModelData, side: str, asked: Any, k: int, among: Any, min_count: Any) -> Any:
    frames = [given for given in (asked, among) if is_spark_frame(given)]
    asked, among = (_collected(given, side[:-1]) for given in (asked, among))
    search = Similarity.of(model, side, asked, k, among, min_count)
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
