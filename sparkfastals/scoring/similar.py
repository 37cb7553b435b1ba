"""For each item the most alike others, or the same for users: top-k by the cosine of factors."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.errors import InputError
from sparkfastals.messages import Progress
from sparkfastals.model.data import ModelData
from sparkfastals.model.side import Side
from sparkfastals.options import FitOptions
from sparkfastals.scoring import recommend
from sparkfastals.scoring.derived import derived
from sparkfastals.scoring.requests import Requests, TopLists, answer
from sparkfastals.scoring.topk import Pairs

_units: "weakref.WeakKeyDictionary[Side, Side]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Similarity:
    """A checked request. Either side may be in parts, and then only one part is held at a time."""

    noun: str
    k: int
    min_count: int
    described: bool  # whether rows that only have features are ranked too
    model: ModelData  # its users are the rows asked about, and its items those that are ranked

    @classmethod
    def of(
        cls, model: ModelData, side: str, asked: Any, k: int, among: Any, min_count: int | None
    ) -> "Similarity":
        known, noun, k = getattr(model, side), side[:-1], recommend.check_k(k)
        if not any(piece.factors.any() for piece in known.pieces()):
            raise InputError(
                f"The model has rank 0, so no two {side} are alike. Fit it with a lower λ."
            )
        ranked = recommend.allowed(known, among, noun)
        least = _enough(ranked, k) if min_count is None else recommend.check_min_count(min_count)
        if min_count and not any((piece.count >= least).any() for piece in ranked.pieces()):
            raise InputError(f"No {noun} has {least:,} ratings. Lower min_count (--min-count).")
        queries = known if asked is None else _asked(known, asked, noun)
        cosines = ModelData(queries, ranked, 0.0, FitOptions(), model.training)
        return cls(noun, k, least, min_count is None, cosines)

    def tables(self) -> Iterator[pa.Table]:
        """item (or user), similar, rank and score, in batches."""
        progress = Progress("Found the most alike for", self.model.users.rows, f"{self.noun}s")
        for lists in self.lists():
            yield lists.table().rename_columns([self.noun, "similar", "rank", "score"])
            progress.add(len(lists.requests.users))

    def lists(self) -> Iterator[TopLists]:
        ranked = self.model.items.selected(self._ranked)
        for piece in self.model.users.pieces():
            users = _directions(piece)
            model, rows = replace(self.model, users=users, items=ranked), np.arange(users.rows)
            everyone = Requests(users.ids, rows, Pairs(rows, rows), users.ids)  # not for itself
            for batch in everyone.batches(ranked, self.k):
                lists = answer(model, self.k, batch)
                lists.best.scores.clip(-1, 1, out=lists.best.scores)
                yield lists

    def _ranked(self, piece: Side) -> Side:
        units = _directions(piece)
        enough = (units.count >= self.min_count) | ((units.count == 0) & self.described)
        return recommend.only(units, np.flatnonzero(enough))


def _asked(known: Side, asked: Any, noun: str) -> Side:
    """The rows of the distinct ids, in the order asked."""
    wanted = ids.distinct(asked, f"{noun} id")
    known = known.holding(wanted)
    rows = ids.lookup_sorted(known.ids, wanted)
    if (rows < 0).any():
        raise InputError(
            f"The model has no {noun} {wanted[int(rows.argmin())].as_py()!r}. Check the id, or add "
            f"the {noun} with fold_in(ratings, side='{noun}s')."
        )
    return replace(known.take(rows), ids=wanted)


def _enough(side: Side, k: int) -> int:
    """As near to `ENOUGH` ratings as leaves k others to choose from."""
    rows = np.zeros(recommend.ENOUGH + 1, np.int64)  # with each count, or at least the last
    for piece in side.pieces():
        counts = np.minimum(_directions(piece).count, recommend.ENOUGH)
        rows += np.bincount(counts, minlength=len(rows))
        if rows[-1] > k:
            break
    return int(np.flatnonzero(np.cumsum(rows[::-1])[::-1] >= min(k + 1, rows.sum()))[-1])


def _directions(side: Side) -> Side:
    """The rows whose factors are not zero, with those scaled to length 1, and no biases."""
    if side not in _units:
        _units[side] = derived(side, "directions", lambda: _unit_rows(side))
    return _units[side]


def _unit_rows(side: Side) -> Side:
    lengths = np.linalg.norm(side.factors.astype(np.float64), axis=1)
    rows = np.flatnonzero(lengths)
    units = (side.factors[rows] / lengths[rows, None]).astype(side.factors.dtype)
    zeros = np.zeros(len(rows))
    return Side(side.ids.take(rows), zeros, zeros + 1, side.count[rows], units)
