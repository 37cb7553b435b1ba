"""Kinds of night for the gate, made from any entries. benchmarks/retraining.py runs them too."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd

from sparkfastals.ops.retraining.policy import Policy
from sparkfastals.ops.retraining.run import Retraining
from sparkfastals.ops.retraining.store import Store


def among(column, share, rng):
    ids = column.unique()
    return column.isin(ids[rng.random(len(ids)) < share])


def shuffled(rows, name, rng, chosen=True):
    values, chosen = rows[name].to_numpy().copy(), np.ones(len(rows), bool) & chosen
    values[chosen] = rng.permutation(values[chosen])
    return rows.assign(**{name: values})


def renumbered(rows, name, rng):
    ids = rows[name].unique()
    return rows.assign(**{name: rows[name].map(pd.Series(rng.permutation(np.array(ids)), ids))})


def prefixed(rows, name, rng, share=1):
    ids = rows[name].astype(str)
    return rows.assign(**{name: ids.mask(among(ids, share, rng), "id-" + ids)})


def sorted_head(rows, name, share):
    return rows.sort_values(name, kind="stable")[: int(share * len(rows))]


def flooded(rows, rng):
    """At least 50 new accounts, with a twentieth of the rows, each on 20 of 30 unpopular items."""
    accounts, items = max(50, len(rows) // 400), rows["item"].value_counts().index[-30:]
    bots = rows.iloc[rng.integers(-min(len(rows), 50), 0, 20 * accounts)].assign(
        user=np.repeat([f"bot-{n}" for n in range(accounts)], 20),
        item=np.concatenate([rng.choice(items, 20, len(items) < 20) for _ in range(accounts)]),
        rating=rows.rating.max(),
    )
    return pd.concat([rows.astype({"user": str}), bots])


def reached(rows, night):
    """The rows that a fault has spread to, at 4% a night. A row stays spoilt once it is."""
    return pd.util.hash_array(rows.index.to_numpy()) % 100 < 4 * night


# Each spoils an export.
BAD = {
    "User ids in a new form": lambda rows, rng: prefixed(rows, "user", rng),
    "Half the item ids in a new form": lambda rows, rng: prefixed(rows, "item", rng, 0.5),
    "Users renumbered": lambda rows, rng: renumbered(rows, "user", rng),
    "Items renumbered": lambda rows, rng: renumbered(rows, "item", rng),
    "The id columns swapped": lambda rows, rng: rows.assign(user=rows["item"], item=rows.user),
    "The item column shuffled": lambda rows, rng: shuffled(rows, "item", rng),
    "The user column shuffled": lambda rows, rng: shuffled(rows, "user", rng),
    "Cut short at 75%, by user": lambda rows, rng: sorted_head(rows, "user", 0.75),
    "Cut short at 85%, by item": lambda rows, rng: sorted_head(rows, "item", 0.85),
    "A third of the rows lost": lambda rows, rng: rows[rng.random(len(rows)) < 2 / 3],
    "Values times 20": lambda rows, rng: rows.assign(rating=rows.rating * 20),
    "Row numbers for values": lambda rows, rng: rows.assign(rating=np.arange(len(rows)) + 1.0),
    "A flood of bots": flooded,
    "Every row again, under new users": lambda rows, rng: pd.concat(
        [rows.astype({"user": str}), prefixed(rows, "user", rng)]
    ),
}
BAD_RATINGS = {
    "Ratings all 1": lambda r, rng: r.assign(rating=1.0),
    "Ratings divided by 5": lambda r, rng: r.assign(rating=r.rating / 5),
    "Ratings plus 10% of the scale": lambda r, rng: r.assign(
        rating=r.rating + np.ptp(r.rating) / 10
    ),
    "The scale reversed": lambda r, rng: r.assign(
        rating=r.rating.max() + r.rating.min() - r.rating
    ),
    "Ratings shuffled": lambda r, rng: shuffled(r, "rating", rng),
    "Half the ratings shuffled": lambda r, rng: shuffled(
        r, "rating", rng, rng.random(len(r)) < 0.5
    ),
    "Shuffled within each user": lambda r, rng: r.assign(
        rating=r.rating.groupby(r.user).transform(rng.permutation)
    ),
    "1% of the ratings are −99": lambda r, rng: r.assign(
        rating=r.rating.mask(rng.random(len(r)) < 0.01, -99)
    ),
}
# Each spoils the export of the nth night, from 1. One of the first `SLOW_NIGHTS` must be refused.
SLOW_NIGHTS = 8
SLOW = {
    "4% more rows lost each night": lambda rows, rng, n: rows[~reached(rows, n)],
    "4% more items shuffled each night": lambda rows, rng, n: shuffled(
        rows, "item", rng, reached(rows, n)
    ),
}


def bad_kinds(implicit):
    return BAD | ({} if implicit else BAD_RATINGS) | SLOW


def spoilt(kind, exports, rng):
    """The bad nights of this kind, in place of the first of these exports."""
    if kind not in SLOW:
        return [(BAD | BAD_RATINGS)[kind](exports[0], rng)]
    return (SLOW[kind](rows, rng, n) for n, rows in enumerate(exports[:SLOW_NIGHTS], 1))


def retrain(store, run_id, export, job, force=False, **policy):
    with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        run = Retraining(Store(str(store)), str(run_id), job, Policy(**policy), force)
        data = export.reset_index(drop=True)
        return run.execute(lambda: contextlib.nullcontext(job.read(data, None))).record


def until_refused(store, exports, job):
    """The record of the first night that is refused, or else of the last."""
    for night, export in enumerate(exports):
        if (record := retrain(store, f"tried-{night}", export, job))["status"] == "rejected":
            break
    return record
