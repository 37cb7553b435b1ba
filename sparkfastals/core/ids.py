"""User and item ids: Arrow arrays of int64, uint64 or large_string, and their int32 codes.

An integer id and its decimal text are the same id (1 and "1"); any other text is its own ("01").
"""

import bisect
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.errors import InputError

MAX_IDS = 2**31 - 1
_INT64_MAX = 2**63 - 1
_HASHES_A_SEARCH = 1000  # ids that Arrow hashes in the time of one binary search in Python
_REMEDY = "Ids must be all integers or all strings."


def as_ids(values: Any, what: str = "id") -> pa.Array:
    """Turn a scalar, sequence or column into ids, or say why it cannot be done."""
    ids = _to_arrow(values, what)
    if isinstance(ids, pa.ChunkedArray):
        ids = ids.chunk(0) if ids.num_chunks == 1 else ids.combine_chunks()
    if pa.types.is_dictionary(ids.type):
        ids = ids.dictionary_decode()
    if len(ids) == 0 and not _is_text(ids.type):
        return pa.array([], pa.int64())
    if ids.null_count:
        row = pc.index(ids.is_null(), True).as_py()
        raise InputError(f"The {what} in row {row + 1} is missing. Fill it in or drop the row.")
    if _is_text(ids.type):
        return ids.cast(pa.large_string())
    if pa.types.is_uint64(ids.type) and pc.max(ids).as_py() > _INT64_MAX:
        return ids
    if pa.types.is_integer(ids.type) or pa.types.is_floating(ids.type):
        try:
            return ids.cast(pa.int64())
        except pa.ArrowInvalid as error:
            raise InputError(f"An {what} is not a whole number ({error}). {_REMEDY}") from None
    raise InputError(f"The {what} column has type {ids.type}. {_REMEDY} Cast it to one of them.")


def _to_arrow(values: Any, what: str) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if isinstance(values, str | int | float | np.generic):
        values = [values]
    if getattr(values, "ndim", 1) != 1:
        raise InputError(f"The {what}s have shape {values.shape}. Pass a flat sequence.")
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError, TypeError):
        pass
    if not np.iterable(values) or not all(isinstance(v, str | int | np.integer) for v in values):
        raise InputError(f"Cannot read these values as {what}s. {_REMEDY}")
    if all(not isinstance(v, str) and 0 <= v < 2**64 for v in values):
        return pa.array([int(v) for v in values], pa.uint64())
    return pa.array([str(v) for v in values], pa.large_string())


def _is_text(kind: pa.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def encode(values: pa.Array | pa.ChunkedArray, what: str = "id") -> tuple[pa.Array, np.ndarray]:
    """Return the distinct ids in ascending order, and each value's position among them."""
    if pa.types.is_signed_integer(values.type) and len(values) and not values.null_count:
        low, high = (bound.as_py() for bound in pc.min_max(values).values())
        if high - low < min(4 * len(values), MAX_IDS):
            return _encode_dense(values, low, high)
    if not _is_text(values.type) or values.null_count:
        values = as_ids(values, what)
    if isinstance(values, pa.Array):
        values = pa.chunked_array([values])
    encoded = values.cast(pa.large_string()) if _is_text(values.type) else values
    encoded = encoded.dictionary_encode().combine_chunks()
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    position = np.empty(len(order), np.int32)
    position[order] = np.arange(len(order), dtype=np.int32)
    return encoded.dictionary.take(order), position[encoded.indices.to_numpy()]


def _encode_dense(
    values: pa.Array | pa.ChunkedArray, low: int, high: int
) -> tuple[pa.Array, np.ndarray]:
    """Encode integers from a narrow range through a lookup table, which beats hashing."""
    from sparkfastals.kernels.csr import mark_present, translate

    chunks = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
    parts = [chunk.to_numpy() for chunk in chunks]
    table = np.zeros(high - low + 1, np.int32)
    for part in parts:
        mark_present(part, low, table)
    present = np.flatnonzero(table)
    table[present] = np.arange(len(present), dtype=np.int32)
    codes, done = np.empty(len(values), np.int32), 0
    for part in parts:
        translate(part, low, table, codes[done : done + len(part)])
        done += len(part)
    return pa.array(present + low, pa.int64()), codes


def lookup(known: pa.Array, asked: Any, what: str = "id") -> np.ndarray:
    """Return the position of each asked id in `known`, or -1."""
    asked = as_ids(asked, what)
    if asked.type != known.type:
        known, asked = known.cast(pa.large_string()), asked.cast(pa.large_string())
    return pc.index_in(asked, value_set=known).fill_null(-1).to_numpy()


def lookup_sorted(known: pa.Array, asked: Any, what: str = "id") -> np.ndarray:
    """As `lookup`, where `known` ascends: a few ids are found without hashing all of it."""
    asked = as_ids(asked, what)
    if asked.type != known.type or len(asked) * _HASHES_A_SEARCH > len(known):
        return lookup(known, asked, what)

    def position(wanted: int | str) -> int:
        at = bisect.bisect_left(known, wanted, key=lambda scalar: scalar.as_py())
        return at if at < len(known) and known[at].as_py() == wanted else -1

    return np.array([position(wanted) for wanted in asked.to_pylist()], np.int32)


def to_numpy(ids: pa.Array) -> np.ndarray:
    """Return ids as users see them: an integer array, or an object array of str."""
    return ids.to_numpy(zero_copy_only=False)


def hash_ids(ids: pa.Array) -> np.ndarray:
    """A 64-bit hash of each id, the same in every process."""
    from sparkfastals.kernels.hashing import hash_integers, hash_strings

    if not _is_text(ids.type):
        return hash_integers(ids.to_numpy())
    _, offsets, text = ids.cast(pa.large_string()).buffers()
    bounds = np.frombuffer(offsets, np.int64)[ids.offset : ids.offset + len(ids) + 1]
    return hash_strings(bounds, np.frombuffer(text or b"", np.uint8))
