"""A wide table read whole, to be written back with its gaps filled."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core.locations import locate
from sparkfastals.errors import InputError
from sparkfastals.io import cells, files, formats, read, rows, streams, write
from sparkfastals.io.options import ReadOptions, Request
from sparkfastals.io.rows import Part, Tally
from sparkfastals.io.tables import matrices, melt, typed_columns

MAX_CELLS = 2_000_000_000
_CELLS_A_STEP = 1 << 22


@dataclass(frozen=True)
class WideTable:
    values: np.ndarray  # (rows, value columns), float64, NaN where missing
    row_labels: pa.Array  # as read, so they may repeat or be null; from 0 if the table has none
    column_labels: pa.Array  # of the value columns; from 0 if the table has no header
    description: str
    plan: melt.Plan
    kept: dict[int, pa.Array]  # the row labels and the skipped columns, by position


def read_wide(data: Any, given: ReadOptions) -> WideTable:
    """Read one text, Parquet or .npy file, or a pandas or Arrow table. `wide` need not be set."""
    options = Request.of(replace(given, wide=True))
    if not read.is_path(data):
        name, source = read.as_columns(data, options)
        return _gather(name, *_from_columns(source, options), options)
    place, found = read.local_files(data, options)
    if len(found) > 1:
        raise InputError(f"{place} stands for {len(found)} files. Name one table.")
    name = str(found[0])
    with files.opened(found[0]) as stream:
        with formats.naming(name):
            plan, pieces = _from_stream(stream, name, options)
        return _gather(name, plan, _named(pieces, name), options)


# Some rows: their values, all their columns, and an account of what was wrong with them
_Piece = tuple[np.ndarray, list[pa.Array], Part]


def _named(pieces: Iterator[_Piece], name: str) -> Iterator[_Piece]:
    with formats.naming(name):
        yield from pieces


def _from_stream(
    stream: streams.Stream, name: str, options: Request
) -> tuple[melt.Plan, Iterator[_Piece]]:
    stream, kind = formats.open_content(stream, name, options)
    if kind == "parquet":
        return _from_columns(typed_columns.from_parquet(stream.seekable_file(), {}), options)
    if kind == "npy":
        matrices.check_matrix(array := matrices.load_npy(stream), options)
        _check_size(*array.shape)
        array = matrices.to_floats(array, options)
        plan = melt.Plan(None, None, tuple(range(array.shape[1] if array.size else 0)))
        given = [cells.wrap(array[:, at]) for at in plan.values]
        if given:
            return plan, iter([_piece(plan, given, options)])
    reader = None if kind else formats.text_format(streams.head_lines(stream), options)
    if not isinstance(reader, melt.WideText):
        raise InputError(
            "it holds no wide table. Give a CSV, Parquet or .npy file with rows in it."
        )
    return reader.plan, _from_text(reader, stream, options)


def _from_text(reader: melt.WideText, stream: streams.Stream, options: Request) -> Iterator[_Piece]:
    streams.skip_lines(stream, reader.skip)
    above = reader.skip
    for chunk in streams.chunks(stream, reader.delimiter, reader.width):
        grid = reader.grid(chunk, range(reader.dialect.width))
        if (label := reader.plan.label) is not None:  # drop the empty rows that spreadsheets leave
            nameless = pc.equal(pc.binary_length(grid.columns[label]), 0)
            if cells.count(nameless):
                grid.keep(
                    pc.greater(pc.binary_length(pc.binary_join_element_wise(*grid.columns, b"")), 0)
                )
        values, given, part = _piece(reader.plan, grid.columns, options)
        part = grid.settle(part)
        if part.fault:
            part.fault = rows.Fault(part.fault.row + above, part.fault.problem)
        part.lines, above = part.lines + above, 0
        part.tally.notes.append(reader.dialect.note)
        yield values, given, part


def _from_columns(
    source: typed_columns.Columns, options: Request
) -> tuple[melt.Plan, Iterator[_Piece]]:
    plan = melt.plan_typed(source.names, source.is_text, options, source.index)
    return plan, (
        _piece(plan, batch, options) for batch in source.batches(range(len(source.names)))
    )


def _piece(plan: melt.Plan, given: list[pa.Array], options: Request) -> _Piece:
    values, part = plan.matrix([given[at] for at in plan.values], options)
    return values, given, part


def _gather(name: str, plan: melt.Plan, pieces: Iterator[_Piece], options: Request) -> WideTable:
    blocks: list[np.ndarray] = []
    others: dict[int, list[pa.Array]] = {}

    def parts() -> Iterator[Part]:
        for values, given, part in pieces:
            blocks.append(values)
            _check_size(sum(map(len, blocks)), values.shape[1])
            for at in set(range(len(given))) - set(plan.values):
                others.setdefault(at, []).append(given[at])
            yield part

    tally = plan.tally()
    for part in rows.checked(parts(), name, options):
        tally.add(part.tally)
    if not sum(map(len, blocks)):
        raise InputError(f"There are no rows in {name}. Check that it is the right table.")
    values = np.empty((sum(map(len, blocks)), len(plan.values)))
    np.concatenate(blocks, out=values)
    kept = {at: _kept(pa.concat_arrays(arrays), tally) for at, arrays in others.items()}
    labels = cells.wrap(np.arange(len(values))) if plan.label is None else kept[plan.label]
    tally.warn()
    return WideTable(values, labels, plan.items, tally.describe(name), plan, kept)


def _kept(column: pa.Array, tally: Tally) -> pa.Array:
    return rows.to_ids(column, "user", tally) if column.type == pa.binary() else column


def _check_size(height: int, width: int) -> None:
    if height * width > MAX_CELLS:
        raise InputError(
            f"A table to be filled may have {MAX_CELLS:,} cells, and this one has more. Fit a "
            "model with --wide, and predict the cells that you need."
        )


def write_wide(table: WideTable, filled: np.ndarray, path: write.PathLike) -> None:
    """Write the table with `filled` for its values, and all its other columns where they were.

    The format goes by the extension, as for `write_table`; .npy takes the values alone.
    """
    if filled.shape != table.values.shape:
        raise ValueError(f"filled has shape {filled.shape}, and the table {table.values.shape}")
    if str(path).lower().endswith(".npy"):
        with write.replacing(locate(path)) as file:
            np.save(file, filled)
        return
    width, given = len(table.kept) + filled.shape[1], table.plan.names
    names = cells.unprotect(pa.array(given or map(str, range(width)), pa.string())).to_pylist()
    step = max(1024, _CELLS_A_STEP // width)

    def pieces() -> Iterator[pa.Table]:
        for start in range(0, len(filled), step):
            found = {at: column[start : start + step] for at, column in table.kept.items()}
            block = np.ascontiguousarray(filled[start : start + step].T)
            found.update(zip(table.plan.values, map(cells.wrap, block), strict=True))
            yield pa.Table.from_arrays([found[at] for at in range(width)], names)

    write.write_table(pieces(), path, header=given is not None)
