"""What all text formats share, and the usual one: a row for each entry."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

from sparkfastals.core.threads import parallel_map, thread_count
from sparkfastals.errors import InputError
from sparkfastals.io import cells, columns, rows, streams
from sparkfastals.io.options import Request
from sparkfastals.io.rows import Part, Tally
from sparkfastals.io.text import delimited
from sparkfastals.io.text.dialect import Dialect, is_counting, sniff

_CHUNKS_A_THREAD = 8


class TextFormat(ABC):
    """A reader that has been set up from a file's first lines."""

    skip = 0  # the lines above the data
    delimiter: str | None = None  # where a quoted value may hold a line break
    width = 1  # the columns that are read, if they are many
    # If each chunk can be parsed alone: all that the parse depends on. Otherwise None.
    layout: Any = None
    tally: Tally  # the columns that it chose, and its doubts

    @abstractmethod
    def parse(self, chunk: bytes) -> Part:
        """The entries in some whole lines."""

    def finish(self) -> None:  # noqa: B027
        """Check the file as a whole."""

    def read(self, stream: streams.Stream, threads: bool, at_start: bool = True) -> Iterator[Part]:
        if at_start:
            streams.skip_lines(stream, self.skip)
            yield Part(rows.NOTHING, self.tally, lines=self.skip)
        chunks = streams.chunks(stream, self.delimiter, self.width)
        if threads and self.layout is not None:
            yield from _in_parallel(
                self.parse, chunks, 1 if self.width > 4000 else _CHUNKS_A_THREAD
            )
        else:
            yield from map(self.parse, chunks)
        self.finish()


def _in_parallel(
    parse: Callable[[bytes], Part], chunks: Iterator[bytes], each: int
) -> Iterator[Part]:
    """Parse `each` chunks a thread at a time, while one thread reads the next ones."""

    def work(chunk: bytes | None) -> Any:
        if chunk is None:
            return list(itertools.islice(chunks, each * thread_count()))
        return parse(chunk)

    waiting = work(None)
    while waiting:
        waiting, *parts = parallel_map(work, [None, *waiting])
        yield from parts


class LongText(TextFormat):
    """Delimited text with a user, an item and a rating on each row."""

    def __init__(self, lines: list[str], options: Request) -> None:
        self.options = options
        self.dialect = dialect = sniff(lines, options, 2 + options.needs_values)
        choice = columns.choose(dialect.names, dialect.width, options, dialect.column)
        _refuse_doubtful(dialect, choice, options)
        self.positions, self.roles = choice.positions, choice.roles
        self.decimal = cells.decimal_mark(
            [c for at in self.positions[2:] for c in dialect.column(at)]
        )
        self.shortest = _shortest_row(dialect, self.positions)
        self.skip, self.delimiter = dialect.skip, dialect.delimiter
        self.floats = [
            at for at in (0, 1) if cells.are_whole_floats(dialect.column(self.positions[at]))
        ]
        self.layout = dialect, self.positions, self.decimal, self.shortest, self.floats
        self.tally = Tally(choice.text, notes=[dialect.note, choice.note, *_doubts(self)])

    def parse(self, chunk: bytes) -> Part:
        grid = delimited.parse(chunk, self.dialect, self.positions, self.shortest)
        for at in self.floats:
            grid.columns[at] = cells.drop_point(grid.columns[at])
        return grid.settle(rows.clean(grid.columns, self.options, self.decimal, self.roles))


def _shortest_row(dialect: Dialect, positions: tuple[int, ...]) -> int:
    """How many values a row needs. It may leave off remarks, and a rating that comes last.

    It may not be short of a number such as a timestamp, since the value that it lacks may be an
    earlier one, and the timestamp would then be read as the rating.
    """
    numeric = [
        at
        for at in range(min(dialect.width, 100))
        if at not in positions[2:] and all(cells.is_number(row[at]) for row in dialect.sample)
    ]
    return 1 + max(*positions[:2], *numeric)


def _refuse_doubtful(dialect: Dialect, choice: columns.Choice, options: Request) -> None:
    """Stop where columns that were taken by position do not look their part."""
    flags = "--user-col, --item-col and --rating-col"
    for role, at in zip(choice.roles[:2], choice.positions, strict=False):
        sample = dialect.column(at)
        if at in choice.guessed and sample and all(map(cells.is_number, sample)):
            fractions = [cell for cell in sample if _has_fraction(cell)]
            if fractions:
                raise InputError(
                    f"column {at + 1} has values such as {fractions[0]}, unlike {role} ids. Say "
                    f"which column is which with {flags}, or pass --wide if each item has a column."
                )
    if dialect.names is None and 0 in choice.guessed and dialect.width > 3:
        first, fourth = dialect.column(0), dialect.column(3)
        times = columns.are_times(fourth)
        if len(first) > 2 and is_counting(first, (0, 1)) and not times and not options.skip_cols:
            raise InputError(
                "its first column counts the rows, and there is no header to say whether it holds "
                "the users. Pass --skip-cols 1 if it is an index, or --user-col 1 if not."
            )


def _has_fraction(number: str) -> bool:
    try:
        return float(number.replace(",", ".")) % 1 > 0
    except ValueError:
        return False


def _doubts(reader: LongText) -> Iterator[str]:
    dialect = reader.dialect
    numbered = list(map(str, range(dialect.width)))
    if dialect.names is None and reader.options.header is None and numbered in dialect.sample[:1]:
        yield (
            f"Read the first row, {', '.join(numbered)}, as an entry. Pass --header if it numbers "
            "the columns, or --no-header if not."
        )
    yield from map(rows.float_ids_note, reader.floats)
