"""Which columns hold the user, the item and the rating."""

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from sparkfastals.core import ids
from sparkfastals.core.entries import UNNAMED, Naming
from sparkfastals.errors import InputError
from sparkfastals.io.cells import is_number
from sparkfastals.io.options import Request
from sparkfastals.io.tally import ReadTally
from sparkfastals.io.times import are_dates

# The first values of a column as text, without the gaps; None where only a job could tell.
Sample = Callable[[int], Sequence[str] | None]

# For each role, groups of names in falling order of preference, as `plain` spells them.
_USERS = "customer cust member reviewer voter participant visitor person profile client account"
_ITEMS = "movie product book film song track game anime joke article business recipe app isbn asin"
_ROWS = ["row", "rowid", "rowindex"]
_USUAL = {
    "user": (
        ["userid", "uid"],
        ["user", "users", "useridx", "userindex"],
        [name + "id" for name in _USERS.split()],
        [*_USERS.split(), "username", "userno"],
        _ROWS,
    ),
    "item": (
        ["itemid", "iid"],
        ["item", "items", "itemidx", "itemindex"],
        [name + "id" for name in _ITEMS.split()],
        [*_ITEMS.split(), "sku", "parentasin", "itemname", "itemno"],
        ["commentid", "artistid", "artist", "col", "column", "colid", "columnid", "colindex"],
    ),
    "rating": (
        ["rating", "ratings"],
        ["bookrating", "movierating", "userrating", "ratingvalue", "stars", "starrating"],
        ["score", "vote", "overall", "grade", "rate"],
        ["value", "val", "label", "preference", "prediction"],
    ),
}
NO_VALUES = "; no value column, so each row counts as 1"
_COUNTS = (
    "count counts cnt plays playcount listens listencount clicks clickcount views viewcount visits "
    "purchases quantity qty frequency freq weight strength eventstrength confidence"
)
_EVENT_TYPE = re.compile(r"(event|action|behaviou?r|interaction)(type|name)?|type")
_TIMESTAMP = re.compile(r"[0-9]{8,}(\.[0-9]*)?|[0-9](\.[0-9]*)?[eE]\+?(0?[89]|1[0-9])")
_INDEX = re.compile(r"|unnamed\d+|index|indexlevel\d+")
_ENDS_IN_ID = re.compile(r"([\W_](?i:id)|[a-z]I[dD])$")
_MOST_UNNAMED = 8  # more unnamed columns than this may well be a wide table
_TIME = re.compile(r"ts|.*(timestamp|time|date)|(created|updated|rated)(at|on)?")


@dataclass(frozen=True)
class ColumnChoice:
    """The columns that are read, user and item first, and how to name them to a user."""

    places: dict[str, int]  # each role's position
    text: str
    guessed: tuple[int, ...] = ()  # the positions that neither a flag nor a usual name gave
    note: str = ""
    naming: Naming = UNNAMED
    carried: dict[str, int] = field(default_factory=dict)  # each column's position, by its key

    @property
    def positions(self) -> tuple[int, ...]:
        return tuple(self.places.values())

    def tally(self, *notes: str) -> ReadTally:
        return ReadTally(self.text, notes=[self.note, *notes], naming=self.naming)


def plain(name: str) -> str:
    """A name without its case, punctuation or type suffix: `User-ID:token` is `userid`."""
    return re.sub(r":(token|float)$|[\W_]", "", name.casefold())


@functools.lru_cache(4096)
def role_of(name: str) -> str | None:
    key = plain(name)
    return next((role for role in _USUAL if any(key in group for group in _USUAL[role])), None)


def is_index(name: str) -> bool:
    """Whether pandas or R would give this name to a column of row numbers."""
    return bool(_INDEX.fullmatch(plain(name)))


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:12])
    return shown + (f" and {len(names) - 12:,} more" if len(names) > 12 else "")


def find(wanted: str | int, names: Sequence[str] | None, width: int, flag: str) -> int:
    """The position of the column that a flag names."""
    text = str(wanted)
    for spelling in (str, str.casefold, plain):
        found = [at for at, name in enumerate(names or ()) if spelling(name) == spelling(text)]
        if len(found) == 1 and (spelling(text) or not text):
            return found[0]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are called {text!r}. Give {flag} a position.")
    if re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= width:
        return int(text) - 1
    present = "There is no header" if names is None else f"The columns are {listing(names)}"
    raise InputError(
        f"There is no column {text!r}. {present}. Give {flag} a column's name, or a position "
        f"from 1 to {width}."
    )


def skipped(names: Sequence[str] | None, width: int, options: Request) -> set[int]:
    """The positions that `skip_cols` stands for."""
    found: set[int] = set()
    for given in map(str, options.skip_cols):
        for part in [given] if given in (names or ()) else map(str.strip, given.split(",")):
            span = re.fullmatch(r"([0-9]{1,9})-([0-9]{1,9})", part)
            if span and part not in (names or ()) and 1 <= int(span[1]) <= int(span[2]) <= width:
                found.update(range(int(span[1]) - 1, int(span[2])))
            else:
                found.add(find(part, names, width, "--skip-cols"))
    return found


def choose(
    names: Sequence[str] | None, width: int, options: Request, sample: Sample
) -> ColumnChoice:
    """Find columns by flag, then by their usual names, then by position."""
    roles = [role for role in options.roles if role != "rating" or options.reads_values]
    taken = _by_flag(roles, names, width, options)
    free = sorted(set(range(width)) - set(taken.values()) - skipped(names, width, options))
    unnamed = names is None or _numbered(names)
    if names is not None:
        for role in roles:
            if (
                role not in taken
                and (at := _by_name(role, names, free, options.events)) is not None
            ):
                taken[role] = at
                free.remove(at)
        free = [at for at in free if _could_be_anything(names[at])]
        if "user" in taken and options.user_col is None and plain(names[taken["user"]]) in _ROWS:
            matrix = "item" in taken and plain(names[taken["item"]]).startswith("col")
            rivals = not matrix and len(taken) + len(free) > len(roles)
            _refuse_counter(taken["user"], sample, rivals)
    lacking = [role for role in roles if role not in taken]
    if options.events and "rating" in lacking:
        after = free[len(lacking) - 1 :]
        if not (unnamed and after and _holds_counts(after[0], sample)):
            roles.remove("rating")
            lacking.remove("rating")
    spare = 0 if options.needs_values or taken else 1  # a file of pairs may hold ratings too
    if unnamed and not taken and len(free) > _MOST_UNNAMED:
        raise InputError(
            f"There are {width:,} columns and none has a name. Pass --wide (wide=True) if each "
            f"item has a column; otherwise give positions with {_flags(roles)}."
        )
    if lacking and (len(free) < len(lacking) or (not unnamed and len(free) > len(lacking) + spare)):
        raise _not_found(lacking[len(free) :] or lacking, names, width)
    if names and not unnamed and any(is_number(names[at]) for at in free[: len(lacking)]):
        raise _not_found(lacking, names, width)
    taken.update(zip(lacking, free, strict=False))
    surplus = unnamed and "user" in lacking and len(free) > 3 and not options.skip_cols
    if surplus and len(sample(free[0]) or ()) > 2:
        _refuse_counter(free[0], sample, rivals=not are_times(sample(free[3]) or ()))

    def called(at: int) -> str:
        return f"column {at + 1}" if names is None or not names[at] else repr(names[at])

    note = ""
    if lacking and not unnamed:
        guesses = ", ".join(f"{called(taken[role])} as the {role}" for role in lacking)
        note = f"Took {guesses}, by position. Name the columns with {_flags(lacking)} to be sure."
    text = ", ".join(f"{role} = {called(taken[role])}" for role in roles)
    text += NO_VALUES * (options.events and "rating" not in roles)
    guessed = tuple(taken[role] for role in lacking)
    places = {role: taken[role] for role in roles}
    own = {at: role for role, at in places.items()}
    spelled = list(names or (own.get(at, f"column {at + 1}") for at in range(width)))
    keys = _keys(spelled)
    naming = Naming(tuple((spelled[at], keys[at], own.get(at, "")) for at in range(width)))
    if options.events and "time" not in roles:
        rest = sorted(set(range(width)) - set(own) - skipped(names, width, options))
        if (at := _with_times(names, rest, sample)) is not None:
            naming = naming._replace(unused_times=str(at + 1) if unnamed else spelled[at])
    carried = {key: at for at, key in enumerate(keys) if options.whole == "columns"}
    return ColumnChoice(places, text, guessed, note, naming, carried)


def _keys(names: Sequence[str]) -> list[str]:
    """Distinct names that suit Spark's SQL, and are the same wherever a column stands."""
    seen: Counter[str] = Counter()
    keys = []
    for name in names:
        seen[name] += 1
        keys.append(f"x{name.encode(errors='replace').hex()}_{seen[name]}")
    return keys


def _with_times(names: Sequence[str] | None, free: list[int], sample: Sample) -> int | None:
    """A column that holds times, by its first values or, where those are not at hand, its name."""
    named = [at for at in free if names and _TIME.fullmatch(plain(names[at]))]
    others = [at for at in free[:_MOST_UNNAMED] if not (names and is_id_name(names[at]))]
    for at in named + others:
        # The column is not needed, so it is no fault if it cannot be read.
        with contextlib.suppress(ValueError, TypeError, OverflowError, NotImplementedError):
            values = sample(at)
            if at in named if values is None else are_dates(values, at in named):
                return at
    return None


def _by_flag(
    roles: Sequence[str], names: Sequence[str] | None, width: int, options: Request
) -> dict[str, int]:
    taken: dict[str, int] = {}
    for role in roles:
        if (wanted := options.named.get(role)) is None:
            continue
        if role == "rating" and wanted == "" and "" not in (names or ()):
            raise InputError(
                "Only an event log may have no ratings. Pass --implicit (implicit=True), or give "
                "--rating-col a column."
            )
        at = find(wanted, names, width, f"--{role}-col")
        for other in (other for other in taken if taken[other] == at):
            raise InputError(f"--{other}-col and --{role}-col name the same column.")
        taken[role] = at
    return taken


def _refuse_counter(at: int, sample: Sample, rivals: bool) -> None:
    """Stop where the users' column may only number the rows, and another could take its place."""
    if rivals and ((values := sample(at)) is None or is_counting(values)):
        raise InputError(
            f"Column {at + 1} {'may count' if values is None else 'counts'} the rows, and nothing "
            f"says whether it holds the users. Pass --skip-cols {at + 1} if it is an index, or "
            f"name the users' column with --user-col (user_col=), as in --user-col {at + 1}."
        )


def are_times(values: Sequence[str]) -> bool:
    """Whether these are text, or numbers as large as 20240131 or a Unix time."""
    return 2 * sum(is_number(v) and not _TIMESTAMP.fullmatch(v) for v in values) <= len(values)


def _holds_counts(at: int, sample: Sample) -> bool:
    if (values := sample(at)) is None:
        raise InputError(
            f"Column {at + 1} has no name, and may hold counts or times. Pass --rating-col "
            f"{at + 1} (rating_col={at + 1}) for counts, or --rating-col '' (rating_col='')."
        )
    return not are_times(values)


def _numbered(names: Sequence[str]) -> bool:
    """Whether these are the names that pandas, R or Spark give to unnamed columns."""
    named = [name for name in names if not is_index(name)]
    patterns = ("{}", 0), ("V{}", 1), ("X{}", 1), ("_c{}", 0), ("_{}", 1), ("f{}", 0)
    return any(
        all(name == pattern.format(n) for n, name in enumerate(named, first))
        for pattern, first in patterns
    )


def _could_be_anything(name: str) -> bool:
    if is_index(name):
        return False
    key = plain(name)
    return not (_TIME.fullmatch(key) or _EVENT_TYPE.fullmatch(key) or role_of(name))


def _by_name(role: str, names: Sequence[str], free: list[int], events: bool) -> int | None:
    keys = {at: plain(names[at]) for at in free}
    for group in (*_USUAL[role], *[_COUNTS.split()] * (events and role == "rating")):
        found = [at for at, key in keys.items() if key in group]
        if len(found) > 1:
            raise InputError(
                f"The {role} could be any of the columns {listing([names[at] for at in found])}. "
                f"Choose one with --{role}-col ({role}_col=), by name or by position."
            )
        if found:
            return found[0]
    return None


def _flags(roles: Sequence[str]) -> str:
    flags = ", ".join(f"--{role}-col" for role in roles)
    return f"{flags} ({', '.join(f'{role}_col=' for role in roles)})"


def _not_found(roles: Sequence[str], names: Sequence[str] | None, width: int) -> InputError:
    events = ""
    if list(roles) == ["rating"]:
        events = " If each row is an event, such as a click, pass --implicit (implicit=True)."
    if names is None:
        return InputError(
            f"There is no column for the {roles[-1]}: rows have {width} "
            f"value{'s' * (width != 1)}. Each row needs a user, an item and, for fitting and "
            f"evaluating, a rating. If the values are split wrongly, set --delimiter.{events}"
        )
    return InputError(
        f"Cannot tell which column holds the {' or '.join(roles)} among {listing(names)}. Name it "
        f"with {_flags(roles)}, or pass --wide (wide=True) if each item has a column.{events}"
    )


def is_label_name(name: str) -> bool:
    """Whether a wide table's first column, by its name, labels the rows."""
    general = plain(name) in ("id", "name", "key", "sample", "subject")
    return general or is_index(name) or role_of(name) == "user" or bool(_ENDS_IN_ID.search(name))


def is_id_name(name: str) -> bool:
    """Whether a column holds users or items, by its name."""
    return not is_index(name) and (is_label_name(name) or role_of(name) == "item")


def labels(names: Sequence[Any]) -> list[str]:
    """Columns' names as text. Those of several levels go by the last, if that tells them apart."""
    last = [ids.spell(name[-1] if isinstance(name, tuple) else name) for name in names]
    return last if len(set(last)) == len(last) else list(map(ids.spell, names))


def is_counting(values: Sequence[str]) -> bool:
    """Whether these count the rows: from 0 or 1 or, if they are many, from anywhere."""
    if not values or not re.fullmatch("[0-9]{1,18}" if len(values) >= 10 else "[01]", values[0]):
        return False
    return all(value == str(n) for n, value in enumerate(values, int(values[0])))
