"""Tables beside the entries, such as features: an id, and then any columns of numbers or text."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import ids
from sparkfastals.errors import InputError
from sparkfastals.io import cells, columns, formats, identifiers, rows, streams
from sparkfastals.io.options import Request
from sparkfastals.io.tables import matrices, typed_columns
from sparkfastals.io.tally import NOTHING, Fault, ReadPart, ReadTally, show
from sparkfastals.io.text import delimited
from sparkfastals.io.text.dialect import sniff

NO_ID = (
    "Ids are whole numbers or text. Correct it, or pass --skip-bad-rows (skip_bad_rows=True) to go "
    "on without such rows."
)


def with_arrays(frame: Any) -> Any:
    """A Spark DataFrame with each of its ML vectors as an array."""
    for field in frame.schema.fields:
        if field.dataType.simpleString() == "vector":
            from pyspark.ml.functions import vector_to_array

            quoted = field.name.replace("`", "``")
            frame = frame.withColumn(field.name, vector_to_array(frame[f"`{quoted}`"], "float32"))
    return frame


def collected(frame: Any) -> pa.Table:
    frame = with_arrays(frame)
    if hasattr(frame, "toArrow"):
        return frame.toArrow()
    found = frame.collect()
    arrays = [pa.array([row[at] for row in found]) for at in range(len(frame.columns))]
    return pa.Table.from_arrays(arrays, frame.columns)


def from_columns(source: typed_columns.Columns, _: Request) -> Iterator[ReadPart]:
    """A pandas index comes first."""
    order = sorted(range(len(source.names)), key=lambda at: at not in source.index)
    for batch in source.batches(order) if order else ():
        table = pa.Table.from_arrays(batch, [source.names[at] for at in order])
        yield ReadPart(table, lines=len(table))


def from_file(content: formats.Content) -> Iterator[ReadPart]:
    stream, options = content.stream, content.options
    if content.kind:
        load = matrices.load_npy if content.kind == "npy" else matrices.load_npz
        yield from from_columns(matrices.named_columns(load(stream.seekable_file())), options)
    elif filled := [line.strip() for line in streams.head_lines(stream) if line.strip()]:
        if (kind := options.format or formats.detect(filled, content.name)) not in ("csv", "jsonl"):
            raise InputError("it holds entries. Give a table with a row for each id.")
        yield from _from_text(stream, options) if kind == "csv" else [_from_json(stream)]


def _from_text(stream: streams.Stream, options: Request) -> Iterator[ReadPart]:
    dialect = sniff(streams.head_lines(stream), options, 1 + (options.whole != "list"), side=True)
    names = dialect.names or [str(at + 1) for at in range(dialect.width)]
    streams.skip_lines(stream, dialect.skip)
    yield ReadPart(NOTHING, dialect.tally(), lines=dialect.skip)
    for chunk in streams.chunks(stream, dialect.delimiter, dialect.width):
        grid = delimited.parse(chunk, dialect, range(dialect.width))
        yield grid.account(ReadPart(pa.Table.from_arrays(grid.columns, list(names))))


def _from_json(stream: streams.Stream) -> ReadPart:
    part, records = ReadPart(NOTHING, unit="line"), []
    for number, line in enumerate(stream.read().splitlines()):
        try:
            records.append({**json.loads(cells.decode(line), parse_int=str, parse_float=str)})
        except (ValueError, TypeError):
            if line.strip():
                part.reject([Fault(number, f"{show(line)} is not a JSON object")])

    def cell(value: Any) -> str:
        if isinstance(value, list):
            return "|".join(map(cell, value))
        return value if isinstance(value, str) else "" if value is None else json.dumps(value)

    keys = dict.fromkeys(key for record in records for key in record)
    part.table = pa.table(
        {k: pa.array([cell(r.get(k)) for r in records], pa.binary()) for k in keys}
    )
    return part


def join(name: str, parts: Iterable[ReadPart]) -> tuple[pa.Table, ReadTally]:
    """The columns as they were read."""
    tables, tally = rows.gather(parts)
    if not tables:
        raise InputError(f"There are no rows in {name}. Check that it is the right table.")
    names = tables[0].column_names
    for other in (table.column_names for table in tables if table.column_names != names):
        raise InputError(
            f"The files in {name} have different columns: {columns.listing(names)}, and "
            f"{columns.listing(other)}. Give each the same header."
        )
    return rows.stacked(tables).rename_columns(columns.distinct(names)), tally


def with_ids(table: pa.Table, role: str, what: str, options: Request, tally: ReadTally) -> pa.Table:
    """With its first column as ids, and without the rows that have none."""
    names, given = table.column_names, table.column(0).combine_chunks()
    own = rows.to_ids(given, role, tally)
    table = table.set_column(0, role, own).rename_columns([role, *map(str, range(1, len(names)))])
    if own.null_count:
        row = pc.index(own.is_null(), True).as_py() + 1
        problem = f"Row {row} of {what} has no id in the column {names[0]!r}"
        if not options.skip_bad_rows or own.null_count == len(own):
            raise InputError(f"{problem}. {NO_ID}")
        tally.bad, tally.first_bad = tally.bad + own.null_count, tally.first_bad or problem
        table = table.filter(own.is_valid())
    table = identifiers.noted(table, role, tally, given.type == pa.binary())
    table = identifiers.ruling(role, tally, options).applied(table)
    return table.set_column(0, role, ids.as_ids(table.column(0))).rename_columns(names)


def cleaned(table: pa.Table, role: str, options: Request, tally: ReadTally) -> pa.Table:
    """The first column as ids, and each other as numbers, text or lists of numbers, or null."""
    table = with_ids(table, role, f"the {role} features", options, tally)
    found = [(table.column_names[0], table.column(0))]
    for name, column in zip(table.column_names[1:], table.columns[1:], strict=True):
        values = _values(column.combine_chunks(), name, options, tally)
        if name or values.null_count < len(values):  # and not a delimiter that ends each line
            found.append((name, values))
    tally.notes = [note.replace("Some ids", "Some values") for note in tally.notes]
    return pa.Table.from_arrays([column for _, column in found], [name for name, _ in found])


def _values(column: pa.Array, name: str, options: Request, tally: ReadTally) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_integer(kind) and not options.missing:
        return column
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return _without_nan(rows.to_ratings(column, options))
    if pa.types.is_nested(kind):
        return _lists(column)
    if kind != pa.binary():
        column = column.cast(pa.string()).cast(pa.binary())
    text = cells.unprotect(cells.trim(rows.to_text(column, tally)))
    text = pc.if_else(cells.are_blank(text, options.missing), None, text)
    text = cells.integers_or_text(text)
    if text.type == pa.int64() or cells.count(cells.matches(text, "0[0-9]+")):  # codes, as 02139
        return text
    mark = cells.decimal_mark(text.drop_null()[:1000].to_pylist())
    numbers = rows.to_ratings(text, replace(options, decimal=None) if mark else options, mark)
    words = text.filter(pc.is_inf(numbers))
    if 0 < 2 * len(words) < len(text) - text.null_count:
        tally.note(
            f"The column {name!r} is mostly numbers, and was read as text because of "
            f"{show(words[0].as_py())}. If that stands for none, use --missing."
        )
    return text if len(words) else _without_nan(numbers)


def _lists(column: pa.Array) -> pa.Array:
    """Those of fractions stay lists. Any others become text, with | between their elements."""
    if "list" in str(column.type).partition("<")[0]:
        element = column.type.value_type
        if pa.types.is_floating(element):
            return column.cast(pa.large_list(pa.float32()), safe=False)
        if pa.types.is_integer(element) or ids.is_text(element):
            lists = column.cast(pa.list_(pa.string()))
            if not lists.flatten().null_count:
                return pc.binary_join(lists, "|")
    return pa.array(map(_joined, column.to_pylist()), pa.string())


def _joined(cell: Any) -> str | None:
    if isinstance(cell, dict):
        cell = [f"{name}={value}" for name, value in cell.items() if value is not None]
    return None if cell is None else "|".join(str(one) for one in cell if one is not None)


def _without_nan(numbers: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_nan(numbers), None, numbers)
