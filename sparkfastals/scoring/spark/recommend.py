"""Recommendations, and similar items or users, as Spark DataFrames."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.io.spark.frames import quoted
from sparkfastals.model.data import ModelData, with_side
from sparkfastals.scoring.exclusions import check_exclusion
from sparkfastals.scoring.recommend import among, check_k, transposed
from sparkfastals.scoring.requests import Requests, TopLists, answer
from sparkfastals.scoring.similar import Similarity
from sparkfastals.scoring.spark import nearby
from sparkfastals.scoring.spark.keeping import reachable
from sparkfastals.scoring.spark.lists import for_users
from sparkfastals.scoring.spark.predictions import ARROW_TYPES, id_column, spark_type
from sparkfastals.scoring.spark.shipping import Staging


@dataclass(frozen=True)
class _Form:
    """Of a result: the names and the Spark types of its two ids, and whether it is nested."""

    names: tuple[str, str]
    kinds: tuple[str, str]
    nested: bool = False

    @property
    def schema(self) -> str:
        (user, item), (own, other) = map(quoted, self.names), self.kinds
        if self.nested:
            return f"{user} {own}, recommendations array<struct<{item}:{other},rating:float>>"
        return f"{user} {own}, {item} {other}, rank int, score double"

    def table(self, lists: TopLists) -> pa.Table:
        user_type, item_type = (ARROW_TYPES[kind] for kind in self.kinds)
        users, best = lists.requests.users.cast(user_type), lists.best
        if not self.nested:
            table = lists._replace(requests=lists.requests._replace(users=users)).table()
            table = table.set_column(1, "item", table["item"].cast(item_type))
            return table.rename_columns([*self.names, "rank", "score"])
        fields = [lists.items.take(best.columns).cast(item_type), best.scores.astype(np.float32)]
        offsets = np.searchsorted(best.queries, np.arange(len(users) + 1)).astype(np.int32)
        entries = pa.StructArray.from_arrays(fields, [self.names[1], "rating"])
        columns = [users, pa.ListArray.from_arrays(offsets, entries)]
        return pa.table(columns, names=[self.names[0], "recommendations"])


def recommend_frame(
    model: ModelData,
    session: Any,
    k: int,
    *,
    side: str = "users",
    subset: Any = None,
    exclude: Any = None,
    fallback: bool = True,
    nested: bool = False,
    user_col: str = "user",
    item_col: str = "item",
    user_type: str | None = None,
    item_type: str | None = None,
    staging: Staging = None,
    items: Any = None,
    min_count: int = 0,
    packed: bool = False,
    collect: str | None = None,
) -> Any:
    """The k best items of each user or, with `side="items"`, the k best users of each item.

    Parameters
    ----------
    subset : DataFrame with that side's column, or a sequence of ids, optional
        By default all of the model's. Only the ids of a DataFrame come back in no set order.
    exclude : DataFrame with both columns, optional
        Pairs to leave out.
    fallback : bool
        Whether an id that the model lacks gets the best by bias, or no row.
    nested : bool
        False gives a row a recommendation: the two ids, rank and score. True gives Spark ML's row
        an id: the id, and `recommendations`, an array of (other id, rating float).
    user_type, item_type : {"int", "bigint", "string"}, optional
        Of the ids in the result.
    items, min_count : optional
        Rank only these ids, and only those with so many ratings.
    packed : bool
        Whether the result is only to be written, by `write_frame`.
    collect : optional
        As for a fit. Lists that are few may be made at once, on the driver.
    """
    names, nouns, own, other = (user_col, item_col), ("user", "item"), user_type, item_type
    if side == "items":  # from here on, "users" are the side asked about
        names, nouns, own, other = (item_col, user_col), ("item", "user"), item_type, user_type
    listed = subset is not None and not hasattr(subset, "sparkSession")
    k, everyone, asked = check_k(k), getattr(model, side), None
    if listed:
        users, found = everyone.lookup(ids.distinct(subset, "user id"))
        model = with_side(model, side, users if fallback else users.take(np.flatnonzero(found)))
    kind = spark_type(getattr(model, side))
    if subset is not None and not listed:
        column, kind = id_column(subset, names[0], "id")
        asked = subset.select(column.alias("user")).dropna()
    if not (fallback and kind == "string"):  # text, which an unknown id may need
        kind = spark_type(everyone)
    model = reachable(model, session, staging)
    model = transposed(model) if side == "items" else model
    full = replace(model, users=everyone) if listed else model
    model = among(model, items, min_count)
    seen = None
    if exclude is not None:
        user, item = (id_column(exclude, name, "id", narrow=True)[0] for name in names)
        seen = exclude.select(user.alias("user"), item.alias("item")).dropna()
    here = nearby.fetched(model, nearby.for_results(collect), asked, seen, k)
    asked, seen = here or (asked, seen)
    if seen is not None:
        check_exclusion(full, seen, model.users.ids if listed else asked, model.items, nouns)
    form = _Form(names, (own or kind, other or spark_type(model.items)), nested)
    work = functools.partial(_recommend, form, k, fallback)
    if here:
        return nearby.as_frame(session, work(model, *here), form.schema, packed)
    return for_users(model, session, staging, work, form.schema, asked, seen, packed, listed)


def _recommend(
    form: _Form, k: int, fallback: bool, model: ModelData, asked: Any, seen: Any
) -> Iterator[pa.Table]:
    users = None if asked is None else ids.distinct(asked["user"])
    if users is not None and not fallback:
        users = users.filter(pa.array(ids.lookup(model.users.ids, users) >= 0))
    for batch in Requests.of(model, users, seen).batches(model.items, k):
        yield form.table(answer(model, k, batch).predicted(model))


def similar_frame(
    search: Similarity,
    session: Any,
    staging: Staging = None,
    packed: bool = False,
    collect: str | None = None,
) -> Any:
    """Parts must be where the workers can read them: see `keeping.reachable`."""
    model = search.model
    form = _Form((search.noun, "similar"), (spark_type(model.users), spark_type(model.items)))
    nothing: Any = None
    work = functools.partial(_similar, form, replace(search, model=nothing))
    if nearby.fetched(model, nearby.for_results(collect), None, None, search.k):
        return nearby.as_frame(session, work(model), form.schema, packed)
    return for_users(model, session, staging, work, form.schema, packed=packed)


def _similar(form: _Form, search: Similarity, model: ModelData, *_: None) -> Iterator[pa.Table]:
    return map(form.table, replace(search, model=model).lists())
