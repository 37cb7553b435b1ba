"""A sample of users with some of their events held out, on whom lists are judged."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.arrays import SideArray
from sparkfastals.core.distributed import by_shard
from sparkfastals.engines.base import ITEMS, USERS, Block, Engine, Task
from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Cells, Until
from sparkfastals.model.side import Side
from sparkfastals.scoring.ranker import Ranker
from sparkfastals.scoring.ranking import MEANS, sums
from sparkfastals.scoring.topk import NO_PAIRS, Best, Pairs, joined, keep_best, known_pairs
from sparkfastals.solvers.shared.problem import Factors

Array = np.ndarray
DEPTH = 20
MOST_EVENTS = 2_000_000  # of a panel's users, which the driver holds
_SHARE = 0.2  # of a sampled user's events
_USERS = 800, 2500  # that are expected to have an event held out
_ENOUGH_EVENTS = 20_000  # held out; users who have more between them are fewer


@dataclass(frozen=True)
class Withheld:
    """As a transform: leaves out a share of the events of every `stride`th user."""

    seed: int
    stride: int

    @classmethod
    def of(cls, data: Ingested, seed: int) -> "Withheld":
        users, events = data.shape[USERS], data.moments.count
        usable = users * (1 - (1 - _SHARE) ** (events / users))
        panel = np.clip(_ENOUGH_EVENTS * usable / (_SHARE * events), *_USERS)
        return cls(seed, max(1, round(usable / panel), math.ceil(events / MOST_EVENTS)))

    def __call__(self, block: Block) -> Block:
        return block.only(~(Cells(self.seed, 0, _SHARE).marks(block)[0] & self.sampled(block)))

    def sampled(self, block: Block) -> Array:
        return of_users(block, lambda users: users % np.uint32(self.stride) == 0)

    def panel(self, data: Engine, until: Until | None = None) -> "Panel":
        """The sampled users who have events both to learn from and to find."""
        users, items, out, liked = gathered(data, _events, withheld=self, until=until)
        chosen = np.intersect1d(users[out & liked], users[~out & liked])
        return Panel.of(data, chosen, users, items, ~out, out & liked)


@dataclass(frozen=True)
class Panel:
    data: Engine
    users: Array  # their numbers, ascending; a query is a place in this
    seen: Pairs
    wanted: Pairs

    @classmethod
    def of(
        cls, data: Engine, chosen: Array, users: Array, items: Array, seen: Array, wanted: Array
    ) -> "Panel":
        """The chosen users, from pairs of which some are marked as seen and some as wanted."""
        queries = np.where(np.isin(users, chosen), np.searchsorted(chosen, users), -1)
        return cls(data, chosen, *(known_pairs(queries[m], items[m]) for m in (seen, wanted)))

    def rows(self, side: int, array: SideArray, numbers: Array) -> Array:
        """Those with these ascending numbers, wherever the array lies."""
        return np.concatenate(by_shard(_rows_of, array, self.data.numbers(side), numbers))

    def lists(self, users: Array, items: SideArray, unseen: bool = True) -> Best:
        """Given the factors of all items, and of the panel's users or, unless `unseen`, of any."""
        found = by_shard(
            _best, users, self.seen if unseen else NO_PAIRS, items, self.data.numbers(ITEMS)
        )
        return found[0] if len(found) == 1 else keep_best(joined(found), DEPTH)

    def ndcg(self, factors: Factors) -> float:
        return self._ndcg(self.lists(self.rows(USERS, factors.a, self.users), factors.b))

    def popular_ndcg(self, counts: SideArray) -> float:
        return self._ndcg(self.lists(np.ones((len(self.users), 1)), counts[:, None].astype(float)))

    def _ndcg(self, best: Best) -> float:
        return float(sums(best, self.wanted, DEPTH)[MEANS.index("ndcg")] / len(self.users))


def gathered(data: Engine, task: Task, **shared: Any) -> list[Array]:
    """The arrays that a task makes of some entries in each block, joined."""
    parts = data.by_block(data.distributed_side or USERS, task, **shared)
    return list(map(np.concatenate, zip(*parts, strict=True)))


def of_users(block: Block, test: Callable[[Array], Array]) -> Array:
    """Which entries are of users whose numbers pass the test."""
    if block.side == USERS:
        return np.repeat(test(block.rows), np.diff(block.indptr))
    return test(block.column_numbers)


def cells(block: Block) -> tuple[Array, Array]:
    """The user and the item of each entry, in a block of a side that `by_block` can take."""
    rows = np.repeat(block.rows, np.diff(block.indptr))
    columns = block.column_numbers.astype(np.int32)
    return (rows, columns) if block.side == USERS else (columns, rows)


def _events(block: Block, withheld: Withheld, until: Until | None) -> tuple[Array, ...]:
    block = block.only(withheld.sampled(block))
    block = until(block) if until else block
    return *cells(block), Cells(withheld.seed, 0, _SHARE).marks(block)[0], block.values > 0


def _rows_of(array: Array, numbers: Array, wanted: Array) -> Array:
    return array[wanted[(wanted >= numbers[0]) & (wanted <= numbers[-1])] - numbers[0]]


def _best(users: Array, seen: Pairs, items: Array, numbers: Array) -> Best:
    """Each user's best among these items, by the items' numbers."""
    first, ranker = int(numbers[0]), Ranker(_plain(users), _plain(items), DEPTH)
    best = ranker.best(np.arange(len(users)), Pairs(seen.queries, seen.columns - first))
    return best._replace(columns=best.columns + np.int64(first))


def _plain(factors: Array) -> Side:
    zeros = np.zeros(len(factors))
    return Side(pa.nulls(len(factors)), zeros, zeros + 1, zeros, factors)
