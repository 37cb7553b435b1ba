"""How to read an input. Every field has a default, and most are found from the data."""

import codecs
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, get_args

from sparkfastals.core.roles import IDS, RATING, ROLES, optional_roles
from sparkfastals.errors import InputError
from sparkfastals.options import option

FORMATS = ("csv", "parquet", "jsonl", "mtx", "netflix", "npy", "npz", "xlsx", "table")
DUPLICATE_RULES = ("mean", "last", "sum", "error")
SPACES = " "  # as a delimiter: any run of spaces and tabs
_DELIMITERS = {"comma": ",", "tab": "\t", "\\t": "\t", "semicolon": ";", "pipe": "|", "space": " "}


def _column(help: str) -> Any:
    return option(None, help, metavar="COLUMN")


@dataclass(frozen=True)
class ReadOptions:
    """The options of every reader; None means "find it from the data". See docs/input.md."""

    user_col: str | int | None = _column(
        "The users' column, by name, or by position from 1.  [default: found by its usual names]"
    )
    item_col: str | int | None = _column("The items' column.")
    rating_col: str | int | None = _column("The ratings' column; '' for events with none.")
    weight_col: str | int | None = _column("The column of each entry's weight in the loss.")
    duplicates: str = option("mean", "What a repeated (user, item) pair becomes.", DUPLICATE_RULES)
    skip_bad_rows: bool = option(False, "Skip and count rows that cannot be read.")
    format: str | None = option(
        None, "The input's format; table is one in Spark's catalog.  [default: detected]", FORMATS
    )
    sheet: str | int | None = option(
        None, "A workbook's sheet, by name or by position from 1.", metavar="SHEET"
    )
    delimiter: str | None = option(
        None, "Between values: comma, tab, semicolon, pipe, space, or the characters themselves."
    )
    header: bool | None = option(None, "Whether a row names the columns.")
    encoding: str | None = option(
        None, "The text's encoding, such as cp1251 or shift_jis.", metavar="NAME"
    )
    decimal: str | None = option(None, "The decimal mark.", [".", ","])
    missing: tuple[str | float, ...] = option(
        (),
        "A value that means no rating, such as 99. May be repeated.",
        accepts="str | float | Iterable[str | float] | None",
        metavar="VALUE",
    )
    wide: bool = option(False, "The input has a row for each user and a column for each item.")
    row_labels: bool | None = option(
        None, "Whether the first column of a wide table labels its rows."
    )
    skip_cols: tuple[str | int, ...] = option(
        (),
        "Columns to leave out: names, positions or ranges, such as age,3-6.",
        accepts="str | int | Iterable[str | int] | None",
        metavar="COLUMNS",
    )
    time_col: str | int | None = _column(
        "The column of times. Lists then follow trends; for ratings it says which repeat is last."
    )
    day_first: bool | None = option(None, "Whether a date such as 03/04/2024 has its day first.")

    def __post_init__(self) -> None:
        for declared in fields(ReadOptions):
            switch = bool in (declared.type, *get_args(declared.type))
            if allowed := (True, False) if switch else declared.metadata["choices"]:
                self._check(
                    declared.name, allowed if declared.default is not None else (*allowed, None)
                )
        for name in (f"{role}_col" for role in ROLES):
            if not isinstance(value := getattr(self, name), str | numbers.Integral | None):
                raise InputError(f"{name} is {value!r}. Give a column's name or its position.")
        if not isinstance(self.sheet, str | numbers.Integral | None):
            raise InputError(f"sheet is {self.sheet!r}. Give a sheet's name or its position.")
        for name in ("missing", "skip_cols"):
            object.__setattr__(self, name, _as_tuple(name, getattr(self, name)))
        if self.delimiter is not None:
            object.__setattr__(self, "delimiter", _delimiter(self.delimiter))
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _encoding(self.encoding))
        if self.wide and (self.item_col is not None or self.rating_col is not None):
            raise InputError(
                "A wide table has a column for each item, so --item-col and --rating-col do not "
                "apply. Leave columns out with --skip-cols."
            )
        if self.row_labels is False and self.user_col is not None:
            raise InputError("--user-col names the row labels, so leave out --no-row-labels.")

    def _check(self, name: str, allowed: tuple[Any, ...]) -> None:
        value = getattr(self, name)
        if not any(type(value) is type(choice) and value == choice for choice in allowed):
            raise InputError(f"{name} is {value!r}. Use one of {', '.join(map(repr, allowed))}.")


@dataclass(frozen=True)
class Request(ReadOptions):
    """The user's options, and what the caller wants: ratings, events, or only pairs."""

    ratings: bool = True
    events: bool = False  # with `ratings`: where no column holds a value, each row has 1
    whole: str = ""  # to carry all "columns" along too, or each of the "rows"' number as `order`

    @classmethod
    def of(
        cls, options: ReadOptions, ratings: bool = True, events: bool = False, whole: str = ""
    ) -> "Request":
        given: dict[str, Any] = vars(options) | {"ratings": ratings, "events": events and ratings}
        given |= {} if ratings else {"weight_col": None, "time_col": None}
        given["whole"] = whole
        request = cls(**given)
        if request.wide:
            request.refuse_extras("A wide table")
        return request

    @property
    def named(self) -> dict[str, str | int]:
        """For each role whose option is given, the column that it names."""
        return {role: at for role in ROLES if (at := getattr(self, f"{role}_col")) is not None}

    @property
    def roles(self) -> list[str]:
        """The columns of the entries."""
        wanted = dict.fromkeys([*IDS, *self.named], True) | {RATING.name: self.ratings}
        return [role for role in ROLES if wanted.get(role)]

    @property
    def reads_values(self) -> bool:
        return self.ratings and not (self.events and self.rating_col == "")

    @property
    def needs_values(self) -> bool:
        return self.ratings and not self.events

    def refuse_extras(self, what: str) -> None:
        """For an input that has room for only a user, an item and a rating."""
        for name in (role.name for role in optional_roles(self.named) if role != RATING):
            raise InputError(
                f"{what} has no column of {name}s, so --{name}-col ({name}_col=) does not apply. "
                f"Give a table with a user, an item, a rating and a {name} on each row."
            )


def _as_tuple(name: str, given: Any) -> tuple[Any, ...]:
    if given is None:
        return ()
    values = (
        tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    )
    if not all(isinstance(value, str | numbers.Real) for value in values):
        raise InputError(f"{name} is {given!r}. Give a string or a number, or a list of them.")
    return values


def _delimiter(given: Any) -> str:
    text = _DELIMITERS.get(given.lower(), given) if isinstance(given, str) else ""
    if not text or set(text) & set('"\r\n\0'):
        raise InputError(
            f"The delimiter cannot be {given!r}. Give the characters between two values, or one "
            "of comma, tab, semicolon, pipe and space."
        )
    return text


def _encoding(given: Any) -> str:
    try:
        "a".encode(given)
        return codecs.lookup(given).name
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"There is no encoding {given!r}. Use a name such as utf-8, utf-16, cp1252 or latin-1."
        ) from None
