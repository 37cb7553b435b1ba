"""From three columns of any type to clean entries, with a count of what was left out."""

import contextlib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.errors import DataWarning, InputError
from sparkfastals.io import cells
from sparkfastals.io.options import ROLES, Request

NOT_UTF8 = (
    "Some ids are not UTF-8, and were read as Windows-1252 (Latin-1). If the file has another "
    "encoding, set --encoding."
)
NOTHING = pa.Table.from_batches([], pa.schema([]))
_EXACT = {16: 2**11, 32: 2**24, 64: 2**53}  # above these, a float may have lost an id's digits


@dataclass(frozen=True, order=True)
class Fault:
    """A row that cannot be used. `row` counts from 0 within the piece that was read."""

    row: int
    problem: str
    place: str = ""  # where a row's number would not say it


@dataclass
class Tally:
    """What a reader has to tell the user, beyond the entries."""

    columns: str = ""
    unrated: int = 0
    bad: int = 0
    first_bad: str = ""
    notes: list[str] = field(default_factory=list)
    numbers_rows: bool = False  # the users are the rows' numbers

    def describe(self, name: str) -> str:
        return f"{name} ({self.columns})" if self.columns else name

    def add(self, other: "Tally") -> None:
        self.columns = self.columns or other.columns
        self.unrated += other.unrated
        self.bad += other.bad
        self.first_bad = self.first_bad or other.first_bad
        self.numbers_rows |= other.numbers_rows
        self.notes += [note for note in other.notes if note and note not in self.notes]

    def blame(self, place: str, problem: str, options: Request) -> None:
        """Stop at a bad row or, if such rows are skipped, remember the first."""
        if not options.skip_bad_rows:
            raise InputError(
                f"{place}: {problem}. Correct it, or pass --skip-bad-rows (skip_bad_rows=True) "
                "to go on without such rows."
            )
        self.first_bad = self.first_bad or f"{place}: {problem}"

    def warn(self) -> None:
        messages = [note for note in self.notes if note]
        if self.unrated:
            messages.append(f"Skipped {_count(self.unrated, 'row')} with no rating.")
        if self.bad:
            messages.append(f"Skipped {_count(self.bad, 'bad row')}. The first: {self.first_bad}.")
        for message in messages:
            warnings.warn(message, DataWarning, stacklevel=4)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@dataclass
class Part:
    """Some of an input's entries, and the first of the bad rows that were dropped from them."""

    table: pa.Table
    tally: Tally = field(default_factory=Tally)
    fault: Fault | None = None
    lines: int = 0  # how many lines or rows of the input it came from
    unit: str = "row"  # or "line"
    spans_lines: bool = False  # a quote is open at the end of some line

    def reject(self, faults: Sequence[Fault], count: int | None = None) -> None:
        """Count further bad rows."""
        self.tally.bad += len(faults) if count is None else count
        self.fault = min([*faults, self.fault] if self.fault else faults, default=None)


def float_ids_note(at: int) -> str:
    return f"The {ROLES[at]} ids are written as floats, like 7.0, and were read as integers."


def show(value: Any) -> str:
    value = cells.decode(value).strip() if isinstance(value, bytes) else value
    return repr(value[:60] + "…" * (len(value) > 60) if isinstance(value, str) else value)


def clean(
    columns: Sequence[pa.Array],
    options: Request,
    decimal: str | None = None,
    roles: Sequence[str] = ROLES,
) -> Part:
    """Convert the columns that have these roles. One of type binary holds cells of a text file."""
    tally, given = Tally(), dict(zip(roles, columns, strict=False))
    found = {role: to_ids(given[role], role, tally) for role in ROLES[:2]}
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
    no_user, no_item = (found[role].is_null() for role in ROLES[:2])
    bad = pc.or_(no_user, no_item)
    passed = pc.and_(no_user, no_item)  # an empty row of a text file
    if "weight" in given:
        bad = pc.or_(bad, found["weight"].is_null())
    if "rating" in given:
        unrated = pc.is_null(found["rating"], nan_is_null=True)
        part.tally.unrated = cells.count(pc.and_not(unrated, passed))
        bad, passed = pc.or_(bad, pc.is_inf(found["rating"]).fill_null(False)), unrated
    if "rating" in given or given["user"].type == pa.binary():
        bad = pc.and_not(bad, passed)
    part.table = part.table.filter(pc.invert(pc.or_(bad, passed)))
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
    if isinstance(value, float) and value == value:
        return f"the {role} id {value!r} is not a whole number that a float holds exactly"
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
    return f"the {what} {show(value)} is not a number (if it stands for none, use --missing)"


def is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def to_ids(column: pa.Array, role: str, tally: Tally) -> pa.Array:
    """Integers or strings, with null where there is no usable id."""
    kind = column.type
    if kind == pa.binary():
        if (whole := cells.to_integers(column)) is not None:
            return whole
        if cells.is_plain(column):
            return column.view(pa.string())
        text, legacy = cells.to_text(column)
        tally.notes += [NOT_UTF8] * (legacy and NOT_UTF8 not in tally.notes)
        text = cells.trim(text)
        return cells.unprotect(pc.if_else(pc.equal(text, ""), None, text))
    if pa.types.is_dictionary(kind):
        return to_ids(column.dictionary, role, tally).take(column.indices)
    if pa.types.is_integer(kind):
        return column
    if is_text(kind) or pa.types.is_date(kind):
        return column if kind == pa.string() else column.cast(pa.large_string())
    if pa.types.is_floating(kind):
        wide = column.cast(pa.float64())
        exact = pc.less_equal(pc.abs(wide), float(_EXACT[kind.bit_width]))
        exact = pc.and_(exact, pc.equal(pc.floor(wide), wide))
        return pc.if_else(exact, wide, None).cast(pa.int64())
    if pa.types.is_decimal(kind) and kind.scale == 0:
        return column.cast(pa.int64() if kind.precision <= 18 else pa.large_string())
    if pa.types.is_null(kind):
        return column.cast(pa.int64())
    raise wrong_type(role, kind)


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
    if kind == pa.binary() or is_text(kind):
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


def missing_numbers(options: Request) -> list[float]:
    numbers = []
    for value in options.missing:
        with contextlib.suppress(ValueError):
            numbers.append(float(value))
    return numbers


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


def checked(
    parts: Iterable[Part], name: str, options: Request, alone: bool = True
) -> Iterator[Part]:
    """Pass on the parts of one file or table, giving each fault its place in it."""
    done = 0
    for part in parts:
        if fault := part.fault:
            place = fault.place or f"{part.unit} {done + fault.row + 1}"
            part.tally.blame(f"{name}, {place}", fault.problem, options)
        if part.tally.numbers_rows and not alone:
            raise unlabelled(name)
        done += part.lines
        yield part


def unlabelled(name: str) -> InputError:
    return InputError(
        f"The rows of {name} have no labels, and no order that could number them. Name a column "
        "of labels with --user-col (user_col=), or save the table as one file."
    )


def describe_files(name: str, count: int) -> str:
    return name if count == 1 else f"{count:,} files in {name}"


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


def schema(ids: Sequence[pa.DataType], options: Request) -> pa.Schema:
    return pa.schema(zip(options.roles, [*ids, pa.float64(), pa.float64()], strict=False))
