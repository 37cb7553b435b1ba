"""What one pass over the input tells, before any fit: its level, its identity and a sample of it.

Stores keep the digest and both samples, so the hash of a row, or of a pair, can never change.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.entries import Data, Entries
from sparkfastals.core.ids import encode, hash_ids
from sparkfastals.core.times import Timeline, spell_time
from sparkfastals.engines.scanning import scanned
from sparkfastals.engines.summary import Moments
from sparkfastals.kernels.hashing import hash_integers
from sparkfastals.ops.retraining.withdrawal import least

_SAMPLED_ROWS = 1 << 16  # about as many come to the driver


@dataclass(frozen=True)
class Survey:
    """The same for the same rows, whatever their order, the engine or the type of the ids."""

    moments: Moments  # of the ratings, or of the logarithms of events' values
    digest: int  # the sum of the rows' hashes
    sample: np.ndarray  # the least of those hashes
    timeline: Timeline  # empty, if there are no times
    limit: int  # `rows` has all the rows of the pairs whose key, a hash, is at most this
    rows: list[pa.Table]  # of key, user, item, value and any time

    @classmethod
    def total(cls, limit: int, parts: Iterable["Survey"]) -> "Survey":
        parts = list(parts)
        return cls(
            Moments.total(part.moments for part in parts),
            sum(part.digest for part in parts) % 2**64,
            least(np.zeros(0, np.uint64), *(part.sample for part in parts)),
            Timeline.total(part.timeline for part in parts),
            limit,
            [table for part in parts for table in part.rows],
        )

    @property
    def timed(self) -> bool:
        return bool(len(self.timeline.counts))

    def facts(self) -> dict[str, Any]:
        moments = self.moments
        varies = moments.low < moments.high
        return {
            "rows": moments.count,
            "level": moments.mean,
            "spread": math.sqrt(moments.squares / moments.count) if varies else 0.0,
            "digest": f"{self.digest:016x}",
        } | ({"until": spell_time(self.timeline.end)} if self.timed else {})


def survey(data: Data, events: bool = False) -> Survey:
    count = len(data.table) if isinstance(data, Entries) else data.count or data.frame.count()
    limit = 2 ** (64 - max(0, math.ceil(math.log2(max(count, 1) / _SAMPLED_ROWS)))) - 1
    summarise = functools.partial(_of_table, events, limit)
    return scanned(data, summarise, functools.partial(Survey.total, limit))[1]


def _of_table(events: bool, limit: int, table: pa.Table) -> Survey:
    hashes = hash_integers(_id_hashes(table["user"])) + _id_hashes(table["item"])
    keys = hash_integers(hashes)
    for name in ("rating", "weight"):
        if name in table.column_names:
            with np.errstate(over="ignore"):  # engines read numbers at different widths
                bits = table[name].to_numpy().astype(np.float32).view(np.uint32)
            hashes = hash_integers(hashes ^ bits)
    values = table["rating"].to_numpy().astype(np.float64)
    if events:
        values = np.sign(values) * np.log1p(np.abs(values))
    chosen = np.flatnonzero(keys <= np.uint64(limit))
    rows = {name: table[name].take(chosen).cast(pa.large_string()) for name in ("user", "item")}
    rows |= {"key": keys[chosen], "value": values[chosen], "time": np.zeros(len(chosen))}
    timeline = Timeline.total([])
    if "time" in table.column_names:
        times = table["time"].to_numpy()
        hashes = hash_integers(hashes ^ np.round(1000 * times).astype(np.int64).view(np.uint64))
        timeline, rows["time"] = Timeline.of(times), times[chosen]
    digest = int(hashes.sum())
    return Survey(Moments.of(values), digest, least(hashes), timeline, limit, [pa.table(rows)])


def _id_hashes(column: pa.ChunkedArray) -> np.ndarray:
    ids, codes = encode(column)
    return hash_ids(ids.cast(pa.large_string()))[codes]
