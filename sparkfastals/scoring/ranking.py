"""How good top-k lists are, as sums that batches of users can add up.

The metrics are those of Spark's RankingMetrics, averaged over the users who like something.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.model.data import ModelData
from sparkfastals.scoring.requests import Requests, answer, cells
from sparkfastals.scoring.topk import Best, Pairs, places

MEANS = ("ndcg", "recall", "precision", "map", "hit_rate")
METRICS = (*MEANS, "coverage")
TOTALS = ("users", *MEANS)


def least_liked(model: ModelData) -> float:
    """The value from which a pair is liked: any positive event, or the scale's top quarter."""
    if model.kind.reads_events:
        return float(np.finfo(np.float64).tiny)
    ends = np.array([model.training.low, model.training.high], np.float64)
    low, high = np.clip(ends, *model.options.clip or (-np.inf, np.inf))
    rounding = 1e-6 * (high - low or abs(high))  # 0.8 as a float32 and as a float64 are one rating
    return float(high - (high - low) / 4 - rounding)


def sums(best: Best, wanted: Pairs, k: int) -> np.ndarray:
    """The sum of each of MEANS, for lists that should find the sorted, distinct `wanted`."""
    keys, listed = _keys(wanted), _keys(best)
    hit = np.append(keys, -2)[keys.searchsorted(listed)] == listed
    users, ranks = best.queries[hit], places(best.queries)[hit] + 1
    liked, earlier = np.bincount(wanted.queries), places(users)
    shares = (
        gains(users, ranks, liked, k),
        1 / liked[users],
        np.full(len(users), 1 / k),
        (earlier + 1) / ranks / np.minimum(liked[users], k),
        earlier == 0,
    )
    return np.array([share.sum() for share in shares], np.float64)


def _keys(pairs: Pairs | Best) -> np.ndarray:
    """A number for each pair, which is −1 if its column is."""
    return pairs.queries.astype(np.int64) << 32 | pairs.columns


def gains(users: np.ndarray, ranks: np.ndarray, liked: np.ndarray, k: int) -> np.ndarray:
    """What each hit adds to its user's NDCG. `liked` has each user's number of liked items."""
    possible = np.minimum(liked[users], k)
    ideal = np.cumsum(1 / np.log2(np.arange(possible.max(initial=0)) + 2))[possible - 1]
    return 1 / np.log2(ranks + 1.0) / ideal


@dataclass(frozen=True)
class Judge:
    """Judges lists by the test's pairs that reach `bar` and are not excluded."""

    k: int
    bar: float
    orders: Sequence[str | None]  # as `answer` takes them: None for the model's own lists

    def tallies(
        self, model: ModelData, test: pa.Table, exclude: pa.Table | None
    ) -> Iterator[tuple[int, np.ndarray, pa.Array]]:
        """For each batch of users and each order: its number, the TOTALS, and the items listed."""
        users, items, wanted = self._liked(test, exclude)
        done = 0
        for batch in Requests.of(model, users, exclude).batches(model.items, self.k):
            own = wanted.between(done, done + len(batch.users))
            done += len(batch.users)
            for number, order in enumerate(self.orders):
                _, ranked, best = answer(model, self.k, batch, order)
                in_test = best._replace(columns=ids.lookup(items, ranked)[best.columns])
                totals = np.append(len(batch.users), sums(in_test, own, self.k))
                yield number, totals, ranked.take(np.flatnonzero(np.bincount(best.columns)))

    def in_process(self, model: ModelData, test: pa.Table, exclude: pa.Table | None) -> np.ndarray:
        """For each order a row: the TOTALS, and the number of distinct items listed."""
        totals = np.zeros((len(self.orders), len(TOTALS)))
        listed = np.zeros((len(self.orders), model.items.rows), bool)
        for number, some, items in self.tallies(model, test, exclude):
            totals[number] += some
            listed[number, ids.lookup_sorted(model.items.ids, items)] = True
        return np.column_stack([totals, listed.sum(axis=1)])

    def _liked(self, test: pa.Table, exclude: pa.Table | None) -> tuple[pa.Array, pa.Array, Pairs]:
        """The users who like something, the items that are liked, and who likes which."""
        test = test.filter(pa.array(test["rating"].to_numpy().astype(np.float64) >= self.bar))
        users, items = ids.distinct(test["user"], "user id"), ids.distinct(test["item"], "item id")
        items = items.sort()
        keys = np.unique(_keys(cells(users, items, test)))
        keys = keys[~np.isin(keys, _keys(cells(users, items, exclude)))]
        liking, queries = np.unique(keys >> 32, return_inverse=True)
        return users.take(liking), items, Pairs(queries, keys.astype(np.int32))
