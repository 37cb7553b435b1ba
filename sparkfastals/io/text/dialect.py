"""The delimiter, the header and the width of delimited text, found from its first lines."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from sparkfastals.errors import InputError
from sparkfastals.io import columns
from sparkfastals.io.cells import is_blank, is_number
from sparkfastals.io.options import SPACES, Request

SEPARATOR = "\x1f"  # stands in for a delimiter of several bytes
_DELIMITERS = ("\x01", "::", "\t", ";", "|", ",", SPACES)  # the rarer in ordinary text, the earlier
_SAMPLE = 100  # rows
_SAMPLE_CELLS = 200_000
_PREAMBLE = 30  # rows above a header, besides comments


@dataclass(frozen=True)
class Dialect:
    """Two files whose dialects are equal can be parsed as one, once each has lost `skip` lines."""

    delimiter: str
    width: int
    names: tuple[str, ...] | None
    skip: int = field(default=0, compare=False)  # lines above the first row of data
    sample: Sequence[Sequence[str]] = field(default=(), compare=False, repr=False)
    note: str = field(default="", compare=False)

    def column(self, position: int) -> list[str]:
        """The sampled cells of one column, without the blanks."""
        return [row[position] for row in self.sample if not is_blank(row[position])]


@dataclass(frozen=True)
class _Row:
    start: int  # its lines are [start, end)
    end: int
    cells: list[str]
    comment: bool

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


def sniff(lines: list[str], options: Request, needed: int, side: bool = False) -> Dialect:
    """Find the dialect of a table whose rows have at least `needed` values.

    A `side` table has an id, and then columns of any kind.
    """
    candidates: Sequence[str] = _DELIMITERS
    if declared := re.fullmatch(r'(?i)"?sep=(.)"?\s*', lines[0]):  # Excel's hint
        lines, candidates = ["\n", *lines[1:]], [declared[1]]
    if options.delimiter:
        candidates = [options.delimiter]
    splits = {delimiter: _split(lines, delimiter) for delimiter in candidates}
    delimiter = max(splits, key=lambda d: _merit(splits[d], d, options, needed))
    rows = splits[delimiter]
    if not rows:
        raise InputError("it has no rows. Check that it is the right file, and is complete.")
    width = _usual_width(rows)
    top = next((at for at, row in enumerate(rows) if not _is_title(row, width)), 0)
    if options.header is False:
        header = None
    elif side:
        header = top if options.header or _names_features(rows[top:], width) else None
    elif options.wide:
        header = top if options.header or _labels_columns(rows[top:], width, options) else None
    else:
        header = _find_header(rows, top, width, options)

    names, note, body, skip = None, "", rows[top:], rows[top].start
    if header is not None:
        body, skip = rows[header + 1 :], rows[header].end
        names = _fit_names(_names(rows[header]), body, lines, options.wide)
        width = len(names)
    elif titles := [row for row in rows[:top] if not row.comment]:
        note = (
            f"Took line {titles[0].start + 1}, {lines[titles[0].start].strip()[:60]!r}, as a title."
        )
    sample = [row.cells for row in body if len(row.cells) == width]
    return Dialect(delimiter, width, names, skip, sample, note)


def _split(lines: list[str], delimiter: str) -> list[_Row]:
    """The first rows that are not empty."""
    prepared = iter(lines)
    if delimiter == SPACES:
        prepared = (line.replace("\t", " ").strip() + "\n" for line in lines)
    elif len(delimiter) > 1:
        prepared = (line.replace(delimiter, SEPARATOR) for line in lines)
    mark = delimiter if len(delimiter) == 1 else SEPARATOR
    reader = csv.reader(prepared, delimiter=mark, skipinitialspace=True)
    rows, start, counted, size = [], 0, 0, 0
    with contextlib.suppress(csv.Error):  # a huge value, as under the wrong delimiter
        for values in reader:
            values = [value.strip().strip("\ufeff") for value in values]
            if any(values):
                comment = lines[start].lstrip().startswith(("#", "%", "//"))
                rows.append(_Row(start, reader.line_num, values, comment))
                counted, size = counted + (not comment), size + len(values)
            start = reader.line_num
            if counted >= _SAMPLE or (size > _SAMPLE_CELLS and counted > 3):
                break
    return rows


def _body(rows: list[_Row]) -> list[_Row]:
    """The rows that say most about the table: not its comments, nor the words above it."""
    plain = [row for row in rows if not row.comment] or rows
    return list(itertools.dropwhile(lambda row: not row.has_number, plain[:-1])) + plain[-1:]


def _usual_width(rows: list[_Row]) -> int:
    body = _body(rows)
    if not body[-1].has_number and len(body) == 1:
        body = rows
    counts = Counter(len(row.cells) for row in body)
    return max(counts, key=lambda width: (counts[width], width > 1))


def _merit(rows: list[_Row], delimiter: str, options: Request, needed: int) -> tuple[float, ...]:
    if not rows:
        return ()
    width = _usual_width(rows)
    plain = [row for row in rows if not row.comment] or rows
    late = plain[len(plain) // 2 :]
    fits = width >= needed and 2 * sum(len(row.cells) >= needed for row in late) > len(late)
    named = any(_is_named(row, options) for row in rows[:_PREAMBLE])
    numeric = any(row.has_number for row in late)
    regular = sum(len(row.cells) == width for row in plain) / len(plain)
    return fits, fits and delimiter != SPACES, named, width > 1, numeric, regular


def _is_title(row: _Row, width: int) -> bool:
    if row.comment:
        return len(row.cells) != width or not (row.has_number or row.filled == width == 2)
    if row.has_number:
        return False
    alone = row.filled == 1 and width > 1 and bool(row.cells[0])
    return alone or not width - 1 <= len(row.cells) <= width + 1


def _names(row: _Row) -> list[str]:
    if not row.comment or (row.cells[0] in ("#", "%") and len(row.cells) == 1):
        return row.cells
    return [row.cells[0].lstrip("#%/ "), *row.cells[1:]]


def _is_named(row: _Row, options: Request) -> bool:
    """Whether this row has the usual names of columns, or a name that a flag gives."""
    names = _names(row)[:1000]
    flagged = (options.user_col, options.item_col, options.rating_col, options.weight_col)
    wanted = {columns.plain(n) for n in flagged if isinstance(n, str) and not n.isdigit()} - {""}
    if wanted and wanted <= set(map(columns.plain, names)):
        return True
    roles = {columns.role_of(name) for name in names} - {None}
    return len(roles) >= 2 + row.has_number


def _find_header(rows: list[_Row], top: int, width: int, options: Request) -> int | None:
    commented = None
    for at, row in enumerate(rows[: top + _PREAMBLE]):
        if _is_named(row, options):
            if not row.comment:
                return at
            if sum(map(bool, _names(row))) == width:
                commented = at
        elif (
            at >= top and len(row.cells) == width and row.has_number and row.filled >= min(width, 3)
        ):
            break
    first, below = rows[top], [row.cells for row in rows[top + 1 :] if len(row.cells) == width]
    if options.header or first.cells == ["", *map(str, range(width - 1))]:
        return top
    if not first.has_number:
        for at, cell in enumerate(first.cells[:width]):
            numbers = sum(is_number(cells[at]) for cells in below)
            if not is_blank(cell, options.missing) and 2 * numbers > len(below):
                return top
    return commented


def _names_features(rows: list[_Row], width: int) -> bool:
    """Whether the first row starts with a name for ids, or has a word above numbers."""
    first, below = _names(rows[0]), [row.cells for row in rows[1:] if len(row.cells) == width]
    if columns.is_index(first[0]) or columns.is_id_name(first[0]):
        return True
    for at, cell in enumerate(first[:width]):
        values = [cells[at] for cells in below if not is_blank(cells[at])]
        if values and all(map(is_number, values)) and not (is_number(cell) or is_blank(cell)):
            return at == 0 or not rows[0].has_number or len(first) < width
    return False


def _labels_columns(rows: list[_Row], width: int, options: Request) -> bool:
    """Whether the first of these rows is a wide table's header."""
    corner, *rest = first = rows[0].cells
    below = [row.cells for row in rows[1:] if len(row.cells) == width]

    def is_word(cell: str) -> bool:
        return not is_number(cell) and not is_blank(cell, options.missing)

    for at, cell in enumerate(first[1:width], 1):
        if is_word(cell) and not (below and all(is_word(cells[at]) for cells in below)):
            return True
    if len(first) == width - 1 or (columns.is_label_name(corner) and corner):
        return True
    if not all(cell.isdecimal() for cell in rest) or len(set(rest)) < len(rest):
        return False
    if not corner and all(cells[0] for cells in below):
        return True
    if is_word(corner) and below and not any(is_word(cells[0]) for cells in below):
        return True
    if first == list(map(str, range(width))) and width > 2:
        return True
    if (corner.isdecimal() or is_word(corner)) and _like_no_other(rest, below):
        raise InputError(
            f"its first row ({columns.listing(first[:5])}) may be labels or values. Pass --header "
            "or --no-header."
        )
    return False


def _like_no_other(numbers: list[str], below: list[list[str]]) -> bool:
    """Whether distinct whole numbers set a row apart from those below it."""
    alike = sum(
        all(map(str.isdecimal, cells[1:])) and len(set(cells[1:])) == len(numbers)
        for cells in below
    )
    return 2 * alike < len(below)


def _fit_names(names: list[str], body: list[_Row], lines: list[str], wide: bool) -> tuple[str, ...]:
    """The header, made as wide as the rows where the difference has one clear meaning."""
    width = _usual_width(body) if body else len(names)
    body = [row for row in body if len(row.cells) == width]
    while len(names) > width and "" in (names[0], names[-1]):
        names = names[:-1] if names[-1] == "" else names[1:]
    if len(names) < width and not any(any(row.cells[len(names) :]) for row in body):
        return (*names, *[""] * (width - len(names)))  # each row ends with a delimiter
    if len(names) == width - 1:  # R gives its row names no heading
        labels = [row.cells[0] for row in body]
        quoted = all(lines[row.start].startswith('"') for row in body)
        if len(set(labels)) == len(labels) and (wide or quoted or is_counting(labels, (0, 1))):
            return ("", *names)
    return tuple(names)


def is_counting(cells: Sequence[str], starts: Sequence[int]) -> bool:
    return any(all(cell == str(n) for n, cell in enumerate(cells, start)) for start in starts)
