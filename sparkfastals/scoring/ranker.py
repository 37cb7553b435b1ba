"""Each user's best items, exactly: in the order of `predict`'s scores, and then of the ids.

So the answer depends neither on the index (`cones.py`) nor on how the users are cut into blocks.
"""

import math
import weakref
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparkfastals.core.threads import parallel_map, thread_count
from sparkfastals.kernels.lists import Lists, Rows
from sparkfastals.kernels.screening import GROUP, Cones, Work, list_best
from sparkfastals.model.data import ModelData
from sparkfastals.model.side import Side
from sparkfastals.scoring.cones import cones_of
from sparkfastals.scoring.derived import derived
from sparkfastals.scoring.topk import NO_PAIRS, Best, Pairs

_BLOCK = 1020  # users, at most, whose vectors and lists stay in the cache together
_BLOCK_BYTES = 1 << 18
_CONES, _ITEMS_A_CONE = 64, 512
_WORTH_CONES = 2000  # users; for fewer, grouping the items takes longer than it saves
_NO_ITEMS, _NO_FLOOR = np.zeros(0, np.int32), np.array([-np.inf])


@dataclass
class _Index:
    cones: Cones
    items: Rows
    users: int  # that it has served
    standings: dict[str, np.ndarray] = field(default_factory=dict)  # the items by a column


_indexes: "weakref.WeakKeyDictionary[Side, _Index]" = weakref.WeakKeyDictionary()


class Ranker:
    """Lists `k` items for each user. The items' index is kept for as long as they are."""

    def __init__(
        self, users: Side, items: Side, k: int, mean: float = 0.0, unknown_order: str = "bias"
    ) -> None:
        self._users, self._items, self._mean, self._order = users, items, mean, unknown_order
        self.k = min(k, items.rows)

    @classmethod
    def of(cls, model: ModelData, k: int) -> "Ranker":
        return cls(model.users, model.items, k, model.mean, model.kind.unknown_order)

    def best(self, rows: np.ndarray, seen: Pairs = NO_PAIRS, floors: Any = -np.inf) -> Best:
        """For the users at `rows` (−1 if unknown), the best items that are not `seen`.

        A query is a position in `rows`, and `seen` is sorted by query and then by item. The scores
        are those by which the items are ranked: `TopLists.predicted` makes predictions of them.
        Items that score below a user's floor may be left out.
        """
        index, shape = self._index(int(np.count_nonzero(rows >= 0))), (len(rows), self.k)
        sizes, listed = np.empty(len(rows), np.int32), np.empty(shape, np.int32)
        scores, floors = np.empty(shape), np.full(len(rows), floors)
        starts = seen.queries.searchsorted(np.arange(len(rows) + 1, dtype=seen.queries.dtype))
        left_out, step = seen.columns.astype(np.int32), self._step(len(rows))

        def block(start: int) -> None:
            own = slice(start, start + step)
            users, found = self._rows(rows[own]), (sizes[own], listed[own], scores[own])
            ruled_out = starts[start:], left_out, floors[own]
            self._fill(index, Lists.of(users, index.items, ruled_out, found))

        parallel_map(block, range(0, len(rows), step))
        queries = np.repeat(np.arange(len(rows)), sizes)
        if len(queries) == listed.size:
            return Best(queries, listed.ravel(), scores.ravel())
        filled = np.arange(self.k) < sizes[:, None]
        return Best(queries, listed[filled], scores[filled])

    def one(self, row: int, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """As `best`, with less ado: the items, their scores, and whether the user has no factors.

        `seen` ascends.
        """
        side, index, shape = self._users, self._index(1), (1, self.k)
        if row < 0:
            user = self._rows(np.array([row]))
        else:
            own = slice(row, row + 1)
            factors, scale = side.factors[own].astype(float), side.scale[own].astype(float)
            user = Rows(factors, scale, np.array([self._mean + side.bias[row]], float))
        size, listed, scores = np.empty(1, np.int32), np.empty(shape, np.int32), np.empty(shape)
        ruled_out = np.array([0, len(seen)]), seen, _NO_FLOOR
        flat = self._fill(index, Lists.of(user, index.items, ruled_out, (size, listed, scores)))
        return listed[0, : size.item()], scores[0, : size.item()], flat.item()

    def _fill(self, index: _Index, lists: Lists) -> np.ndarray:
        """Returns which of the users have no factors."""
        work = Work.of(index.cones, len(lists.sizes))
        standing = index.standings.get(self._order, _NO_ITEMS)
        list_best(index.cones, work, lists, standing)
        flat = work.flat.nonzero()[0]
        if not len(flat):
            return work.flat
        order = getattr(self._items, self._order)
        if standing is _NO_ITEMS:  # few models have such users, so it is sorted only now
            index.standings[self._order] = np.argsort(-order, kind="stable").astype(np.int32)
            return self._fill(index, lists)
        if self._order != "bias":  # which then stands in for the scores; a list may be short
            lists.scores[flat] = order.take(lists.listed[flat], mode="clip")
        return work.flat

    def _step(self, users: int) -> int:
        """The users in a block. Few users are still shared out among the threads."""
        fitting = _BLOCK_BYTES // (4 * self._items.rank + 8 * self.k)
        most = min(_BLOCK, max(fitting, 20 * GROUP))
        blocks = math.ceil(users / most / thread_count()) * thread_count()
        return max(GROUP, math.ceil(users / max(blocks, 1)))

    def _rows(self, rows: np.ndarray) -> Rows:
        side, known = self._users, rows >= 0
        if not known.any():  # the side may have no rows at all
            return Rows(np.zeros((len(rows), side.rank)), known * 0.0, self._mean + known * 0.0)
        factors = np.ascontiguousarray(side.factors[rows], np.float64)
        return Rows(factors, side.scale[rows] * known, self._mean + side.bias[rows] * known)

    def _index(self, users: int) -> _Index:
        items, index = self._items, _indexes.get(self._items)
        served = users + (index.users if index else 0)
        if index is None or index.users < _WORTH_CONES <= served:
            count = min(_CONES, items.rows // _ITEMS_A_CONE) * (served >= _WORTH_CONES)
            numbers = (np.asarray(column, float) for column in (items.scale, items.bias))
            rows = Rows(*map(_read_only, (items.factors, *numbers)))
            cones = derived(items, f"cones{count}", lambda: cones_of(rows, self._users, count))
            index = _indexes[items] = _Index(cones, rows, served)
        index.users = served
        return index


def _read_only(array: np.ndarray) -> np.ndarray:
    """As a loaded model's arrays are, so that one compiled kernel serves both."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
