"""The way in for every input: files, tables and matrices, in process or on Spark."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.entries import Entries, Naming, SparkEntries
from sparkfastals.core.locations import Location
from sparkfastals.errors import InputError
from sparkfastals.io import files, formats, rows, side
from sparkfastals.io.options import ReadOptions, Request
from sparkfastals.io.spark.frames import is_spark_frame, read_frame
from sparkfastals.io.tables import matrices, typed_columns
from sparkfastals.io.tally import ReadPart, ReadTally, checked, describe_files

__all__ = ["is_spark_frame", "read_columns", "read_local", "read_spark"]


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike | Location)


def read_local(
    data: Any, options: ReadOptions, *, ratings: bool = True, events: bool = False, whole: str = ""
) -> Entries:
    """Read a path, URI or glob, a pandas or Arrow table, or a dense or sparse matrix.

    With `ratings=False` only the pairs are read, every row of them, in the input's order. With
    `events=True` the value column is optional, and without one each row has a rating of 1. For
    `whole`, see `Request`.
    """
    options = Request.of(options, ratings, events, whole)
    shape = None
    if is_path(data):
        place, found = local_files(data, options)
        name = describe_files(str(place), len(found))
        parts = _files(place, found, options, functools.partial(formats.read, threads=True))
        parts = _narrowed(parts) if options.ratings else parts
    elif isinstance(data, np.ndarray) or hasattr(data, "tocoo"):
        dense = isinstance(data, np.ndarray)
        name, shape = "the matrix", None if dense and data.dtype.names else data.shape
        parts = (matrices.read_array if dense else matrices.read_sparse)(data, options)
        parts = checked(parts, name, options)
    else:
        name, source = as_columns(data)
        parts = checked(typed_columns.read(source, options), name, options)
    table, tally = rows.join(parts, options)
    tally.close()
    return Entries(table, tally.describe(name), shape, tally.naming or Naming())


def local_files(path: Any, options: Request) -> tuple[Location, list[Location]]:
    if options.format == "table":
        raise InputError(
            f"A table such as {path} is read only on Spark. Pass --master or --remote."
        )
    place, found = files.expand(path)
    if files.is_delta(place):
        raise InputError(
            f"{place} is a Delta table, whose files may hold deleted rows. Read it on Spark "
            "(--master or --remote), or export it to Parquet."
        )
    if not found:
        raise files.not_found(place)
    return place, found


def _files(
    place: Location,
    found: list[Location],
    options: Request,
    reader: Callable[..., Iterator[ReadPart]],
) -> Iterator[ReadPart]:
    for file in found:
        with files.opened(file) as stream:
            parts = reader(stream, str(file), options, files.partition_of(file.path, place.path))
            yield from checked(parts, str(file), options, alone=len(found) == 1)


def _narrowed(parts: Iterable[ReadPart]) -> Iterator[ReadPart]:
    """Hold a text file's ids in four bytes where they fit; an engine widens the distinct ones."""
    for part in parts:
        if part.unit == "line" and len(part.table):
            for at in (at for at in (0, 1) if part.table.field(at).type == pa.int64()):
                try:
                    narrow = part.table.column(at).cast(pa.int32())
                except pa.ArrowInvalid:
                    continue
                part.table = part.table.set_column(at, part.table.column_names[at], narrow)
        yield part


def as_columns(data: Any) -> tuple[str, typed_columns.Columns]:
    """An in-memory table's columns, and what to call it."""
    package = {kind.__module__.split(".")[0] for kind in type(data).__mro__}
    if "pyspark" in package:
        raise InputError(
            "Spark data is never collected. Pass a pyspark.sql DataFrame to a function that runs "
            "on Spark or, if it is small, pass its toPandas()."
        )
    if "pandas" in package and hasattr(data, "iloc"):
        frame = data if data.ndim == 2 else data.to_frame()
        return "the DataFrame", typed_columns.from_pandas(frame)
    if isinstance(data, pa.RecordBatch):
        data = pa.Table.from_batches([data])
    if isinstance(data, pa.Table | dict) or hasattr(data, "__arrow_c_stream__"):
        try:
            table = data if isinstance(data, pa.Table) else pa.table(data)
            return "the table", typed_columns.from_arrow(table)
        except (pa.ArrowException, TypeError, OverflowError) as error:
            raise InputError(
                f"Cannot make a table of this ({error}). Give each column one type."
            ) from None
    raise InputError(
        f"Cannot read entries from a {type(data).__name__}. Pass a path, a Spark or pandas "
        "DataFrame, an Arrow table, a 2-D NumPy array with NaN for what is missing, or a "
        "scipy.sparse matrix."
    )


def read_spark(
    data: Any,
    options: ReadOptions,
    session: Any = None,
    *,
    ratings: bool = True,
    events: bool = False,
    whole: str = "",
) -> SparkEntries:
    """Read a Spark DataFrame or, with a session, a path, a glob or a table in its catalog.

    A DataFrame is only selected from: no job runs, unless its ids are decimals of over 18
    digits or its times are not typed. Text files are surveyed in one job, which checks and counts
    their rows and finds the types of the ids.
    """
    options = Request.of(options, ratings, events, whole)
    if is_spark_frame(data):
        return read_frame(data, "the DataFrame", options)
    if session is None or not is_path(data):
        raise InputError(
            f"Cannot read a {type(data).__name__} on Spark. Pass a Spark DataFrame, or a path or a "
            "table's name together with a session."
        )
    from sparkfastals.io.spark.sources import read_path

    return read_path(session, data, options)


def read_columns(data: Any, options: ReadOptions) -> tuple[pa.Table, ReadTally]:
    """All the columns of a table such as one of features. A Spark DataFrame is collected."""
    options = Request.of(options, ratings=False)
    if not is_path(data):
        name, source = as_columns(side.collected(data) if is_spark_frame(data) else data)
        return side.join(checked(side.from_columns(source), name, options), name)
    place, found = local_files(data, options)
    return side.join(_files(place, found, options, side.from_file), str(place))
