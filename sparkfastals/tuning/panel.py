"""A sample of users with some of their events held out, on whom lists are judged."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparkfastals.core.held import by_block
from sparkfastals.core.threads import parallel_map
from sparkfastals.engines.base import ITEMS, USERS, Block, Engine
from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Cells
from sparkfastals.kernels.leaders import keep_leaders
from sparkfastals.solvers.shared.problem import Factors

Array = np.ndarray
DEPTH = 20
_SHARE = 0.2  # of a sampled user's events
_USERS = 2500  # that are expected to have an event held out
_MOST_EVENTS = 2_000_000  # of theirs, which the driver holds
_TILE = 256, 2048  # users and items scored at once


@dataclass(frozen=True)
class Withheld:
    """As a transform: leaves out a share of the events of every `stride`th user."""

    seed: int
    stride: int

    @classmethod
    def of(cls, data: Ingested, seed: int) -> "Withheld":
        users, events = data.shape[USERS], data.moments.count
        usable = users * (1 - (1 - _SHARE) ** (events / users))
        return cls(seed, max(1, round(usable / _USERS), math.ceil(events / _MOST_EVENTS)))

    def __call__(self, block: Block) -> Block:
        return block.only(~(Cells(self.seed, 0, _SHARE).marks(block)[0] & self.sampled(block)))

    def sampled(self, block: Block) -> Array:
        if block.side == USERS:
            return np.repeat(block.rows % self.stride == 0, np.diff(block.indptr))
        return (block.indices + np.uint32(block.first_column)) % np.uint32(self.stride) == 0


class Panel:
    """The sampled users who have events both to learn from and to find."""

    def __init__(self, data: Engine, withheld: Withheld) -> None:
        parts = data.map_blocks(data.parted or USERS, _events, (), (withheld,))
        users, items, out, liked = map(np.concatenate, zip(*(p for _, p in parts), strict=True))
        self.users = np.intersect1d(users[out & liked], users[~out & liked])
        self._data, chosen = data, np.isin(users, self.users)

        def matrix(wanted: Array) -> sp.csr_matrix:
            cells = np.searchsorted(self.users, users[wanted]), items[wanted]
            shape = len(self.users), data.shape[ITEMS]
            return sp.csr_matrix((np.ones(wanted.sum(), np.int8), cells), shape)

        self._seen, self._wanted = matrix(chosen & ~out), matrix(chosen & out & liked)

    def ndcg(self, factors: Factors) -> float:
        picked = by_block(_rows_of, factors.a, self._data.numbers(USERS), self.users)
        found = by_block(_best, np.vstack(picked), self._seen, factors.b, self._data.numbers(ITEMS))
        scores, items = (np.hstack(part) for part in zip(*found, strict=True))
        order = np.argsort(-scores, axis=1, kind="stable")[:, :DEPTH]
        scores, items = (np.take_along_axis(x, order, 1) for x in (scores, items))
        hits = self._wanted[np.arange(len(items))[:, None], items].toarray() * (scores > -np.inf)
        gains = 1 / np.log2(np.arange(DEPTH) + 2)
        ideal = np.cumsum(gains)[np.minimum(np.diff(self._wanted.indptr), DEPTH) - 1]
        return float(np.mean(hits @ gains / ideal))


def _events(block: Block, withheld: Withheld) -> tuple[Array, ...]:
    block = block.only(withheld.sampled(block))
    rows, columns = np.repeat(block.rows, np.diff(block.indptr)), block.indices.astype(np.int32)
    cells = (rows, columns) if block.side == USERS else (columns, rows)
    return *cells, Cells(withheld.seed, 0, _SHARE).marks(block)[0], block.values > 0


def _rows_of(factor: Array, numbers: Array, wanted: Array) -> Array:
    return factor[wanted[(wanted >= numbers[0]) & (wanted <= numbers[-1])] - numbers[0]]


def _best(users: Array, seen: sp.csr_matrix, items: Array, numbers: Array) -> tuple[Array, Array]:
    """Each user's leading scores among these items, and the items' numbers."""
    leaders = np.full((len(users), DEPTH), -np.inf, users.dtype)
    columns, first = np.zeros(leaders.shape, np.int64), int(numbers[0])

    def some(low: int) -> None:
        rows = slice(low, low + _TILE[0])
        known = seen[rows].tocoo()
        for start in range(0, len(items), _TILE[1]):
            scores = np.dot(users[rows], items[start : start + _TILE[1]].T)
            at = known.col - (first + start)
            inside = (at >= 0) & (at < scores.shape[1])
            scores[known.row[inside], at[inside]] = -np.inf
            keep_leaders(scores, first + start, leaders[rows], columns[rows])

    parallel_map(some, range(0, len(users), _TILE[0]))
    return leaders, columns
