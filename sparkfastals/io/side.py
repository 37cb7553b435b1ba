"""Tables beside the entries, such as features: an id, and then any columns of numbers or text."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import ids
from sparkfastals.errors import InputError
from sparkfastals.io import cells, columns, formats, rows, streams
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


def from_columns(source: typed_columns.Columns) -> Iterator[ReadPart]:
    """A pandas index comes first."""
    order = sorted(range(len(source.names)), key=lambda at: at not in source.index)
    for batch in source.batches(order) if order else ():
        table = pa.Table.from_arrays(batch, [source.names[at] for at in order])
        yield ReadPart(table, lines=len(table))


def from_file(
    stream: streams.Stream, name: str, options: Request, partition: dict[str, str | None]
) -> Iterator[ReadPart]:
    with formats.naming(name):
        content = formats.open_content(stream, name, options)
        stream, kind, options = content.stream, content.kind, content.options
        if kind == "parquet":
            yield from from_columns(typed_columns.from_parquet(stream.seekable_file(), partition))
        elif kind:
            load = matrices.load_npy if kind == "npy" else matrices.load_npz
            yield from from_columns(matrices.named_columns(load(stream.seekable_file())))
        elif filled := [line.strip() for line in streams.head_lines(stream) if line.strip()]:
            kind = options.format or formats.detect(filled, name)
            if kind not in ("csv", "jsonl"):
                raise InputError("it holds entries. Give a table with a row for each id.")
            parts = _from_text(stream, options) if kind == "csv" else [_from_json(stream)]
            yield from content.placed(parts)


def _from_text(stream: streams.Stream, options: Request) -> Iterator[ReadPart]:
    dialect = sniff(streams.head_lines(stream), options, 2, side=True)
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


def join(parts: Iterable[ReadPart], name: str) -> tuple[pa.Table, ReadTally]:
    """The columns as they were read."""
    tally, tables = ReadTally(), []
    for part in parts:
        tally.add(part.tally)
        tables += [part.table] * bool(len(part.table))
    if not tables:
        raise InputError(f"There are no rows in {name}. Check that it is the right table.")
    names = tables[0].column_names
    for other in (table.column_names for table in tables if table.column_names != names):
        raise InputError(
            f"The files in {name} have different columns: {columns.listing(names)}, and "
            f"{columns.listing(other)}. Give each the same header."
        )
    found = [_whole([table.column(at) for table in tables]) for at in range(len(names))]
    return pa.Table.from_arrays(found, distinct(names)), tally


def distinct(names: Sequence[str]) -> list[str]:
    """A name that repeats gets a number."""
    seen: Counter[str] = Counter()
    found = []
    for name in names:
        seen[name] += 1
        found.append(f"{name} ({seen[name]})" if name and seen[name] > 1 else name)
    return found


def to_ids(column: pa.Array, role: str, tally: ReadTally) -> pa.Array:
    found = rows.to_ids(column, role, tally)
    if column.type == pa.binary() and found.type == pa.string():
        if cells.are_whole_floats(found[:100].drop_null().to_pylist()):
            found = cells.drop_point(found)
        found = cells.integers_or_text(found)
    return found


def cleaned(table: pa.Table, role: str, options: Request, tally: ReadTally) -> pa.Table:
    """The first column as ids, and each other as numbers, text or lists of numbers.

    A gap is null.
    """
    names, given = table.column_names, [column.combine_chunks() for column in table.columns]
    found = [(names[0], own := to_ids(given[0], role, tally))]
    for name, column in zip(names[1:], given[1:], strict=True):
        values = _values(column, name, options, tally)
        if name or values.null_count < len(values):  # and not a delimiter that ends each line
            found.append((name, values))
    tally.notes = [note.replace("Some ids", "Some values") for note in tally.notes]
    table = pa.Table.from_arrays([column for _, column in found], [name for name, _ in found])
    if own.null_count:
        row = pc.index(own.is_null(), True).as_py() + 1
        problem = f"Row {row} of the {role} features has no id in the column {names[0]!r}"
        if not options.skip_bad_rows or own.null_count == len(own):
            raise InputError(f"{problem}. {NO_ID}")
        tally.bad, tally.first_bad = tally.bad + own.null_count, tally.first_bad or problem
        table = table.filter(own.is_valid())
    return table.set_column(0, names[0], ids.as_ids(table.column(0)))


def _whole(pieces: Sequence[pa.ChunkedArray]) -> pa.Array:
    kind = rows.common_type(piece.type for piece in pieces)
    return pa.concat_arrays([chunk.cast(kind) for piece in pieces for chunk in piece.chunks])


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
