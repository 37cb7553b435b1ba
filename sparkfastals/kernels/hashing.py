"""Hashes that are the same in every process: for held-out entries, noise and checksums."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from sparkfastals.kernels.jit import inline, kernel

Array = np.ndarray


@inline
def mix(key: int) -> int:
    """SplitMix64's finaliser."""
    key = (key ^ (key >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> uint64(27))) * uint64(0x94D049BB133111EB)
    return key ^ (key >> uint64(31))


class Share(NamedTuple):
    """The cells whose hash, scaled to [0, 1), is inside (or outside) [low, high)."""

    seed: int
    low: float
    high: float
    inside: bool


class Place(NamedTuple):
    """Where a block's entries lie in X."""

    indptr: Array
    indices: Array  # as in the block: places in the other side's arrays
    rows: Array
    columns: Array  # the number of each entry's
    transposed: bool


@inline
def cell_hash(place: Place, i: int, entry: int, seed: int) -> int:
    """A hash of the cell that is the same whether it is reached through X or Xᵀ."""
    row, column = uint64(place.rows[i]), uint64(place.columns[entry])
    user, item = (column, row) if place.transposed else (row, column)
    return mix(((user << uint64(32)) | item) + mix(uint64(seed) + uint64(0x9E3779B97F4A7C15)))


@kernel
def mark_cells(place: Place, share: Share, keep: Array, indptr: Array) -> None:
    """Say which entries are in the share, and write the row pointers of those."""
    start = uint64(share.low * 2.0**53)
    span, kept = uint64(share.high * 2.0**53) - start, 0
    for i in range(len(place.rows)):
        for e in range(uint64(place.indptr[i]), uint64(place.indptr[i + 1])):
            at = cell_hash(place, i, e, share.seed) >> uint64(11)
            keep[e] = (at - start < span) == share.inside
            kept += keep[e]
        indptr[i + 1] = kept


def hash_integers(values: Array) -> Array:
    out = np.empty(len(values), np.uint64)
    _hash_integers(values, out)
    return out


@kernel
def _hash_integers(values: Array, out: Array) -> None:
    for e in range(len(values)):
        out[e] = mix(uint64(values[e]) + uint64(0x9E3779B97F4A7C15))


def hash_strings(offsets: Array, text: Array) -> Array:
    """FNV-1a, mixed, of each string of an Arrow array."""
    out = np.empty(len(offsets) - 1, np.uint64)
    _hash_strings(offsets, text, out)
    return out


@kernel
def _hash_strings(offsets: Array, text: Array, out: Array) -> None:
    for e in range(len(out)):
        state = uint64(0xCBF29CE484222325)
        for place in range(offsets[e], offsets[e + 1]):
            state = (state ^ uint64(text[place])) * uint64(0x100000001B3)
        out[e] = mix(state)


@kernel
def digest_entries(user_hashes: Array, item_hashes: Array, values: Array) -> int:
    """A checksum that ignores order. The checksums of parts add up, modulo 2⁶⁴."""
    total = uint64(0)
    for e in range(len(values)):
        bits = np.float64(values[e]).view(np.uint64)
        total += mix((user_hashes[e] * uint64(3) + item_hashes[e]) ^ bits)
    return total
