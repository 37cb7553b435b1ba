"""Each user's k best items so far, as a heap whose root is the worst of them.

The heap holds *rough* scores, in float32. Two that are too close to tell apart are computed again
exactly, so the heap is always in the order of the exact scores, and then of the items' numbers.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba import uint64

from sparkfastals.kernels.jit import inline

Array = np.ndarray
_Three = tuple[Array, Array, Array]
# Neither reordered nor fused, and not copied into each caller.
_strict: Any = numba.njit(fastmath=False, error_model="numpy", _nrt=False, no_cpython_wrapper=True)


class Rows(NamedTuple):
    """Of one side: a pair's score is the two offsets, plus the two scales times the product."""

    factors: Array
    scale: Array
    offset: Array


class Lists(NamedTuple):
    """A row, or an element, for each user of a block."""

    users: Rows
    items: Rows
    seen_starts: Array
    seen: Array  # each user's items that are left out, ascending
    floor: Array  # an item with a lower exact score need not be listed
    slack: Array  # how far rounding can move two rough scores apart
    bar: Array  # no item with a lower rough score can enter the list
    sizes: Array
    rough: Array  # (users, k), as are the next two
    listed: Array
    scores: Array

    @classmethod
    def of(cls, users: Rows, items: Rows, ruled_out: _Three, found: _Three) -> "Lists":
        """`ruled_out` has the three fields after `items`. `found` is where the sizes, the items
        and their scores go."""
        sizes, listed, scores = found
        slack, bar = np.empty(len(sizes), np.float32), np.empty(len(sizes), np.float32)
        rough = np.empty(listed.shape, np.float32)
        return cls(users, items, *ruled_out, slack, bar, sizes, rough, listed, scores)


@_strict
def exact(users: Rows, items: Rows, user: int, item: int) -> float:
    """The score of `scoring.predictions.pair_scores`, to the last bit.

    So the products are added in the order of NumPy's einsum: the even and the odd apart, from the
    end of each run of eight, and then the rest from the start.
    """
    own, other = users.factors[uint64(user)], items.factors[uint64(item)]
    rank, one, even, odd = uint64(len(own)), uint64(1), 0.0, 0.0
    for step in range(uint64(0), rank, uint64(2)):
        at = step ^ uint64(6) if step | uint64(7) < rank else step
        even += own[at] * other[at]
        odd += own[at + one] * other[at + one] if at + one < rank else 0.0
    product = (even + odd) * (users.scale[user] * items.scale[item])
    return users.offset[user] + items.offset[item] + product


@_strict
def _exactly_worse(users: Rows, items: Rows, user: int, item: int, other: int) -> bool:
    own, theirs = exact(users, items, user, item), exact(users, items, user, other)
    return own < theirs or (own == theirs and item > other)


@inline
def _worse(lists: Lists, user: int, gap: float, item: int, other: int) -> bool:
    """Whether `item`, whose rough score is `gap` above that of `other`, comes after it."""
    if abs(gap) > lists.slack[user]:
        return gap < 0
    return _exactly_worse(lists.users, lists.items, user, item, other)


@inline
def is_seen(lists: Lists, user: int, item: int) -> bool:
    at = uint64(lists.seen_starts[user])
    count = uint64(lists.seen_starts[user + uint64(1)]) - at
    while count > 1:
        half = count >> uint64(1)
        at += half * uint64(lists.seen[at + half] <= item)
        count -= half
    return count > 0 and lists.seen[at] == item


@inline
def _sink(lists: Lists, user: int, size: int, score: float, item: int) -> None:
    """Put an item in the root's place, in a heap of this size."""
    rough, listed, one = lists.rough[user], lists.listed[user], uint64(1)
    at, child = uint64(0), one
    while child < size:
        right = child + one
        if right < size:
            gap = rough[right] - rough[child]
            child += uint64(_worse(lists, user, gap, listed[right], listed[child]))
        if _worse(lists, user, score - rough[child], item, listed[child]):
            break
        rough[at], listed[at] = rough[child], listed[child]
        at, child = child, child + child + one
    rough[at], listed[at] = score, item


@inline
def offer(lists: Lists, user: int, score: float, item: int) -> None:
    """List the item, unless it is seen or the list is full of better ones."""
    if is_seen(lists, user, item):
        return
    rough, listed, size = lists.rough[user], lists.listed[user], uint64(lists.sizes[user])
    if size < len(rough):
        lists.sizes[user] += 1
        at = size
        while at > 0:
            parent = (at - uint64(1)) >> uint64(1)
            if not _worse(lists, user, score - rough[parent], item, listed[parent]):
                break
            rough[at], listed[at], at = rough[parent], listed[parent], parent
        rough[at], listed[at] = score, item
    elif not _worse(lists, user, score - rough[0], item, listed[0]):
        _sink(lists, user, size, score, item)
    if lists.sizes[user] == len(rough):
        lists.bar[user] = rough[0] - lists.slack[user]


@inline
def sort(lists: Lists, user: int) -> None:
    """Turn a heap into a list, best first."""
    rough, listed = lists.rough[user], lists.listed[user]
    for place in range(lists.sizes[user] - 1, 0, -1):
        last = uint64(place)
        score, item, listed[last] = rough[last], listed[last], listed[0]
        _sink(lists, user, last, score, item)
