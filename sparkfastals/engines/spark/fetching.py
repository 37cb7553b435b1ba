"""A DataFrame's rows as Arrow on the driver, where it has room for them.

One query measures the rows, and another fetches them all. The frame may have changed in between,
so the second is cut off at what there is room for, and is dropped if that cut anything.
"""

import math
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core.entries import is_connect
from sparkfastals.engines.spark.driver_room import DriverRoom
from sparkfastals.engines.spark.workers import explain_failures

_WIDTHS = {"tinyint": 1, "smallint": 2, "int": 4, "float": 4, "bigint": 8, "double": 8}
_PIECE_BYTES = 4 << 20
_ROW_NUMBER = f"monotonically_increasing_id() & {2**33 - 1} AS _row"  # within its partition
_NUMBERED = "spark_partition_id() AS _part", _ROW_NUMBER


def has_rows(frame: Any) -> bool:
    """Where it should have none. One job, where `count` takes two, and `isEmpty` more."""
    with explain_failures():
        return bool(frame.selectExpr(_ROW_NUMBER).where("_row = 0").collect())


class Census:
    """The size of a DataFrame of numbers and text. A text counts as the longest of its column."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        texts = [name for name, kind in frame.dtypes if kind not in _WIDTHS]
        sizes = "_part + 1", "_row + 1", *(f"octet_length(`{name}`)" for name in texts)
        query = frame.selectExpr("*", *_NUMBERED).selectExpr(
            "count(*)", *(f"nvl(max({size}), 1)" for size in sizes)
        )
        with explain_failures():
            self.count, self._parts, self._largest, *lengths = query.collect()[0]
        self._longest = {name: length + 4 for name, length in zip(texts, lengths, strict=True)}
        fixed = sum(_WIDTHS.get(kind, 4) for _, kind in frame.dtypes)
        self.width = fixed + sum(self._longest.values()) + 0.5  # in bytes, with the bits for null

    def fetch(self, room: DriverRoom) -> pa.Table | None:
        """All the rows of one read, in order, or None."""
        return self._cut_off(self._frame, self._parts, self._largest, room.at_once)

    def fetch_in_pieces(self, room: DriverRoom) -> pa.Table | None:
        """As `fetch`, in any order. A shuffle makes the partitions small, so more rows can come."""
        pieces = int(self.count * self.width // _PIECE_BYTES) + 1
        frame = self._frame.repartition(pieces, *self._frame.columns)
        size = min(room.in_pieces, pieces * room.at_once)
        table = self._cut_off(frame, pieces, self.count // pieces, size)
        # After a lost executor, a shuffle may have some pieces from another read.
        return table if table is not None and len(table) == self.count else None

    def _cut_off(self, frame: Any, parts: int, largest: int, size: float) -> pa.Table | None:
        """The room to spare is for more partitions, and for larger ones, in equal measure."""
        spare = size / max(parts * largest * self.width, 1)
        if spare < 1:
            return None
        parts = int(parts * math.sqrt(spare))
        most = f"IF(_part < {parts}, {int(size / self.width / parts)}L, 0)"
        long = {name: f"octet_length(`{name}`) > {n}" for name, n in self._longest.items()}
        kept = (f"IF({long.get(name, False)}, NULL, `{name}`) `{name}`" for name in frame.columns)
        cut = " OR ".join([f"_row = {most}", *long.values()])
        frame = frame.selectExpr("*", *_NUMBERED).where(f"_row <= {most}")
        with explain_failures():
            table = _to_arrow(frame.selectExpr(*kept, f"{cut} AS _cut"))
        return None if pc.any(table["_cut"]).as_py() else table.drop_columns("_cut")


def _to_arrow(frame: Any) -> pa.Table:
    from pyspark.sql.pandas.types import to_arrow_schema

    if hasattr(type(frame), "toArrow"):  # from Spark 4
        return frame.toArrow()
    if not is_connect(frame):
        batches = frame._collect_as_arrow()
        return pa.Table.from_batches(batches, None if batches else to_arrow_schema(frame.schema))
    if hasattr(type(frame), "_to_table"):  # on Databricks
        return frame._to_table()[0]
    client = frame.sparkSession.client
    return client.to_table(frame._plan.to_proto(client))[0]
