"""Recommendations in process, and which items they may have."""

import math
import warnings
import weakref
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.core.memory import refuse_beyond_memory
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.messages import Progress
from sparkfastals.model.data import ModelData
from sparkfastals.model.side import Side, at
from sparkfastals.model.sides import whole
from sparkfastals.model.tables import checksum
from sparkfastals.options import check_integer
from sparkfastals.scoring.derived import derived
from sparkfastals.scoring.exclusions import check_exclusion
from sparkfastals.scoring.requests import Requests, TopLists, answer
from sparkfastals.scoring.topk import NO_PAIRS, Best

_ROW_BYTES = 48
_MIN_COUNT = "min_count={} (--min-count)"
ENOUGH = 5  # ratings, below which an item's factors say more of its raters than of it
_SAMPLE, _CHECKED = 200, 100_000  # users, and listed items

# The rows that were last chosen from a side. Choosing them again finds their index built.
_chosen: "weakref.WeakKeyDictionary[Side, tuple[np.ndarray, Side]]" = weakref.WeakKeyDictionary()


def check_k(k: Any) -> int:
    return check_integer("k (--top)", k, 1, ids.MAX_IDS)


def transposed(model: ModelData) -> ModelData:
    """The model of Xᵀ."""
    return replace(model, users=model.items, items=model.users)


def check_min_count(min_count: Any) -> int:
    return check_integer("min_count (--min-count)", min_count, 0, 2**62)


def among(model: ModelData, items: Any = None, min_count: int = 0) -> ModelData:
    """The model with only the items that may be recommended."""
    side = allowed(model.items, items)
    if check_min_count(min_count):
        side = side.selected(lambda piece: only(piece, np.flatnonzero(piece.count >= min_count)))
    if not side.rows:
        raise InputError(f"No item has {min_count:,} ratings. Lower min_count (--min-count).")
    return model if side is model.items else replace(model, items=side)


def allowed(side: Side, given: Any, noun: str = "item") -> Side:
    """The rows with these ids, in memory; or with None, the side as it is."""
    if given is None:
        return side
    wanted = ids.distinct(given, f"{noun} id")
    side = side.holding(wanted)
    rows = ids.lookup_sorted(side.ids, wanted)
    found = rows >= 0
    if not found.any():
        raise InputError(
            f"The model knows none of the {len(wanted):,} allowed {noun}s. Check their ids."
        )
    if not found.all():
        warnings.warn(
            f"The model does not know {np.count_nonzero(~found):,} of the allowed {noun}s, such "
            f"as {wanted[int(found.argmin())].as_py()!r}. They are never listed.",
            DataWarning,
            stacklevel=2,
        )
    return only(side, np.sort(rows[found]))


def only(side: Side, rows: np.ndarray) -> Side:
    """These ascending rows: the same object as the last time, if they are the same rows."""
    if len(rows) == side.rows:
        return side
    last = _chosen.get(side)
    if last is None or not np.array_equal(last[0], rows):
        last = _chosen[side] = rows, derived(side, checksum(rows.data), lambda: side.take(rows))
    return last[1]


def recommend_tables(
    model: ModelData,
    users: Any,
    k: int,
    exclude: pa.Table | None = None,
    items: Any = None,
    min_count: int = 0,
) -> Iterator[pa.Table]:
    """user, item, rank and score, in batches, for each distinct user in the order asked."""
    k, asked = check_k(k), None if users is None else ids.distinct(users, "user id")
    full = whole(model, names=["items"])
    model = among(full, items, min_count)
    side = model.users if asked is None else model.users.holding(asked)
    pieces: Any = ((piece, None) for piece in side.pieces())
    if exclude is not None:
        check_exclusion(full, exclude, asked, model.items)
        pairs = exclude.select(["user", "item"]).combine_chunks()
        owned = side.pieces_with(pairs["user"], every=True)
        pieces = ((piece, at(pairs, own)) for piece, own in owned)
    progress = Progress("Listed items for", side.rows if asked is None else len(asked), "users")
    for piece, seen in pieces:
        model = replace(model, users=piece)
        for batch in Requests.of(model, asked, seen).batches(model.items, k):
            yield answer(model, k, batch).predicted(model).table()
            progress.add(len(batch.users))


def recommend(
    model: ModelData,
    users: Any,
    k: int,
    exclude: pa.Table | None = None,
    items: Any = None,
    min_count: int | None = 0,
) -> pa.Table:
    """As one table, from a model in memory. It warns of thin lists if both limits are None."""
    users = None if users is None else ids.as_ids(users, "user id")
    checked = items is None and min_count is None
    if users is not None and len(users) == 1:
        limited = model if checked else among(model, items, min_count or 0)
        lists = _one_list(model, limited, users, check_k(k), exclude)
        if checked:
            _warn_if_thin(model.items.count, lists.best.columns, k)
        return lists.table()
    refuse_long(model.users.rows if users is None else len(users), k, model.items, "recommend")
    table = pa.concat_tables(recommend_tables(model, users, k, exclude, items, min_count or 0))
    if checked:
        some = table["item"].take(np.arange(0, len(table), len(table) // _CHECKED + 1))
        _warn_if_thin(model.items.count, ids.lookup_sorted(model.items.ids, some), k)
    return table


def _one_list(
    model: ModelData, limited: ModelData, user: pa.Array, k: int, exclude: pa.Table | None
) -> TopLists:
    """For serving, where making a batch of one would take longer than the ranking."""
    from sparkfastals.scoring.ranker import Ranker

    rows, seen = ids.lookup_sorted(model.users.ids, user), NO_PAIRS.columns
    if exclude is not None:
        seen = ids.lookup_sorted(limited.items.ids, exclude["item"], "item id")
        seen = np.sort(seen[(ids.lookup(user, exclude["user"], "user id") == 0) & (seen >= 0)])
        # A new user may have no pairs. Otherwise most should count, and leave some item.
        if len(exclude) and not len(exclude) / 2 <= len(seen) < limited.items.rows:
            check_exclusion(model, exclude, user, limited.items)
    columns, scores, flat = Ranker.of(limited, k).one(rows.item(), seen)
    best = Best(np.zeros(len(columns), np.intp), columns, scores)
    lists = TopLists(Requests(user, rows), limited.items.ids, best)
    return lists.predicted(model) if flat or model.options.clip else lists


def refuse_long(lists: int, k: int, ranked: Side, command: str) -> None:
    rows = lists * min(check_k(k), ranked.rows)
    remedy = f"Ask for fewer at a time, or write them to a file with `sparkfastals {command}`."
    refuse_beyond_memory(rows * _ROW_BYTES, f"A table of {rows:,} results", remedy)


def warn_of_thin_lists(model: ModelData, k: int, option: str = _MIN_COUNT) -> None:
    """Say so if items with few ratings crowd the lists of a sample of users."""
    counts = model.items.held.count
    if counts.min(initial=ENOUGH) < ENOUGH:
        users = next(iter(model.users.pieces()))
        rows = np.arange(0, users.rows, math.ceil(users.rows / _SAMPLE))
        lists = answer(
            replace(model, users=users), min(k, 100), Requests(users.ids.take(rows), rows)
        )
        _warn_if_thin(counts, lists.best.columns, k, option)


def _warn_if_thin(counts: np.ndarray, listed: np.ndarray, k: int, option: str = _MIN_COUNT) -> None:
    found = counts[listed]
    if found.min(initial=ENOUGH) >= ENOUGH:
        return
    thin = (found > 0) & (found < ENOUGH)  # with none, an item's score is from its features
    if np.count_nonzero(thin) > len(thin) / 4 and k <= np.count_nonzero(counts >= ENOUGH):
        warnings.warn(
            f"About {round(thin.mean(), 1):.0%} of the recommendations are items with fewer than "
            f"{ENOUGH} ratings, whose scores are mostly chance. Set {option.format(ENOUGH)} to "
            "leave those out, or 1 to keep them without this warning.",
            DataWarning,
            stacklevel=2,
        )
