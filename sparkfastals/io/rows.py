"""From columns of any type to clean entries, with a count of what was left out."""

import contextlib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import ids
from sparkfastals.core.entries import screen
from sparkfastals.core.roles import IDS, RATING, ROLES, Role
from sparkfastals.errors import InputError
from sparkfastals.io import cells, times
from sparkfastals.io.options import Request
from sparkfastals.io.tally import NOT_UTF8, Fault, ReadPart, ReadTally, show


def float_ids_note(at: int) -> str:
    return f"The {IDS[at]} ids are written as floats, like 7.0, and were read as integers."


def clean(given: dict[str, pa.Array], options: Request, decimal: str | None = None) -> ReadPart:
    """Convert each role's column. One of type binary holds cells of a text file."""
    tally, count, found = ReadTally(), len(given["user"]), {}
    for name, role in ROLES.items():
        if name in given:
            found[name] = _PARSERS[role.parser](given[name], role, options, decimal, tally)
        elif role == RATING and options.events:
            found[name] = cells.wrap(np.ones(count, np.float32))
    carried = {key: column for key, column in given.items() if key not in ROLES}
    table, tally.unrated, bad, first = screen(pa.table(found | carried))
    from_text = [given[name].type == pa.binary() for name in IDS]
    part = ReadPart(with_integer_ids(table, from_text), tally, lines=count)
    if first:
        row, name = first
        raw = {role: column[row].as_py() for role, column in given.items() if role in ROLES}
        part.reject([Fault(row, _problem(raw, ROLES[name]))], bad)
    return part


def _parse_numbers(
    column: pa.Array, role: Role, options: Request, decimal: str | None, tally: ReadTally
) -> pa.Array:
    note_marks(column, options.decimal or decimal, tally)
    return to_ratings(column, options, decimal, role)


def _parse_times(
    column: pa.Array, role: Role, options: Request, decimal: str | None, tally: ReadTally
) -> pa.Array:
    if (found := times.parse(column, options.day_first, tally.clues)) is None:
        raise wrong_type(role.name, column.type)
    return found


_PARSERS = {
    "id": lambda column, role, options, decimal, tally: to_ids(column, role.name, tally),
    "number": _parse_numbers,
    "time": _parse_times,
}


def with_integer_ids(table: pa.Table, from_text: Sequence[bool] = (True, True)) -> pa.Table:
    """Make integers of an id column of a text file, if it holds nothing else."""
    for at, role in enumerate(IDS):
        if from_text[at] and table.field(at).type == pa.string():
            column = table.column(at)
            text = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            table = table.set_column(at, role, cells.integers_or_text(text))
    return table


def _problem(row: dict[str, Any], role: Role) -> str:
    name, value = role.name, row[role.name]
    if role == RATING:
        return rating_problem(value)
    if name not in IDS:
        if value is None or show(value) == "''":
            return f"the {name} is missing"
        if role.parser == "time":
            return f"the time {show(value)} cannot be read (a form such as 2024-01-31 10:15 can)"
        bound = f", {role.least:g} or more" * (role.least > -math.inf)
        return _doubt(value, name) or f"the {name} {show(value)} is not a finite number{bound}"
    if isinstance(value, numbers.Number) and value == value:
        return ids.not_whole(f"{name} id", value)
    others = (f"{other} {show(row[other])}" for other in row if other != name)
    return f"the {name} id is missing ({', '.join(others)})"


def _text(value: Any) -> str:
    return (cells.decode(value) if isinstance(value, bytes) else str(value)).strip()


def _doubt(value: Any, what: str) -> str:
    return cells.is_either(_text(value)) * (
        f"the {what} {show(value)} may have a decimal mark or a thousands separator (say which "
        "mark is decimal with --decimal)"
    )


def rating_problem(value: Any, what: str = "rating") -> str:
    if doubt := _doubt(value, what):
        return doubt
    if cells.is_number(_text(value)):
        return f"the {what} {show(value)} is not a finite number"
    other = "; if the ratings are in another column, --rating-col" * (what == "rating")
    return f"the {what} {show(value)} is not a number (if it stands for none, use --missing{other})"


def to_text(column: pa.Array, tally: ReadTally) -> pa.Array:
    """The cells of a text file, decoded."""
    text, legacy = cells.to_text(column)
    tally.note(NOT_UTF8 * legacy)
    return text


def to_ids(column: pa.Array, role: str, tally: ReadTally) -> pa.Array:
    """Integers or strings, with null where there is no usable id."""
    if column.type == pa.binary():
        if (whole := cells.to_integers(column)) is not None:
            return whole
        if cells.is_plain(column):
            return column.view(pa.string())
        text = cells.trim(to_text(column, tally))
        return cells.unprotect(pc.if_else(pc.equal(text, ""), None, text))
    if (found := ids.canonical(column)) is None:
        raise wrong_type(role, column.type)
    if ids.is_text(found.type) and cells.has_empty(found) and cells.count(pc.equal(found, "")):
        tally.note(
            f"Some {role} ids are empty text, and count as one {role}. Null would mean none."
        )
    return found


def wrong_type(role: str, kind: Any) -> InputError:
    kinds = {"id": "an integer or a string", "number": "a number", "time": "a timestamp"}
    wanted = kinds[ROLES[role].parser]
    return InputError(
        f"The {role} column has type {kind}. Cast it to {wanted}, or choose another column with "
        f"--{role}-col ({role}_col=)."
    )


def to_ratings(
    column: pa.Array, options: Request, decimal: str | None = None, role: Role = RATING
) -> pa.Array:
    """Floats, with null or NaN where there is no rating and infinity where it is unreadable."""
    kind, missing = column.type, options.missing if role.may_be_blank else ()
    if pa.types.is_dictionary(kind):
        return to_ratings(column.dictionary_decode(), options, decimal, role)
    if kind == pa.binary() or ids.is_text(kind):
        column = cells.to_numbers(column.cast(pa.binary()), options.decimal or decimal, missing)
    elif pa.types.is_decimal(kind):  # a direct cast is not correctly rounded
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_integer(kind) or kind in (pa.bool_(), pa.null(), pa.float16()):
        column = column.cast(pa.float64(), safe=False)
    elif not pa.types.is_floating(kind):
        raise wrong_type(role.name, kind)
    for number in missing_numbers(missing):
        column = pc.if_else(pc.equal(column, pa.scalar(number, column.type)), None, column)
    return column


def note_marks(column: pa.Array, decimal: str | None, tally: ReadTally) -> None:
    """Where nothing has decided the decimal mark, keep what these numbers show of it."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary
    if decimal is None and (column.type == pa.binary() or ids.is_text(column.type)):
        tally.marks |= cells.marks(column.cast(pa.binary()))


def missing_numbers(missing: Sequence[str | float]) -> list[float]:
    found = []
    for value in missing:
        with contextlib.suppress(ValueError):
            found.append(float(value))
    return found


def common_type(kinds: Iterable[pa.DataType]) -> pa.DataType:
    """The type that holds every value of these without loss."""
    distinct = set(kinds)
    if len(distinct) == 1:
        return distinct.pop()
    if all(map(pa.types.is_floating, distinct)):
        return pa.float64()
    if all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in distinct):
        return pa.int64()
    return pa.large_string() if pa.large_string() in distinct else pa.string()


def join(parts: Iterable[ReadPart], options: Request) -> tuple[pa.Table, ReadTally]:
    """One table over the parts' own buffers, and their tallies summed."""
    tally, tables = ReadTally(), []
    for part in parts:
        tally.add(part.tally)
        if len(part.table):
            tables.append(part.table)
    if not tables:
        empty = pa.schema((n, pa.int64() if n in IDS else pa.float64()) for n in options.roles)
        return empty.empty_table(), tally
    names = tables[0].column_names
    check_same_columns(table.schema for table in tables)
    kinds = pa.schema((n, common_type(t.schema.field(n).type for t in tables)) for n in names)
    table = pa.concat_tables(
        t if t.schema == kinds else t.select(names).cast(kinds) for t in tables
    )
    return times.settled(table, tally.clues), tally


def check_same_columns(schemas: Iterable[pa.Schema]) -> None:
    """Only the columns that are carried along can differ."""
    if len({frozenset(schema.names) for schema in schemas}) > 1:
        raise InputError("The files have different columns. Give each the same, or split each.")
