"""Finds a block of users' best items, skipping those that a bound rules out.

`scoring/cones.py` lays the items out, and explains the bound.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import uint64
from numba.core import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from sparkfastals.kernels.jit import inline, kernel
from sparkfastals.kernels.lists import Lists, exact, is_seen, offer, sort
from sparkfastals.kernels.simd import full, load, scratch, store

Array = np.ndarray
TILE = 16  # items that are multiplied at once, by
GROUP = 6  # so many users: the products fill twelve of AVX2's sixteen registers
STRIDE = 4  # the number of dimensions is a multiple of this
PIECE = 64  # items that share a bound
_LANES = (0, 0)
_PRODUCTS = TILE * GROUP
_EPSILON = float(np.finfo(np.float64).eps)


class Cones(NamedTuple):
    """The items as float32 vectors, none longer than 1. A vector's *place* is its number here."""

    tiles: Array  # (places / TILE, dimensions, TILE)
    items: Array  # the item at each place, or −1 where a cone's last piece is not full
    axes: Array  # in tiles too, of all cones but the first, which is the head
    starts: Array  # each cone's first piece, and one past the last
    bounds: Array  # for each piece: high, low, wide, and the greatest length
    after_head: float  # the greatest length outside the head
    longest: float  # by which the vectors were divided
    lift: float  # a user's element after its factors, where an item has its bias over this
    largest_bias: float
    error: float  # twice the most that float32 can move a product of unit vectors, and some more


class Work(NamedTuple):
    """Room for a block of users."""

    vectors: Array  # (users, dimensions), of length 1
    flat: Array  # whether a user has no factors
    remaining: Array  # the users whom the head has not settled; the next two follow this order
    along: Array  # (cones but the head, users)
    home: Array  # the cone to try first
    active: Array  # the users who may still find something in a cone
    parts: Array  # (users, 2): their parts along and across its axis

    @classmethod
    def of(cls, cones: Cones, users: int) -> "Work":
        return cls(
            vectors=np.empty((users, cones.tiles.shape[1]), np.float32),
            flat=np.empty(users, bool),
            remaining=np.empty(users + 1, np.int32),
            along=np.empty((len(cones.axes) * TILE, users + GROUP), np.float32),
            home=np.empty(users, np.int32),
            active=np.empty(users, np.int32),
            parts=np.empty((users, 2), np.float32),
        )


@kernel
def write_vectors(factors: Array, scales: Array, last: Array, chosen: Array, tiles: Array) -> None:
    """The chosen items' scaled factors, then `last` and zeros. −1 gives only zeros.

    It takes no `Rows`, since numba 0.57 confuses two bundles that differ only in their first field.
    """
    rank, width = uint64(factors.shape[1]), uint64(tiles.shape[2])
    for place in range(uint64(len(chosen))):
        item, present = uint64(max(chosen[place], 0)), chosen[place] >= 0
        tile, lane, scale = tiles[place // width], place % width, scales[item] * present
        for column in range(rank):
            tile[column, lane] = factors[item, column] * scale
        for column in range(rank, uint64(len(tile))):
            tile[column, lane] = last[item] * (present & (column == rank))


@kernel
def list_best(cones: Cones, work: Work, lists: Lists, standing: Array) -> None:
    """Fill each user's list, best first, with its exact scores.

    A user with no factors gets the items in the order of `standing`.
    """
    products, users = scratch(work.vectors, _PRODUCTS), uint64(len(work.flat))
    for user in range(users):
        _prepare(cones, work, lists, user)
    # First the head. Then each user's best cone, so as to come to the others with a high bar.
    count = uint64(0)
    for turn in range(3 if len(cones.starts) > 2 else 1):
        if turn < 2:
            count = _remaining(work, lists, cones.after_head if turn else 1.0)
        if turn == 1:
            _project(cones, work, count, products)
        for cone in range(uint64(turn > 0), uint64(len(cones.starts) - 1 if turn else 1)):
            active = _enter(work, cone, count, turn, np.float32(cones.error))
            for piece in range(uint64(cones.starts[cone]), uint64(cones.starts[cone + uint64(1)])):
                active = _narrow(cones, work, lists, piece, active)
                if not active:
                    break
                _screen(cones, work, lists, piece, active, products)
    for user in range(users):
        if work.flat[user]:
            _by_standing(standing, lists, user)
        else:
            sort(lists, user)
        for place in range(uint64(lists.sizes[user])):
            item = lists.listed[user, place]
            lists.scores[user, place] = exact(lists.users, lists.items, user, item)


@inline
def _prepare(cones: Cones, work: Work, lists: Lists, user: int) -> None:
    factors, scale, squares = lists.users.factors[user], lists.users.scale[user], 0.0
    for column in range(len(factors)):
        squares += factors[column] * factors[column]
    squares *= scale * scale
    work.flat[user], lists.sizes[user] = squares == 0, 0
    shrink = 1 / np.sqrt(squares + cones.lift**2) if squares else 0.0
    for column in range(len(factors)):
        work.vectors[user, column] = factors[column] * (scale * shrink)
    for column in range(len(factors), work.vectors.shape[1]):
        work.vectors[user, column] = cones.lift * shrink * (column == len(factors))
    offsets = abs(lists.users.offset[user]) + cones.largest_bias  # adding them rounds too
    rounding, unit = 8 * _EPSILON * offsets, shrink / cones.longest
    lists.slack[user] = cones.error + min(rounding * unit, 4)
    floor = (lists.floor[user] - lists.users.offset[user] - rounding) * unit
    lists.bar[user] = floor - cones.error if floor > -2 else -np.inf


@inline
def _remaining(work: Work, lists: Lists, length: float) -> int:
    """The users whose bar an item of this length may reach."""
    count = uint64(0)
    for user in range(uint64(len(work.flat))):
        work.remaining[count] = user
        count += uint64((lists.bar[user] <= length) & ~work.flat[user])
    return count


@inline
def _project(cones: Cones, work: Work, count: int, products: Array) -> None:
    """The remaining users' parts along each axis, and the cone that promises each the most."""
    for first in range(uint64(0), count, uint64(GROUP)):
        group = _group(work.remaining, first, count)
        for tile in range(uint64(len(cones.axes))):
            _store(products, _multiply(work.vectors, group, cones.axes, tile))
            for lane in range(uint64(TILE)):
                for member in range(uint64(GROUP)):  # there is room for those that are lacking
                    along = products[member * uint64(TILE) + lane]
                    work.along[tile * uint64(TILE) + lane, first + member] = along
    most = work.parts.reshape(work.parts.size)
    for cone in range(uint64(1), uint64(len(cones.starts) - 1)):
        reach, along = cones.bounds[cones.starts[cone], 0], work.along[cone - uint64(1)]
        for at in range(count):
            better = (cone == 1) | (along[at] * reach > most[at])
            work.home[at] = np.int32(cone) if better else work.home[at]
            most[at] = along[at] * reach if better else most[at]


@inline
def _enter(work: Work, cone: int, count: int, turn: int, error: float) -> int:
    """Make active those who visit this cone in this turn. The head has no axis."""
    active = uint64(0)
    for at in range(count):
        if turn == 0 or (work.home[at] == np.int32(cone)) == (turn == 1):
            along = work.along[cone - uint64(1), at] if turn else np.float32(0)
            work.active[active], work.parts[active, 0] = work.remaining[at], along
            work.parts[active, 1] = np.sqrt(np.float32(1) + error - along * along)
            active += uint64(1)
    return active


@inline
def _narrow(cones: Cones, work: Work, lists: Lists, piece: int, count: int) -> int:
    """Keep the users for whom this piece, or a later one of its cone, may reach the bar."""
    high, low, wide = cones.bounds[piece, 0], cones.bounds[piece, 1], cones.bounds[piece, 2]
    longest, kept = cones.bounds[piece, 3], uint64(0)
    for at in range(count):
        user, along, across = work.active[at], work.parts[at, 0], work.parts[at, 1]
        work.active[kept], work.parts[kept, 0], work.parts[kept, 1] = user, along, across
        bound = min(max(along * high, along * low) + across * wide, longest)
        kept += uint64(bound >= lists.bar[uint64(user)])
    return kept


@inline
def _screen(
    cones: Cones, work: Work, lists: Lists, piece: int, count: int, products: Array
) -> None:
    """Offer each active user the items of a piece whose rough scores reach the bar."""
    tiles, bar = uint64(PIECE // TILE), lists.bar
    for first in range(uint64(0), count, uint64(GROUP)):
        group, members = _group(work.active, first, count), min(uint64(GROUP), count - first)
        for tile in range(piece * tiles, piece * tiles + tiles):
            if members == 1:
                store(products, 0, _multiply_one(work.vectors[group[0]], cones.tiles, tile))
            else:
                rows = _multiply(work.vectors, group, cones.tiles, tile)
                found = _reaching(rows[0], bar[group[0]]) | _reaching(rows[1], bar[group[1]])
                found |= _reaching(rows[2], bar[group[2]]) | _reaching(rows[3], bar[group[3]])
                found |= _reaching(rows[4], bar[group[4]]) | _reaching(rows[5], bar[group[5]])
                if not found:
                    continue
                _store(products, rows)
            for member in range(members):
                user = uint64(work.active[first + member])
                found = _reaching(load(products, member, _LANES), bar[user])
                while found:
                    lane = uint64(trailing_zeros(found))
                    found &= found - uint64(1)
                    score = products[member * uint64(TILE) + lane]
                    item = cones.items[tile * uint64(TILE) + lane]
                    if item >= 0 and score >= bar[user]:
                        offer(lists, user, score, item)


@inline
def _by_standing(standing: Array, lists: Lists, user: int) -> None:
    size = 0
    for item in standing:
        if size == lists.listed.shape[1]:
            break
        lists.listed[user, size] = item
        size += not is_seen(lists, user, item)
    lists.sizes[user] = size


@inline
def _group(active: Array, first: int, count: int) -> tuple[int, ...]:
    """The next users. The last one stands in for those that are lacking."""
    last = count - uint64(1)
    return (
        uint64(active[first]),
        uint64(active[min(first + uint64(1), last)]),
        uint64(active[min(first + uint64(2), last)]),
        uint64(active[min(first + uint64(3), last)]),
        uint64(active[min(first + uint64(4), last)]),
        uint64(active[min(first + uint64(5), last)]),
    )


@inline
def _multiply(vectors: Array, group: tuple[int, ...], tiles: Array, tile: int) -> tuple[Any, ...]:
    """A row of products with the tile for each of the group."""
    dimensions = uint64(vectors.shape[1])
    a = b = c = d = e = f = full(load(tiles, 0, _LANES), 0)
    for first in range(uint64(0), dimensions, uint64(STRIDE)):
        for step in range(STRIDE):  # which is unrolled
            at = first + uint64(step)
            row = load(tiles, tile * dimensions + at, _LANES)
            a += vectors[group[0], at] * row
            b += vectors[group[1], at] * row
            c += vectors[group[2], at] * row
            d += vectors[group[3], at] * row
            e += vectors[group[4], at] * row
            f += vectors[group[5], at] * row
    return a, b, c, d, e, f


@inline
def _multiply_one(vector: Array, tiles: Array, tile: int) -> Any:
    dimensions, total = uint64(len(vector)), full(load(tiles, 0, _LANES), 0)
    for at in range(dimensions):
        total += vector[at] * load(tiles, tile * dimensions + at, _LANES)
    return total


@inline
def _store(products: Array, rows: tuple[Any, ...]) -> None:
    store(products, 0, rows[0])
    store(products, 1, rows[1])
    store(products, 2, rows[2])
    store(products, 3, rows[3])
    store(products, 4, rows[4])
    store(products, 5, rows[5])


@inline
def _reaching(row: Any, bar: float) -> int:
    return _at_least(row, full(row, bar))


@intrinsic
def _at_least(_: Any, x: Any, y: Any) -> Any:
    """A bit for each place in which the row x is at least y."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *args), ir.IntType(x.width))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(x, y), emit
