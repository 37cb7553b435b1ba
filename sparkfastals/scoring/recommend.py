"""Recommendations and similar items, in process."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import ids
from sparkfastals.core.memory import refuse_beyond_memory
from sparkfastals.core.threads import serial_blas
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.model.data import ModelData, Side
from sparkfastals.options import check_integer
from sparkfastals.scoring.topk import NO_PAIRS, Best, Pairs, Ranker, places

RESULT_ROWS = 1 << 21  # made at once
_ROW_BYTES = 48


def check_k(k: Any) -> int:
    return check_integer("k (--top)", k, 1, ids.MAX_IDS)


def transposed(model: ModelData) -> ModelData:
    """The model of Xᵀ."""
    return replace(model, users=model.items, items=model.users)


def recommend_tables(
    model: ModelData, users: Any, k: int, exclude: pa.Table | None = None
) -> Iterator[pa.Table]:
    """user, item, rank and score, in parts, for each distinct user in the order asked."""
    ranker = Ranker(model, check_k(k))
    asked = model.users.ids if users is None else pc.unique(ids.as_ids(users, "user id"))
    rows = np.arange(len(asked)) if users is None else ids.lookup(model.users.ids, asked)
    seen = NO_PAIRS
    if exclude is not None:
        queries = ids.lookup(asked, exclude["user"], "user id")
        columns = ids.lookup(model.items.ids, exclude["item"], "item id")
        if 2 * np.count_nonzero(columns < 0) > len(columns):
            warnings.warn(
                "Most pairs to exclude have an item that the model does not know, such as "
                f"{exclude['item'][int(columns.argmin())].as_py()!r}. Check their columns.",
                DataWarning,
                stacklevel=2,
            )
        seen = known_pairs(queries, columns)
    for start, count, best in best_in_parts(ranker, rows, seen, threads=True):
        yield as_table(asked.slice(start, count), model.items.ids, best)


def known_pairs(queries: np.ndarray, columns: np.ndarray) -> Pairs:
    """The pairs in which neither is −1, sorted by query."""
    keys = (queries.astype(np.int64) << 32 | columns)[(queries >= 0) & (columns >= 0)]
    keys.sort()
    return Pairs((keys >> 32).astype(np.int32), keys.astype(np.int32))


def best_in_parts(
    ranker: Ranker, rows: np.ndarray, seen: Pairs, threads: bool
) -> Iterator[tuple[int, int, Best]]:
    """`ranker.best` for so many rows at a time that results stay small: start, count, result."""
    step = max(1, RESULT_ROWS // ranker.k)
    for start in range(0, max(len(rows), 1), step):
        part = rows[start : start + step]
        with serial_blas():
            best = ranker.best(part, seen.between(start, start + len(part)), threads)
        yield start, len(part), best


def as_table(users: pa.Array, items: pa.Array, best: Best) -> pa.Table:
    ranks = (places(best.queries) + 1).astype(np.int32)
    columns = [users.take(best.queries), items.take(best.columns), ranks, best.scores]
    return pa.table(columns, names=["user", "item", "rank", "score"])


def recommend(model: ModelData, users: Any, k: int, exclude: pa.Table | None = None) -> pa.Table:
    users = None if users is None else ids.as_ids(users, "user id")
    rows = len(model.users.ids if users is None else users) * min(check_k(k), len(model.items.ids))
    remedy = "Ask for fewer at a time, or write them to a file with `sparkfastals recommend`."
    refuse_beyond_memory(rows * _ROW_BYTES, f"A table of {rows:,} results", remedy)
    return pa.concat_tables(recommend_tables(model, users, k, exclude))


def similar_items(model: ModelData, items: Any, k: int) -> pa.Table:
    """item, similar, rank and score: the cosine between the items' factors."""
    known = model.items
    asked = known.ids if items is None else ids.as_ids(items, "item id")
    if len(unknown := np.flatnonzero(ids.lookup(known.ids, asked) < 0)):
        raise InputError(
            f"The model has no item {asked[int(unknown[0])].as_py()!r}. Check the id, or add the "
            "item with fold_in(ratings, side='items')."
        )
    lengths = np.linalg.norm(known.factors.astype(np.float64), axis=1)
    if not len(directed := np.flatnonzero(lengths)):
        raise InputError("The model has rank 0, so no two items are alike. Fit it with a lower λ.")
    units = (known.factors[directed] / lengths[directed, None]).astype(known.factors.dtype)
    zeros = np.zeros(len(directed))
    side = Side(known.ids.take(directed), zeros, zeros + 1, known.count[directed], units)
    cosines = ModelData(side, side, 0.0, replace(model.options, clip=(-1.0, 1.0)), model.training)
    asked = asked.filter(pa.array(ids.lookup(side.ids, asked) >= 0))
    table = recommend(cosines, asked, k, pa.table({"user": asked, "item": asked}))
    return table.rename_columns(["item", "similar", "rank", "score"])
