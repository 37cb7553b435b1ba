"""A wide table read whole, with every cell as it was, to be written back with its gaps filled."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.memory import refuse_beyond_memory
from sparkfastals.errors import InputError
from sparkfastals.io import cells, formats, read, rows, streams
from sparkfastals.io.options import ReadOptions, Request
from sparkfastals.io.tables import matrices, melt, typed_columns, workbooks
from sparkfastals.io.tally import NOTHING, ReadPart, counted
from sparkfastals.io.text.dialect import Dialect

MAX_CELLS = 2_000_000_000


@dataclass(frozen=True)
class WideLayout:
    """All that is known of a table before its rows are read."""

    plan: melt.WidePlan
    options: Request
    dialect: Dialect | None = None  # of text, or of a sheet
    sheet: workbooks.Sheet | None = None
    source: typed_columns.Columns | None = None


@dataclass(frozen=True)
class WidePiece:
    """Some rows, with all their columns. Those of a text file are strings."""

    columns: list[pa.Array]
    values: np.ndarray
    users: pa.Array | None
    lines: np.ndarray  # of each row, from 0


@dataclass(frozen=True)
class WideTable:
    values: np.ndarray  # (rows, value columns), float64, NaN where missing
    description: str
    layout: WideLayout
    pieces: list[WidePiece]  # whose `values` are views of the table's


def read_wide(data: Any, given: ReadOptions) -> WideTable:
    """Read one text, .xlsx, Parquet or .npy file, or a table in memory. `wide` need not be set."""
    reader = _WholeReader(options := Request.of(replace(given, wide=True), whole="table"))
    name, parts = read.parts_of(data, options, reader.from_columns, reader.from_file)
    tally, pieces = rows.gather(parts)[1], reader.pieces
    if not pieces:
        tally.close()
        raise InputError(f"There are no rows in {name}. Check that it is the right table.")
    ends = np.cumsum([len(piece.values) for piece in pieces])
    values = np.empty((ends[-1], len(reader.layout.plan.values)))
    np.concatenate([piece.values for piece in pieces], out=values)
    pieces = [replace(p, values=v) for p, v in zip(pieces, np.split(values, ends), strict=False)]
    tally.note(_repeats(reader.layout.plan.items.to_pylist(), "columns"))
    if users := [u for piece in pieces if piece.users is not None for u in piece.users.to_pylist()]:
        tally.note(_repeats([user for user in users if user is not None], "rows"))
        if count := users.count(None):
            tally.note(f"Filled {counted(count, 'row')} with no label. Check that they are data.")
    tally.close()
    return WideTable(values, tally.describe(name), reader.layout, pieces)


class _WholeReader:
    """Keeps the good rows as pieces, and gives the account of all rows as parts."""

    def __init__(self, options: Request) -> None:
        self.options, self.pieces = options, list[WidePiece]()

    def from_columns(self, source: typed_columns.Columns, options: Request) -> Iterator[ReadPart]:
        plan = melt.plan_typed(source.names, source.is_text, options, source.index)
        self.layout = WideLayout(plan, options, source=source)
        yield ReadPart(NOTHING, plan.tally())
        for batch in source.batches(range(len(source.names)), raw=True):
            yield self._add(list(map(typed_columns.typed, batch)), batch)

    def from_file(self, content: formats.Content) -> Iterator[ReadPart]:
        stream, options = content.stream, self.options
        if content.kind == "npy":
            matrices.check_matrix(array := matrices.load_npy(stream), options)
            _check_size(*array.shape)
            plan = melt.WidePlan(None, None, tuple(range(array.shape[1])))
            self.layout = WideLayout(plan, options)
            if given := list(map(cells.wrap, matrices.to_floats(array, options).T)):
                yield from (ReadPart(NOTHING, plan.tally()), self._add(given, given))
            return
        reader = None if content.kind else content.reader()
        if not isinstance(reader, melt.WideText):
            raise InputError(
                "it holds no wide table. Give a CSV, .xlsx, Parquet or .npy file with rows in it."
            )
        self.layout = WideLayout(reader.plan, options, reader.dialect, content.sheet)
        streams.skip_lines(stream, done := reader.skip)
        yield ReadPart(NOTHING, reader.tally, lines=done)
        for chunk in streams.chunks(stream, reader.delimiter, reader.width):
            grid = reader.grid(chunk, range(reader.width))
            lines = np.arange(grid.lines) if grid.line_of_row is None else grid.line_of_row
            text = [rows.to_text(column, grid.passed) for column in grid.columns]
            part = grid.account(self._add(grid.columns, text, done + lines[: len(text[0])]))
            yield reader.hinted(part) if done == reader.skip else part
            done += grid.lines

    def _add(self, given: list[pa.Array], kept: list[pa.Array], lines: Any = None) -> ReadPart:
        """`given` are the columns to read, and `kept` the same ones to write back."""
        plan, users = self.layout.plan, None
        given = [given[at] for at in plan.positions]
        values, good, part = plan.matrix(given, self.options)
        lines = np.arange(len(values)) if lines is None else lines
        if not good.all():
            given, kept = ([c.filter(pa.array(good)) for c in columns] for columns in (given, kept))
            values, lines = values[good], lines[good]
        if plan.label is not None and not pa.types.is_floating(given[-1].type):
            with contextlib.suppress(InputError):  # labels of any type are passed through
                users = plan.users(given, part.tally).cast(pa.large_string())
        self.pieces += [WidePiece(kept, values, users, lines)] * bool(len(values))
        _check_size(sum(len(piece.values) for piece in self.pieces), len(plan.values))
        return part


def _repeats(labels: Sequence[Any], what: str) -> str:
    for label, count in Counter(labels).most_common(1):
        if count > 1:
            return f"{count:,} {what} have the label {label!r}. Each is filled on its own."
    return ""


def _check_size(height: int, width: int) -> None:
    remedy = "Fit a model with --wide, and predict the cells that you need."
    if height * width > MAX_CELLS:
        raise InputError(
            f"A table to be filled may have {MAX_CELLS:,} cells, and this one has more. {remedy}"
        )
    refuse_beyond_memory(16 * height * width, f"A table of {height:,} × {width:,}", remedy)
