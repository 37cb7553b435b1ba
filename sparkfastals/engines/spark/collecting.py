"""A DataFrame's rows on the driver, where they are few enough.

One query measures the rows of each partition, and a second fetches them all as Arrow. The frame may
have changed in between, so the second is cut off at what the driver has room for.
"""

from typing import Any, NamedTuple

import pyarrow as pa

from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.options import collect_mode

_WIDTHS = {"tinyint": 1, "smallint": 2, "int": 4, "float": 4, "bigint": 8, "double": 8}


class Fetched(NamedTuple):
    table: pa.Table | None  # all the rows of one read, in order
    count: int | None = None  # of the rows, if they were counted
    obstacle: str = ""  # why there is no table


def fetch(frame: Any, collect: str | None = None, most_rows: int | None = None) -> Fetched:
    """The rows of a DataFrame of numbers and text, if `collect` allows that and they are few.

    Under "auto", more than `most_rows` are not few.
    """
    mode = collect_mode(collect)
    if mode == "never":
        return Fetched(None, None, "collect is never")
    texts = [name for name, kind in frame.dtypes if kind not in _WIDTHS]
    sizes = [f"max(octet_length(`{name}`))" for name in texts]
    with explain_failures():
        count, *lengths = frame.selectExpr("count(*)", *sizes).collect()[0]
        width = sum(_WIDTHS.get(kind, 4) for _, kind in frame.dtypes) + sum(filter(None, lengths))
        if count * width > 64 << 20 or (mode == "auto" and count > (most_rows or count)):
            return Fetched(None, count, "they are too many")
        table = frame.limit(count + 1).toArrow()
    return Fetched(table if len(table) <= count else None, count)
