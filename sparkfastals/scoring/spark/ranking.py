"""Adding up on Spark what `scoring.ranking.Judge` finds in each task."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.model.data import ModelData
from sparkfastals.scoring.ranking import TOTALS, Judge
from sparkfastals.scoring.spark.keeping import reachable
from sparkfastals.scoring.spark.lists import for_users
from sparkfastals.scoring.spark.shipping import Staging

_GROUPS = 256


def on_spark(
    judge: Judge, model: ModelData, test: Any, exclude: Any, staging: Staging = None
) -> np.ndarray:
    """As `Judge.in_process`, for DataFrames. Only those rows of sums reach the driver."""
    from pyspark.sql import functions as f

    session = test.sparkSession
    liked = test.select("user", "item", "rating").dropna().where(f.col("rating") >= judge.bar)
    seen = None if exclude is None else exclude.select("user", "item").dropna()
    schema = ", ".join(["number long, item string", *(f"`{name}` double" for name in TOTALS)])
    model = reachable(model, session, staging)
    rows = for_users(model, session, staging, functools.partial(_rows, judge), schema, liked, seen)
    found = np.zeros((len(judge.orders), len(TOTALS) + 1))
    with explain_failures():
        # Equal items fall into one group, so that counting them needs no second shuffle.
        groups = rows.groupBy("number", f.hash("item") % _GROUPS)
        totals = groups.agg(*map(f.sum, TOTALS), f.size(f.collect_set("item")))
        for number, _, *values in totals.collect():
            found[number] += values
    return found


def _rows(judge: Judge, model: ModelData, test: Any, seen: Any) -> Iterator[pa.Table]:
    """For each tally, a row with its totals, and a row for each item that it lists."""
    for number, totals, listed in judge.tallies(model, test, seen):
        items = pa.concat_arrays([pa.nulls(1, pa.string()), listed.cast(pa.string())])
        columns = np.outer(totals, np.arange(len(items)) == 0)
        numbers = np.full(len(items), number, np.int64)
        yield pa.table([numbers, items, *columns], names=["number", "item", *TOTALS])
