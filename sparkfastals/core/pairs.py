"""A fixed share of the (user, item) pairs, or of the users, in process and on Spark.

Each pair has a place in [0, 1), computed from the text of its two ids alone. So a pair stays on its
side as the data grows or is reordered, on every engine, and when ids change type. A smaller share
is part of a larger one. Published models depend on the places at salt 0: they can never change.
"""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.entries import Data, SparkEntries
from sparkfastals.core.ids import encode
from sparkfastals.core.roles import IDS

_PRIME = 2**31 - 1
_CHUNK = 1 << 16
_SUMS = "_user_checksum", "_item_checksum"


def of_pairs(entries: Data, share: float, inside: bool, salt: int = 0) -> Data:
    """The entries of this share of the pairs, or of the rest. Each salt gives another share."""
    limit, salt = int(share * _PRIME), salt % _PRIME
    if isinstance(entries, SparkEntries):
        frame = _with_checksums(entries.frame)
        place = _place(frame[_SUMS[0]] + salt, frame[_SUMS[1]])
        # A null id is among the rest, where a fit sees it and refuses it.
        frame = frame.where((place < limit).eqNullSafe(True) == inside).drop(*_SUMS)
        count = entries.count and round(entries.count * (share if inside else 1 - share))
        return replace(entries, frame=frame, count=count)  # the count only sizes the blocks
    table = entries.table
    (user_sums, users), (item_sums, items) = _checksums(table["user"]), _checksums(table["item"])
    below = np.empty(len(table), bool)
    for start in range(0, len(table), _CHUNK):
        part = slice(start, start + _CHUNK)
        below[part] = _place(user_sums[users[part]] + salt, item_sums[items[part]]) < limit
    return replace(entries, table=table.filter(pa.array(below == inside)))


def of_users(entries: Data, share: float) -> Data:
    """The entries of this share of the users."""
    limit = int(share * _PRIME)
    if isinstance(entries, SparkEntries):
        frame = _with_checksums(entries.frame)
        return replace(entries, frame=frame.where(_place(frame[_SUMS[0]], 0) < limit).drop(*_SUMS))
    sums, users = _checksums(entries.table["user"])
    return replace(entries, table=entries.table.filter(pa.array((_place(sums, 0) < limit)[users])))


def _place(user: Any, item: Any) -> Any:
    """Mix two CRC-32s, as int64 arrays or as Spark columns. Nothing here passes 2⁶³."""
    mixed = (user * 1_000_000_007 + item) % _PRIME
    mixed = (mixed * mixed + user) % _PRIME
    return (mixed * mixed + item) % _PRIME


def _with_checksums(frame: Any) -> Any:
    """Of plain columns, Spark would compute each checksum anew wherever a filter names it."""
    sums = (f"crc32(binary(string(`{name}`)))" for name in IDS)
    return frame.selectExpr("*", f"stack(1, {', '.join(sums)}) AS ({', '.join(_SUMS)})")


def _checksums(column: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    ids, codes = encode(column)
    texts = ids.cast(pa.large_string()).cast(pa.large_binary()).to_pylist()
    return np.fromiter(map(zlib.crc32, texts), np.int64, len(texts)), codes
