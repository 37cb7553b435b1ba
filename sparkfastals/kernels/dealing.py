"""Which block an id belongs to: the number of borders that are not above it."""

from numba import uint64

from sparkfastals.kernels.bundles import Array
from sparkfastals.kernels.jit import inline, kernel

Strings = tuple[Array, Array]  # Arrow's offsets and bytes


@kernel
def place_integers(ids: Array, borders: Array, out: Array) -> None:
    for e in range(len(ids)):
        low, span = uint64(0), uint64(len(borders) + 1)
        while span > uint64(1):  # without a branch, which random ids would mispredict
            half = span >> uint64(1)
            low += half * uint64(borders[low + half - uint64(1)] <= ids[e])
            span -= half
        out[e] = low


@inline
def _not_above(left: Strings, i: int, right: Strings, j: int) -> bool:
    p, q, p_end, q_end = left[0][i], right[0][j], left[0][i + 1], right[0][j + 1]
    while p < p_end and q < q_end and left[1][p] == right[1][q]:
        p, q = p + 1, q + 1
    return p == p_end or (q < q_end and left[1][p] < right[1][q])


@kernel
def place_strings(ids: Strings, borders: Strings, out: Array) -> None:
    """By bytes, as Arrow sorts."""
    for e in range(len(out)):
        low, high = 0, len(borders[0]) - 1
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if _not_above(borders, middle, ids, e) else (low, middle)
        out[e] = low


@kernel
def order_by_key(keys: Array, cursor: Array, out: Array) -> None:
    """A stable counting sort's order. `cursor` holds each key's first place."""
    for e in range(len(keys)):
        out[uint64(cursor[keys[e]])] = e
        cursor[keys[e]] += 1
