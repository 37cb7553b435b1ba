"""Requests for lists as data, and the one function that answers a batch of them.

In process it is called on each batch in turn. Spark's tasks call it too: see `spark/lists.py`.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.model.data import ModelData
from sparkfastals.model.side import Side
from sparkfastals.scoring.topk import NO_PAIRS, Best, Pairs, joined, known_pairs, places

RESULT_ROWS = 1 << 21  # made at once
_BATCH_WORK = 10**12  # multiplications, at most, for one batch: some seconds' worth
_RANK, _SCORE = pa.int32(), pa.float64()
_NOTHING = Best(*NO_PAIRS, np.zeros(0))


class Requests(NamedTuple):
    """Some users, each with the items to leave out of their list. A user may come twice."""

    users: pa.Array
    rows: np.ndarray  # in the model, or −1
    exclude: Pairs = NO_PAIRS  # sparse rows: one for each request, over `items`
    items: pa.Array | None = None  # by default the model's, which are then in memory

    @classmethod
    def of(
        cls, model: ModelData, users: pa.Array | None = None, exclude: pa.Table | None = None
    ) -> "Requests":
        """Of distinct ids, by default all of the model's, and a table of user and item."""
        if users is None:
            users, rows = model.users.ids, np.arange(model.users.rows)
        else:
            rows = ids.lookup_sorted(model.users.ids, users)
        if exclude is None or model.items.held.rows:
            return cls(users, rows, cells(users, model.items.held.ids, exclude))
        items = ids.distinct(exclude["item"], "item id").sort()
        return cls(users, rows, cells(users, items, exclude), items)

    def excluded_from(self, piece: Side) -> Pairs:
        if self.items is None:
            return self.exclude
        queries, columns = self.exclude
        return known_pairs(queries, ids.lookup_sorted(piece.ids, self.items)[columns])

    def between(self, start: int, stop: int) -> "Requests":
        rows = self.rows[start:stop]
        exclude = self.exclude.between(start, start + len(rows))
        return Requests(self.users[start:stop], rows, exclude, self.items)

    def batches(self, items: Side, k: int) -> Iterator["Requests"]:
        """So many at a time that their lists are small, and come soon from a piece of `items`."""
        work = (items.rows // max(len(items.firsts), 1) + 1) * (items.rank + 1)
        step = min(RESULT_ROWS // min(k, items.rows or 1), _BATCH_WORK // work) or 1
        for start in range(0, max(len(self.rows), 1), step):
            yield self.between(start, start + step)


def cells(users: pa.Array, items: pa.Array, pairs: pa.Table | None) -> Pairs:
    """Those of the pairs that have one of these users and one of these ascending items."""
    if pairs is None:
        return NO_PAIRS
    queries = ids.lookup(users, pairs["user"], "user id")
    return known_pairs(queries, ids.lookup_sorted(items, pairs["item"], "item id"))


class TopLists(NamedTuple):
    """A list for each request. Its scores are those by which the items were ranked."""

    requests: Requests
    items: pa.Array  # of which `best.columns` are positions
    best: Best

    def merged(self, later: "TopLists", k: int) -> "TopLists":
        """The k best of these and of lists from greater ids, which therefore lose ties."""
        if not len(self.items):
            return later
        listed, columns = np.unique(later.best.columns, return_inverse=True)
        both = joined([self.best, later.best._replace(columns=columns + len(self.items))])
        # Complex numbers sort by one part and then the other, and two sorted runs in one pass.
        order = np.argsort(both.queries - 1j * both.scores, kind="stable")
        order = order[places(both.queries[order]) < k]
        items = pa.concat_arrays([self.items, later.items.take(listed)])
        return TopLists(self.requests, items, Best(*(array[order] for array in both)))

    def floors(self, k: int) -> np.ndarray:
        """The last score of each full list, and else −∞."""
        sizes = np.bincount(self.best.queries, minlength=len(self.requests.rows))
        return np.append(-np.inf, self.best.scores)[np.cumsum(sizes) * (sizes == k)]

    def predicted(self, model: ModelData) -> "TopLists":
        """With predictions for scores: clipped, and no longer counts where items went by those."""
        queries, columns, scores = self.best
        if model.kind.unknown_order != "bias":
            flat = _flat(model.users, self.requests.rows)
            scores = np.where(flat[queries], model.mean, scores) if flat.any() else scores
        if model.options.clip is not None:
            scores = np.clip(scores, *model.options.clip)
        return TopLists(self.requests, self.items, Best(queries, columns, scores))

    def table(self) -> pa.Table:
        """user, item, rank and score."""
        users, best = self.requests.users, self.best
        if len(users) == 1:
            ranks = np.arange(1, len(best.queries) + 1, dtype=np.int32)
        else:
            ranks = (places(best.queries) + 1).astype(np.int32)
        numbers = ids.from_numpy(ranks, _RANK), ids.from_numpy(best.scores, _SCORE)
        columns = [ids.take(users, best.queries), ids.take(self.items, best.columns), *numbers]
        return pa.Table.from_arrays(columns, schema=_schema(users.type, self.items.type))


def answer(model: ModelData, k: int, requests: Requests, order: str | None = None) -> TopLists:
    """Each user's k best items or, as a baseline, those with the greatest "count" or "bias".

    Items in parts are ranked a part at a time. What cannot beat the lists so far is skipped.
    """
    from sparkfastals.scoring.ranker import Ranker  # loads numba, which predictions do without

    rows = requests.rows if order is None else np.full_like(requests.rows, -1)
    lists = TopLists(requests, pa.array([], pa.int64()), _NOTHING)
    for piece in model.items.pieces():
        if piece.rows:
            ranker = Ranker(model.users, piece, k, model.mean, order or model.kind.unknown_order)
            best = ranker.best(rows, requests.excluded_from(piece), lists.floors(k))
            lists = lists.merged(TopLists(requests, piece.ids, best), k)
    return lists


def _flat(side: Side, rows: np.ndarray) -> np.ndarray:
    """Which of these users have no factors. The first factor settles that for most."""
    if not side.rows:
        return rows < 0
    flat: Any = ~side.factors[rows, :1].any(axis=1)
    flat[flat] = ~side.factors[rows[flat]].any(axis=1)
    return flat | (rows < 0) | (side.scale[rows] == 0)


@functools.cache
def _schema(user: pa.DataType, item: pa.DataType) -> pa.Schema:
    return pa.schema({"user": user, "item": item, "rank": _RANK, "score": _SCORE})
