"""From columns of any type to clean entries, with a count of what was left out."""

import contextlib
import functools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import ids
from sparkfastals.core.entries import screen
from sparkfastals.core.roles import IDS, RATING, ROLES, Role
from sparkfastals.errors import InputError
from sparkfastals.io import cells, identifiers, times
from sparkfastals.io.columns import listing
from sparkfastals.io.options import Request
from sparkfastals.io.tally import NOT_UTF8, Fault, ReadPart, ReadTally, show


def clean(
    given: dict[str, pa.Array], options: Request, decimal: str | None = None, written: bool = False
) -> ReadPart:
    """Convert each role's column. One of type binary holds cells that were `written` in a file."""
    tally, count, found = ReadTally(), len(given["user"]), {}
    for name, role in ROLES.items():
        if name in given:
            found[name] = _parsed(given[name], role, options, decimal, tally)
        elif role == RATING and options.events:
            found[name] = cells.wrap(np.ones(count, np.float32))
    if options.event_values:
        _refuse_other_words(given["rating"], found, options)
    carried = {key: column for key, column in given.items() if key not in ROLES}
    table, tally.unrated, bad, first = screen(pa.table(found | carried))
    for name in IDS:
        table = identifiers.noted(table, name, tally, written or given[name].type == pa.binary())
    part = ReadPart(table, tally, lines=count)
    if first:
        row, name = first
        raw = {role: column[row].as_py() for role, column in given.items() if role in ROLES}
        part.reject([Fault(row, _problem(raw, ROLES[name]))], bad)
    return part


def _parsed(
    column: pa.Array, role: Role, options: Request, decimal: str | None, tally: ReadTally
) -> pa.Array:
    if role.parser == "id":
        return to_ids(column, role.name, tally)
    if role.parser == "time":
        if (found := times.parse(column, options.day_first, tally.clues)) is None:
            raise wrong_type(role.name, column.type)
        return found
    if role == RATING and options.event_values:
        return _of_words(column, options)
    note_marks(column, options.decimal or decimal, tally)
    return to_ratings(column, options, decimal, role)


def _of_words(column: pa.Array, options: Request) -> pa.Array:
    """As `to_ratings`, by `event_values`. Case counts only where it tells two of those apart."""
    if pa.types.is_nested(column.type):
        raise wrong_type(RATING.name, column.type)
    values = dict(options.event_values)
    values = {word.lower(): value for word, value in values.items()} | values
    coded = (column if column.type == pa.binary() else column.cast(pa.string())).dictionary_encode()
    words = identifiers.without_floats(cells.trim(cells.to_text(coded.dictionary)[0]))
    other = pc.if_else(cells.are_blank(words, options.missing), None, math.inf)
    given = [values.get(word, values.get(word.lower())) for word in words.to_pylist()]
    return pc.coalesce(pa.array(given, pa.float64()), other).take(coded.indices)


def _refuse_other_words(column: pa.Array, found: dict[str, pa.Array], options: Request) -> None:
    """Even where bad rows are skipped: a new kind of event would be lost night after night."""
    usable = pc.and_(found["user"].is_valid(), found["item"].is_valid())
    if words := column.filter(pc.and_(pc.is_inf(found["rating"]), usable)).unique().to_pylist():
        raise InputError(
            f"The events {listing(list(map(_text, words)))} have no value: event_values has only "
            f"{listing([word for word, _ in options.event_values])}. Add them to it "
            "(--event-values), or skip their rows with --missing."
        )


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
    other = "; for another column, --rating-col; for words, --event-values" * (what == "rating")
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
    return found


def wrong_type(role: str, kind: Any) -> InputError:
    kinds = {"id": "an integer or a string", "number": "a number", "time": "a timestamp"}
    remedy = f"Cast it to {kinds[ROLES[role].parser]}"
    if re.match(r"\w*list|array|map", str(kind)):
        remedy = "Flatten it, so that each of its nested values has a row"
    return InputError(
        f"The {role} column has type {kind}. {remedy}, or choose another column with "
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


def _common_type(kinds: Iterable[pa.DataType]) -> pa.DataType:
    """The type that holds every value of these without loss."""
    distinct = set(kinds)
    if len(distinct) == 1:
        return distinct.pop()
    if all(map(pa.types.is_floating, distinct)):
        return pa.float64()
    if all(pa.types.is_integer(kind) and kind != pa.uint64() for kind in distinct):
        return pa.int64()
    return pa.large_string() if pa.large_string() in distinct else pa.string()


def settler(tally: ReadTally, options: Request) -> Callable[[pa.Table], pa.Table]:
    """What finishes each piece, once the whole input has been seen. It can be pickled."""
    rulings = [identifiers.ruling(role, tally, options) for role in IDS]
    return functools.partial(_settled, rulings, tally.clues)


def _settled(rulings: list[identifiers.Ruling], clues: times.Clues, table: pa.Table) -> pa.Table:
    for ruling in rulings:
        table = ruling.applied(table)
    return times.settled(table, clues)


def gather(parts: Iterable[ReadPart]) -> tuple[list[pa.Table], ReadTally]:
    """The tables that have rows, and the sum of the tallies."""
    tally, tables = ReadTally(), []
    for part in parts:
        tally.add(part.tally)
        tables += [part.table] * bool(len(part.table))
    return tables, tally


def join(parts: Iterable[ReadPart], options: Request) -> tuple[pa.Table, ReadTally]:
    """One table over the parts' own buffers."""
    tables, tally = gather(parts)
    empty = pa.schema((n, pa.int64() if n in IDS else pa.float64()) for n in options.roles)
    tables = list(map(settler(tally, options), tables)) or [empty.empty_table()]
    check_same_columns(table.schema for table in tables)
    return stacked([table.select(tables[0].column_names) for table in tables]), tally


def stacked(tables: list[pa.Table]) -> pa.Table:
    """Of tables with the same columns, whose types may differ."""
    kinds = map(_common_type, zip(*(table.schema.types for table in tables), strict=True))
    schema = pa.schema(zip(tables[0].column_names, kinds, strict=True))
    return pa.concat_tables(t if t.schema == schema else t.cast(schema) for t in tables)


def check_same_columns(schemas: Iterable[pa.Schema]) -> None:
    """Only the columns that are carried along can differ."""
    if len({frozenset(schema.names) for schema in schemas}) > 1:
        raise InputError("The files have different columns. Give each the same, or split each.")
