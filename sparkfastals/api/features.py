"""`user_features` and `item_features`: from a table to a fit, and from there into the model."""

import hashlib
import logging
import warnings
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import distributed, ids
from sparkfastals.core.kinds import check_features
from sparkfastals.engines.summary import Ingested
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.io import features as encoding
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import read_table
from sparkfastals.model.data import M, ModelData, Side
from sparkfastals.model.sides import NAMES, aligned, whole
from sparkfastals.options import FitOptions
from sparkfastals.scoring.folding import with_unrated
from sparkfastals.scoring.kinds.base import Features
from sparkfastals.scoring.kinds.table import steps_of

_log = logging.getLogger(__name__)
Both = tuple[Features | None, Features | None]
NONE: Both = None, None


def read_features(options: FitOptions, users: Any, items: Any) -> Both:
    """Learn each table's encoding, and log what it uses."""
    check_features(options, users, items)

    def read(table: Any, name: str) -> Features | None:
        if table is None or isinstance(table, Features):
            return table
        table = _table(table, name)
        columns, line = encoding.learn(table, _title(name))
        _log.info("%s", line)
        return _encoded(table, columns, name)

    return read(users, NAMES[0]), read(items, NAMES[1])


def later_features(model: ModelData, table: Any, name: str) -> Features:
    """Encoded as those of the fit were."""
    columns = steps_of(model.kind).encoding(model, name)
    if columns is None:
        raise InputError(
            f"This model was fitted without {_title(name)}, so it cannot use them. Fit it with "
            f'method="bayes" and {name[:-1]}_features.'
        )
    return _encoded(_table(table, name), columns, name)


def _title(name: str) -> str:
    return f"{name[:-1]} features"


def _table(given: Any, name: str) -> pa.Table:
    table = read_table(given, ReadOptions())
    counts = pc.value_counts(table.column(0))
    if len(counts) < len(table):
        twice = counts.filter(pc.greater(counts.field("counts"), 1))[0]["values"].as_py()
        raise InputError(
            f"The {_title(name)} have the id {twice!r} more than once. Give one row for each id, "
            "with the id in the first column."
        )
    return table


def _encoded(table: pa.Table, columns: list[encoding.Column], name: str) -> Features:
    known, places = ids.encode(ids.as_ids(table.column(0), f"{name[:-1]} id"))
    values = encoding.encode(table, columns, _title(name))
    return Features(known, values[np.argsort(places)], columns, table)


def for_rows(features: Features | None, data: Ingested, side: int) -> distributed.Tall:
    """A row of features for each of the data's ids, where those are. Zeros if there is none."""
    if features is None:
        return None
    ones = np.ones(len(features.ids))
    found = aligned(
        Side(features.ids, ones, ones, ones.astype(np.int64), features.values), data.ids[side]
    )
    name, matched, rows = NAMES[side], int(found.count.sum()), data.shape[side]
    if not matched:
        raise InputError(
            f"No id of the {_title(name)}, such as {features.ids[0].as_py()!r}, is among the "
            f"{name} of the ratings. Put the ids in the table's first column."
        )
    if 2 * matched < rows:
        message = f"Only {matched:,} of the {rows:,} {name} have features. Check the table's ids."
        warnings.warn(message, DataWarning, stacklevel=2)
    return found.factors


def into_model(model: M, both: Both, data: Ingested) -> M:
    """Keep the encodings, and add the ids that have features and no ratings."""
    for side, (name, features) in enumerate(zip(NAMES, both, strict=True)):
        if features is None:
            continue
        model = steps_of(model.kind).with_features(model, name, features)
        if sum(distributed.by_shard(_among, data.ids[side], features.ids)) < len(features.ids):
            model = model if getattr(model, name).in_memory else whole(model)
            model = with_unrated(model, name, features)
    return model


def _among(known: pa.Array, asked: pa.Array) -> int:
    return int(np.count_nonzero(ids.lookup(known, asked) >= 0))


def signature(both: Both) -> str | None:
    """For a checkpoint, which must not resume with other features."""
    if not any(both):
        return None
    arrays = (
        a for one in both for a in ((ids.hash_ids(one.ids), one.values) if one else [np.zeros(1)])
    )
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
