"""What the input layer hands to an engine."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa


@dataclass
class Entries:
    """Entries held in process, in input order, with repeated pairs still in them.

    `table` has the columns `user` and `item` (any integer type or text, no nulls) and, unless only
    pairs were asked for, `rating` (float32 or float64, all finite). With `weight_col` it has
    `weight` too (float32 or float64, finite and not negative).
    """

    table: pa.Table
    description: str  # where the entries came from and which columns were taken
    shape: tuple[int, int] | None = None  # of an in-memory matrix: the ids are then its positions


@dataclass
class SparkEntries:
    """Entries in a Spark DataFrame, classic or Connect, that has not been collected.

    `frame` has the columns `user` and `item` (an integer type or string) and, unless only pairs
    were asked for, `rating` (float or double). It may have `order` (long), which rises through the
    input; without it the order is the DataFrame's own. The engine skips and counts null or NaN
    ratings, and refuses null ids and infinite ratings, in the pass that builds its blocks. With
    `weight_col` there is `weight` (float or double), which the engine refuses unless it is finite
    and not negative.
    """

    frame: Any
    description: str
    count: int | None = None  # rows, where a pass over the input has already counted them


def is_connect(value: Any) -> bool:
    """Whether a Spark session or DataFrame is Spark Connect's. Does not import pyspark."""
    return any(".connect." in kind.__module__ for kind in type(value).__mro__)
