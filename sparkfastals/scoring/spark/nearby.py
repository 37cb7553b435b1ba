"""Scoring on the driver, where that is sooner than starting Spark's Python workers and tasks."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from sparkfastals.core.entries import screen
from sparkfastals.engines.spark.collecting import fetch
from sparkfastals.io.spark.writing import Packed
from sparkfastals.model.data import ModelData
from sparkfastals.options import collect_mode
from sparkfastals.scoring.spark.lists import TASK_WORK, work_for

_FEW_ROWS = 1 << 21  # of an input
_FEW_RESULTS = 1 << 18  # rows, which Spark's driver then holds in a DataFrame's plan


def fetched(
    model: ModelData, collect: str | None, asked: Any, seen: Any = None, k: int = 0
) -> list[Any] | None:
    """The rows of these two DataFrames, either of which may be None, if the driver should score.

    With a `k`, each user in `asked`, or else in the model, is to get so many results. Rows that
    cannot be used are left to Spark, which counts them.
    """
    held = all(side.held.rows == side.rows for side in (model.users, model.items))
    if not held or collect_mode(collect) == "never":
        return None
    tables: list[Any] = []
    for frame in (asked, seen):
        table = None if frame is None else fetch(frame, collect, _FEW_ROWS)
        if frame is not None and (table is None or _has_odd_rows(table)):
            return None
        if k and not tables:
            users = model.users.rows if table is None else len(table["user"].unique())
            if work_for(users, model) > TASK_WORK or users * k > _FEW_RESULTS:
                return None
        tables.append(table)
    return tables


def _has_odd_rows(table: pa.Table) -> bool:
    return "item" in table.column_names and len(screen(table).usable) < len(table)


def for_results(collect: str | None) -> str | None:
    """`collect`, for work that ends in `as_frame`. Spark 3.5 makes no DataFrame from Arrow."""
    import pyspark

    return "never" if pyspark.__version__.startswith("3.") else collect


def as_frame(session: Any, tables: Iterable[pa.Table], schema: str | None, packed: bool) -> Any:
    from pyspark.sql.pandas.types import from_arrow_schema

    table = pa.concat_tables(tables)
    frame = session.createDataFrame(
        table[:0] if packed else table, schema or from_arrow_schema(table.schema)
    )
    return Packed(frame, table) if packed else frame
