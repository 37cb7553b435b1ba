"""Warnings of pairs to exclude that leave out nothing, or everything. Samples decide."""

import warnings
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import ids
from sparkfastals.errors import DataWarning
from sparkfastals.model.data import ModelData
from sparkfastals.model.side import Side

_PAIRS, _USERS = 2000, 200


def check_exclusion(
    model: ModelData,
    pairs: Any,
    asked: Any = None,
    ranked: Side | None = None,
    nouns: tuple[str, str] = ("user", "item"),
    count: int | None = None,
) -> None:
    """`pairs` has the columns user and item, in a table or a Spark DataFrame.

    `asked` are the ids that get lists, alone or in such a column, and `ranked` the items that may
    be listed. Both are all of the model's by default. `count` is that of the pairs, if it is known.
    """
    local, ranked = isinstance(pairs, pa.Table), (ranked or model.items).held
    count = len(pairs) if local else count or pairs.count()
    if not count:
        _warn("There are no pairs to exclude, so nothing is left out. Check that input.")
        return
    if isinstance(asked, pa.Table):
        asked = ids.distinct(asked["user"])
    elif asked is not None and not isinstance(asked, pa.Array):
        asked = _collected(asked.distinct().limit(_USERS))["user"].combine_chunks()
    sample = _spread(pairs, _PAIRS) if local else _collected(pairs.limit(_PAIRS))
    faults = _faults(model, sample, asked, nouns)
    if faults and not local and count > _PAIRS:  # the first may be unlike the rest
        faults = _faults(model, _collected(pairs.sample(_PAIRS / count, seed=0)), asked, nouns)
    for fault in faults:
        _warn(fault)
    users = model.users.rows if asked is None else len(asked)
    if 2 * count > users * ranked.rows > 0:
        some = next(iter(model.users.pieces())).ids if asked is None else asked
        _warn_if_all(pairs, _spread(some, _USERS), ranked, nouns)


def _spread(rows: Any, most: int) -> Any:
    return rows.take(np.arange(0, len(rows), len(rows) // most + 1))


def _faults(model: ModelData, pairs: pa.Table, asked: Any, nouns: tuple[str, str]) -> list[str]:
    faults, ours = [], np.zeros(len(pairs), bool)
    if asked is not None:  # a new user's pairs are left out of that user's list
        ours = ids.lookup(asked, pairs["user"]) >= 0
    sides = (model.users, pairs["user"].filter(pa.array(~ours))), (model.items, pairs["item"])
    for noun, (side, column) in zip(nouns, sides, strict=True):
        share = len(column) / max(len(pairs), 1)
        if share <= 0.5:
            continue
        side, given = side.likeliest_piece(ids.as_ids(column))
        unknown = ids.lookup_sorted(side.ids, given) < 0
        if share * unknown.mean() > 0.5:
            faults.append(
                f"Most pairs to exclude have {'an' if noun == 'item' else 'a'} {noun} that the "
                f"model does not know, such as {given[int(unknown.argmax())].as_py()!r}, so they "
                f"leave nothing out. Its {noun}s are like {side.ids[0].as_py()!r}. Check the "
                f"spelling, and the column (--{noun}-col)."
            )
    return faults


def _warn_if_all(pairs: Any, users: pa.Array, ranked: Side, nouns: tuple[str, str]) -> None:
    if not isinstance(pairs, pa.Table):
        own = pairs["user"].cast("string").isin(list(map(str, users.to_pylist())))
        pairs = _collected(pairs.where(own).distinct())
    if not len(pairs):
        return
    rows, columns = ids.lookup(users, pairs["user"]), ids.lookup(ranked.ids, pairs["item"])
    cells = (rows.astype(np.int64) << 32 | columns)[(rows >= 0) & (columns >= 0)]
    full = np.bincount(pc.unique(cells).to_numpy() >> 32, minlength=len(users)) == ranked.rows
    if full.mean() > 0.5:
        _warn(
            f"Every {nouns[1]} is excluded for {full.mean():.0%} of the {nouns[0]}s, which get no "
            "list. Exclude only the pairs that were seen. In a full table, leave the other cells "
            "empty, or name their value with --missing (missing=0)."
        )


def _collected(frame: Any) -> pa.Table:
    found = frame.collect()
    return pa.table({name: ids.as_ids([row[name] for row in found]) for name in frame.columns})


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
