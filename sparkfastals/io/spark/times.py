"""A Spark DataFrame's column of times, to seconds since 1970.

Typed times and Unix times take an expression. Any other form goes through `io/times.py` on the
executors, after one job that gathers the clues to how it is written.
"""

import functools
import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from sparkfastals.core.times import DAY
from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.io import rows, times
from sparkfastals.io.options import Request
from sparkfastals.io.tally import ReadTally

Batches = Iterable[pa.RecordBatch]


def expression(column: str, kind: str) -> str:
    """Seconds for a typed time. Numbers and text are left for `finished`."""
    if kind == "timestamp":
        return f"unix_micros({column}) / 1e6D"
    if kind == "timestamp_ntz":  # whatever the session's zone is
        return f"timestampdiff(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', {column}) / 1e6D"
    if kind == "date":
        return f"unix_date({column}) * {DAY}D"
    if kind.startswith(("string", "varchar", "char", "binary")):
        return f"CAST({column} AS string)"
    if kind.endswith(("int", "float", "double")) or kind.startswith("decimal"):
        return f"CAST({column} AS double)"
    raise rows.wrong_type("time", kind)


def finished(frame: Any, kind: str, options: Request, tally: ReadTally) -> Any:
    """The frame, whose `time` came from a column of this type, with that in seconds."""
    from pyspark.sql import functions, types

    if kind.startswith(("timestamp", "date")):
        return frame
    with explain_failures():
        low, high = times.STAMPS
        odd = f"(abs(`time`) < {times.SMALL}D AND `time` != 0) OR `time` BETWEEN {low}D AND {high}D"
        if dict(frame.dtypes)["time"] == "double" and frame.where(odd).isEmpty():
            cases = (f"WHEN abs(`time`) >= {s}D THEN `time` / {p}D" for s, p in times.EPOCH_UNITS)
            return frame.withColumn(
                "time", functions.expr(f"CASE {' '.join(cases)} ELSE `time` END")
            )
        survey = functools.partial(_survey, options.day_first)
        for row in frame.select("time").mapInArrow(survey, "clues binary").collect():
            tally.clues.add(pickle.loads(row.clues))
    schema = types.StructType(
        [
            types.StructField("time", types.DoubleType()) if f.name == "time" else f
            for f in frame.schema
        ]
    )
    return frame.mapInArrow(functools.partial(_read, options.day_first, tally.clues), schema)


def _survey(day_first: bool | None, batches: Batches) -> Iterator[pa.RecordBatch]:
    clues = times.Clues()
    for batch in batches:
        times.parse(batch["time"], day_first, clues)
    yield pa.record_batch([pa.array([pickle.dumps(clues)])], names=["clues"])


def _read(day_first: bool | None, clues: times.Clues, batches: Batches) -> Batches:
    for table in (pa.Table.from_batches([batch]) for batch in batches):
        parsed = times.parse(table["time"].chunk(0), day_first, times.Clues())
        table = table.set_column(table.column_names.index("time"), "time", parsed)
        yield from times.settled(table, clues).to_batches()
