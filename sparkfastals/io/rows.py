"""From three columns of any type to clean entries, with a count of what was left out."""

import contextlib
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import ids
from sparkfastals.errors import InputError
from sparkfastals.io import cells
from sparkfastals.io.options import ROLES, Request
from sparkfastals.io.tally import NOT_UTF8, Fault, Part, Tally, show


def float_ids_note(at: int) -> str:
    return f"The {ROLES[at]} ids are written as floats, like 7.0, and were read as integers."


def clean(
    columns: Sequence[pa.Array],
    options: Request,
    decimal: str | None = None,
    roles: Sequence[str] = ROLES,
) -> Part:
    """Convert the columns that have these roles. One of type binary holds cells of a text file."""
    tally, given = Tally(), dict(zip(roles, columns, strict=False))
    found = {role: to_ids(given[role], role, tally) for role in ROLES[:2]}
    for column in columns[2:]:
        note_marks(column, options.decimal or decimal, tally)
    if "rating" in given:
        found["rating"] = to_ratings(given["rating"], options, decimal)
    elif options.events:
        found["rating"] = cells.wrap(np.ones(len(columns[0]), np.float32))
    if "weight" in given:
        weights = to_ratings(given["weight"], replace(options, missing=()), decimal, "weight")
        usable = pc.and_(pc.is_finite(weights), pc.greater_equal(weights, 0))
        found["weight"] = weights if cells.all_true(usable) else pc.if_else(usable, weights, None)
    part = Part(
        pa.Table.from_arrays(list(found.values()), list(found)), tally, lines=len(columns[0])
    )
    if any(column.null_count for column in found.values()) or (
        "rating" in given and not cells.all_true(pc.is_finite(found["rating"]))
    ):
        _drop_unusable(part, given, found)
    part.table = with_integer_ids(part.table, [c.type == pa.binary() for c in columns[:2]])
    return part


def with_integer_ids(table: pa.Table, from_text: Sequence[bool] = (True, True)) -> pa.Table:
    """Make integers of an id column of a text file, if it holds nothing else."""
    for at, role in enumerate(ROLES[:2]):
        if from_text[at] and table.field(at).type == pa.string():
            column = table.column(at)
            whole = cells.to_integers(
                column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            )
            table = table if whole is None else table.set_column(at, role, whole)
    return table


def _drop_unusable(part: Part, given: dict[str, pa.Array], found: dict[str, pa.Array]) -> None:
    lost = bad = pc.or_(found["user"].is_null(), found["item"].is_null())
    if "weight" in given:
        lost = bad = pc.or_(bad, found["weight"].is_null())
    if "rating" in given:
        unrated = pc.is_null(found["rating"], nan_is_null=True)
        part.tally.unrated = cells.count(unrated)
        bad = pc.and_not(pc.or_(bad, pc.is_inf(found["rating"]).fill_null(False)), unrated)
        lost = pc.or_(bad, unrated)
    part.table = part.table.filter(pc.invert(lost))
    if cells.count(bad):
        row = pc.index(bad, True).as_py()
        raw = {role: column[row].as_py() for role, column in given.items()}
        role = next((role for role in given if not found[role][row].is_valid), "rating")
        part.reject([Fault(row, _problem(raw, role))], cells.count(bad))


def _problem(row: dict[str, Any], role: str) -> str:
    value = row[role]
    if role == "rating":
        return rating_problem(value)
    if role == "weight":
        if value is None or show(value) == "''":
            return "the weight is missing"
        return _doubt(value, role) or f"the weight {show(value)} is not a finite number, 0 or more"
    if isinstance(value, numbers.Number) and value == value:
        return ids.not_whole(f"{role} id", value)
    others = (f"{other} {show(row[other])}" for other in row if other != role)
    return f"the {role} id is missing ({', '.join(others)})"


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


def to_text(column: pa.Array, tally: Tally) -> pa.Array:
    """The cells of a text file, decoded."""
    text, legacy = cells.to_text(column)
    tally.note(NOT_UTF8 * legacy)
    return text


def to_ids(column: pa.Array, role: str, tally: Tally) -> pa.Array:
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
    wanted = "a number" if role in ROLES[2:] else "an integer or a string"
    return InputError(
        f"The {role} column has type {kind}. Cast it to {wanted}, or choose another column with "
        f"--{role}-col ({role}_col=)."
    )


def to_ratings(
    column: pa.Array, options: Request, decimal: str | None = None, role: str = "rating"
) -> pa.Array:
    """Floats, with null or NaN where there is no rating and infinity where it is unreadable."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return to_ratings(column.dictionary_decode(), options, decimal, role)
    if kind == pa.binary() or ids.is_text(kind):
        column = cells.to_numbers(
            column.cast(pa.binary()), options.decimal or decimal, options.missing
        )
    elif pa.types.is_decimal(kind):  # a direct cast is not correctly rounded
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_integer(kind) or kind in (pa.bool_(), pa.null(), pa.float16()):
        column = column.cast(pa.float64(), safe=False)
    elif not pa.types.is_floating(kind):
        raise wrong_type(role, kind)
    for number in missing_numbers(options):
        column = pc.if_else(pc.equal(column, pa.scalar(number, column.type)), None, column)
    return column


def note_marks(column: pa.Array, decimal: str | None, tally: Tally) -> None:
    """Where nothing has settled the decimal mark, keep what these numbers show of it."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary
    if decimal is None and (column.type == pa.binary() or ids.is_text(column.type)):
        tally.marks |= cells.marks(column.cast(pa.binary()))


def missing_numbers(options: Request) -> list[float]:
    found = []
    for value in options.missing:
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


def join(parts: Iterable[Part], options: Request) -> tuple[pa.Table, Tally]:
    """One table over the parts' own buffers, and their tallies summed."""
    tally, tables = Tally(), []
    for part in parts:
        tally.add(part.tally)
        if len(part.table):
            tables.append(part.table)
    if not tables:
        return schema([pa.int64(), pa.int64()], options).empty_table(), tally
    names = tables[0].column_names
    kinds = pa.schema((n, common_type(t.schema.field(n).type for t in tables)) for n in names)
    for at, table in enumerate(tables):
        tables[at] = table if table.schema == kinds else table.cast(kinds)
    return pa.concat_tables(tables), tally


def schema(kinds: Sequence[pa.DataType], options: Request) -> pa.Schema:
    return pa.schema(zip(options.roles, [*kinds, pa.float64(), pa.float64()], strict=False))
