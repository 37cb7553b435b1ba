"""A feature table from any source, read with those of the fit's options that suit it."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.errors import InputError
from sparkfastals.io import read, rows, side
from sparkfastals.io.features.joining import IdColumn
from sparkfastals.io.features.table import FeatureTable, LocalTable
from sparkfastals.io.options import ReadOptions, Request
from sparkfastals.io.tally import ReadTally

# These say what a cell means, in any file. The others describe one file, and the entries' file
# may well differ from the features', so they count only where the table cannot speak for itself.
_OF_CELLS = ("missing", "decimal", "day_first")
_OF_A_FILE = ("encoding", "delimiter", "header", "sheet", "format")


def remembered(options: ReadOptions) -> dict[str, Any]:
    """What a model keeps for later tables, as JSON."""
    found = {name: getattr(options, name) for name in (*_OF_CELLS, "encoding")}
    found["missing"] = list(map(str, options.missing)) or None
    return {name: value for name, value in found.items() if value is not None}


def with_remembered(options: ReadOptions, kept: dict[str, Any]) -> ReadOptions:
    return replace(options, **kept | remembered(options))


def open_table(given: Any, column: IdColumn, options: ReadOptions, session: Any) -> FeatureTable:
    """With a session, a large DataFrame or Parquet table is left on Spark."""
    if session is not None:
        from sparkfastals.io.spark.features import open_frame

        if frame := open_frame(given, column, _of_cells(options), session):
            return frame
    return LocalTable(read_features(given, column, options))


def _of_cells(options: ReadOptions) -> Request:
    return Request(**{name: getattr(options, name) for name in (*_OF_CELLS, "skip_bad_rows")})


def read_features(given: Any, column: IdColumn, options: ReadOptions) -> pa.Table:
    """The ids, and then the features as `side.cleaned` leaves them."""
    if isinstance(given, np.ndarray) or hasattr(type(given), "tocoo"):
        raise InputError(
            f"The {column.role} features are a matrix, which has no ids. Give a table, such as "
            f"{{'{column.role}': ids, 'vector': list(dense_matrix)}}."
        )
    plain = _of_cells(options)

    def helpful(complaint: str) -> dict[str, Any]:
        named = {name: getattr(options, name) for name in _OF_A_FILE if f"--{name}" in complaint}
        return {name: value for name, value in named.items() if value is not None}

    try:
        table, tally = _read(given, column, plain)
        more = helpful(" ".join(tally.notes))
    except InputError as error:
        if not (read.is_path(given) and (more := helpful(f"{error} --delimiter"))):
            raise
    if more:
        table, tally = _read(given, column, replace(plain, **more))
    tally.close()
    return table


def _read(given: Any, column: IdColumn, options: Request) -> tuple[pa.Table, ReadTally]:
    table, tally = read.read_columns(given, options)
    if table.num_columns == 1 and read.is_path(given):
        raise InputError(
            f"{given} has only one column. Give the ids and their features; if the values are "
            "split wrongly, set --delimiter."
        )
    at, others = column.find(table.column_names, functools.partial(_matches, table))
    return side.cleaned(table.select([at, *others]), column.role, options, tally), tally


def _matches(table: pa.Table, at: int, known: pa.Array) -> int:
    try:
        own = rows.to_ids(table.column(at).combine_chunks(), "user", ReadTally()).drop_null()
    except InputError:  # of a type that holds no ids
        return 0
    return int((ids.lookup(ids.as_ids(own), known) >= 0).sum())
