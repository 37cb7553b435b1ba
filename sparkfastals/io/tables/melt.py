"""Wide tables, with a row for each user and a column for each item, as entries."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from sparkfastals.errors import InputError
from sparkfastals.io import cells, columns, rows
from sparkfastals.io.options import Request
from sparkfastals.io.rows import Fault, Part, Tally
from sparkfastals.io.text import delimited
from sparkfastals.io.text.base import TextFormat
from sparkfastals.io.text.dialect import Dialect, sniff

MAX_COLUMNS = 1_000_000
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


@dataclass(frozen=True)
class Plan:
    """Which column labels the rows, and which hold values. Without labels, ids count from 0."""

    names: tuple[str, ...] | None
    label: int | None
    values: tuple[int, ...]
    decimal: str | None = None
    note: str = field(default="", compare=False)

    @property
    def positions(self) -> tuple[int, ...]:
        """The columns that `melt` and `matrix` take, in their order."""
        return self.values if self.label is None else (*self.values, self.label)

    def called(self, at: int) -> str:
        return repr(self.names[at]) if self.names and self.names[at] else str(at + 1)

    @functools.cached_property
    def items(self) -> pa.Array:
        if self.names is None:
            return cells.wrap(np.arange(len(self.values)))
        labels = cells.unprotect(pa.array([self.names[at] for at in self.values], pa.string()))
        whole = cells.to_integers(labels)
        return labels if whole is None else whole

    def tally(self) -> Tally:
        users = "row number" if self.label is None else f"column {self.called(self.label)}"
        span = f"{self.called(self.values[0])} to {self.called(self.values[-1])}"
        text = f"wide: user = {users}, items = {len(self.values):,} columns, {span}"
        return Tally(
            text,
            notes=[
                self.note,
                self._odd_columns(),
                _totals([self.names[self.values[-1]]] if self.names else [], "column"),
            ],
            numbers_rows=self.label is None,
        )

    def _odd_columns(self) -> str:
        words = [
            self.names[at] for at in self.values if self.names and not self.names[at].isdigit()
        ]
        if not 0 < 4 * len(words) < len(self.values):
            return ""
        return (
            f"The columns {columns.listing(words)} were read as items, though the others are "
            "numbered. If they are not items, leave them out with --skip-cols."
        )

    def matrix(self, given: Sequence[pa.Array], options: Request) -> tuple[np.ndarray, Part]:
        """The values, with NaN for gaps and for bad cells, and a part that counts the bad rows."""
        count, width = len(given[0]), len(self.values)
        if len({column.type for column in given[:width]}) == 1:
            flat = rows.to_ratings(pa.concat_arrays(given[:width]), options, self.decimal)
        else:
            converted = (rows.to_ratings(column, options, self.decimal) for column in given[:width])
            flat = pa.concat_arrays([column.cast(pa.float64()) for column in converted])
        matrix = flat.to_numpy(zero_copy_only=False).reshape(width, count).T
        part = Part(rows.NOTHING, lines=count)
        if (bad := np.isinf(matrix)).any():
            row, at = divmod(int(bad.argmax()), width)
            problem = rows.rating_problem(given[at][row].as_py(), "value")
            where = f"in column {self.called(self.values[at])} (--skip-cols leaves a column out)"
            part.reject([Fault(row, f"{where}, {problem}")], int(bad.any(axis=1).sum()))
            matrix = np.where(bad, np.nan, matrix)
        return matrix, part

    def melt(self, given: Sequence[pa.Array], done: int, options: Request) -> Part:
        """The entries of some rows, of which `done` came before."""
        matrix, part = self.matrix(given, options)
        seen = ~np.isnan(matrix)
        if self.label is None:
            users = cells.wrap(np.arange(done, done + len(matrix)))
        else:
            users = rows.to_ids(given[-1], "user", part.tally)
            if users.type == pa.string() and len(users):
                part.tally.notes.append(_totals(users[-3:].drop_null().to_pylist(), "row"))
            nameless = users.is_null().to_numpy(zero_copy_only=False) & seen.any(axis=1)
            if nameless.any():
                fault = Fault(int(nameless.argmax()), "the row's label is missing")
                part.reject([fault], int(nameless.sum()))
                seen[nameless] = False
        row, column = np.nonzero(seen)
        found = [users.take(row), self.items.take(column), cells.wrap(matrix[row, column])]
        part.table = pa.Table.from_arrays(found[: len(options.roles)], options.roles)
        if self.label is not None and given[-1].type == pa.binary():
            part.table = rows.with_integer_ids(part.table)
        return part


def _totals(labels: Sequence[str], what: str) -> str:
    found = [label for label in labels if label.lower() in _TOTALS]
    return (
        f"The {what} {found[0]!r} was read as data. If it sums up the others, leave it out."
        if found
        else ""
    )


def _plan(
    names: Sequence[str] | None,
    width: int,
    options: Request,
    guess: Callable[[int], tuple[bool, bool]],
    index: int | None = None,
) -> Plan:
    """`guess` says of a column whether it looks like labels, and whether that is in doubt.

    `index` is the column that was a pandas index, which is never one of values.
    """
    if width > MAX_COLUMNS:
        raise InputError(
            f"The table has {width:,} columns, over the limit of {MAX_COLUMNS:,}. Write it with a "
            "row for each user, item and rating."
        )
    left = sorted(set(range(width)) - columns.skipped(names, width, options) - {index})
    label, note = None, ""
    if options.user_col is not None:
        label = columns.find(options.user_col, names, width, "--user-col")
    elif names and index is not None and options.row_labels is not False:
        outdone = left and columns.is_index(names[index]) and columns.is_label_name(names[left[0]])
        label = left[0] if outdone else index
    elif left and options.row_labels is not False:
        first = left[0]
        labels, doubt = True, False
        if not options.row_labels and not (names and columns.is_label_name(names[first])):
            labels, doubt = guess(first)
        label = first if labels else None
        if names and not labels:  # the labels may come later, under a name that says so
            named = [at for at in left if columns.is_label_name(names[at]) and guess(at)[0]]
            label, doubt = (named[0], False) if len(named) == 1 else (None, doubt)
        if doubt:
            note = (
                f"Took column {first + 1} as {'row labels' if labels else 'values'}. Pass "
                "--row-labels or --no-row-labels (row_labels=) to say which it holds."
            )
    values = tuple(at for at in left if at != label)
    if not values:
        raise InputError("The table has no column of values. Check --skip-cols and --delimiter.")
    return Plan(None if names is None else tuple(names), label, values, note=note)


def plan_typed(
    names: Sequence[str],
    is_text: Callable[[int], bool],
    options: Request,
    index: int | None = None,
) -> Plan:
    """From names and types alone, which is all that a Spark DataFrame shows without a job."""
    if index is None and "__index_level_0__" in names:  # as pandas stores an index with no name
        index = names.index("__index_level_0__")
    return _plan(names, len(names), options, lambda at: (is_text(at), False), index)


def plan_text(dialect: Dialect, options: Request) -> Plan:
    def guess(at: int) -> tuple[bool, bool]:
        sample = [cell for cell in dialect.column(at) if cell not in options.missing]
        if 2 * sum(map(cells.is_number, sample)) < len(sample):
            return True, False
        whole = all(cell.isdecimal() and len(cell) < 100 for cell in sample)
        if not whole or len(set(sample)) < len(dialect.sample):
            return False, False
        return len(sample) > 2 and sample == sorted(sample, key=int), True

    plan = _plan(dialect.names, dialect.width, options, guess)
    values = plan.values
    if dialect.names:
        for at in (at for at in values if not dialect.names[at] and dialect.column(at)):
            raise InputError(
                f"column {at + 1} has values and no label. Add one, or pass --skip-cols {at + 1}."
            )
        values = tuple(at for at in values if dialect.names[at]) or values
    decimal = cells.decimal_mark([row[at] for row in dialect.sample for at in values[:200]])
    return Plan(plan.names, plan.label, values, decimal, plan.note)


class WideText(TextFormat):
    def __init__(self, lines: list[str], options: Request) -> None:
        self.options, self.done = options, 0
        self.dialect = sniff(lines, options, 2)
        self.delimiter, self.width = self.dialect.delimiter, self.dialect.width
        self.plan = plan_text(self.dialect, options)
        self.skip, self.tally = self.dialect.skip, self.plan.tally()
        self.tally.notes.append(self.dialect.note)
        self.layout = None if self.plan.label is None else (self.dialect, self.plan)

    def grid(self, chunk: bytes, positions: Sequence[int]) -> delimited.Grid:
        return delimited.parse(chunk, self.dialect, positions, drop_empty_lines=True)

    def parse(self, chunk: bytes) -> Part:
        grid = self.grid(chunk, self.plan.positions)
        part = self.plan.melt(grid.columns, self.done, self.options)
        if self.plan.label is None:
            self.done += part.lines + grid.broken
        return grid.settle(part)
