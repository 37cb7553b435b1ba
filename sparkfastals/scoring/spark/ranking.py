"""The twin of `scoring.ranking.tally` on Spark. One row of sums reaches the driver."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core.ids import INTEGER
from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.model.data import ModelData
from sparkfastals.scoring.ranking import MEANS, ListScores, sums_of
from sparkfastals.scoring.spark.recommend import recommend_frame
from sparkfastals.scoring.spark.shipping import Staging

_SUMS = ("users", *MEANS)
_SCHEMA = pa.schema([("item", pa.string()), *((name, pa.float64()) for name in _SUMS)])


def tally(
    model: ModelData, test: Any, bar: float, k: int, exclude: Any, staging: Staging = None
) -> ListScores:
    """Judge the model's lists by the pairs of `test` that reach `bar` and are not excluded."""
    from pyspark.sql import functions as f

    # An integer and its decimal text are one id, and Spark would compare them as numbers.
    def key(name: str) -> str:
        """As `ids.lookup` compares them."""
        return (
            f"IF(endswith({name}, '.0'), regexp_replace({name}, '^{INTEGER}[.]0$', '$1'), {name})"
        )

    frames = [test] if exclude is None else [test, exclude]
    user_type = "string" if any(dict(d.dtypes)["user"] == "string" for d in frames) else "bigint"
    user = f.expr(key("string(`user`)")) if user_type == "string" else f.col("user").cast(user_type)
    pair = user.alias("user"), f.expr(key("string(item)")).alias("item")
    liked = test.where(~f.isnan("rating") & (f.col("rating").cast("double") >= bar)).select(*pair)
    if exclude is not None:
        liked = liked.join(exclude.select(*pair), ["user", "item"], "left_anti")
    liked = liked.groupBy("user").agg(f.collect_set("item").alias("liked"))
    lists = recommend_frame(
        model,
        test.sparkSession,
        k,
        subset=liked.select("user"),
        exclude=exclude,
        nested=True,
        user_type=user_type,
        item_type="string",
        staging=staging,
        checked=False,
    )
    judged = liked.join(lists, "user", "left").selectExpr(
        "size(liked) AS liked",
        "recommendations.item AS listed",
        f"transform(recommendations.item, item -> array_contains(liked, {key('item')})) AS hit",
    )
    schema = ", ".join(["item string", *(f"`{name}` double" for name in _SUMS)])
    parts = judged.mapInArrow(functools.partial(_tally_partition, k), schema)
    with explain_failures():
        listed, *sums = parts.agg(f.countDistinct("item"), *map(f.sum, _SUMS)).collect()[0]
    return ListScores(int(sums[0] or 0), np.array(sums[1:], np.float64), listed)


def most_seen(exclude: Any) -> int:
    """The most items that are left out of one user's list."""
    from pyspark.sql import functions as f

    if exclude is None:
        return 0
    counts = exclude.groupBy("user").agg(f.countDistinct("item").alias("seen"))
    with explain_failures():
        return counts.agg(f.max("seen")).collect()[0][0] or 0


def _tally_partition(k: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """For each batch, a row of sums and a row for each item that it lists."""
    for batch in batches:
        users = pc.list_parent_indices(batch["hit"]).to_numpy()
        ranks = np.arange(1, len(users) + 1) - np.searchsorted(users, users)
        hit = batch["hit"].flatten().to_numpy(zero_copy_only=False)
        sums = len(batch), *sums_of(users[hit], ranks[hit], batch["liked"].to_numpy(), k)
        yield pa.RecordBatch.from_pylist([dict(zip(_SUMS, sums, strict=True))], _SCHEMA)
        items = pc.unique(batch["listed"].flatten()).cast(pa.string())
        blank = pa.nulls(len(items), pa.float64())
        yield pa.record_batch([items, *[blank] * len(_SUMS)], schema=_SCHEMA)
