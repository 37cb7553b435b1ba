"""The index by which top-K skips most items: cones of items that point alike.

An item is a vector: its scaled factors, and its bias as one more dimension. No score exceeds the
product of the two lengths, so the longest items, the *head*, come first, and settle many lists.

The others are grouped into cones, each with an axis, sorted by length and cut into pieces. Let x
and y be a user's parts along and across the axis. From some piece on, let the items' parts along it
lie between `low` and `high`, and those across it be at most `wide`. Then no score there exceeds

    max(x · high, x · low) + y · wide

Once either bound is below the user's k-th best score, the rest of the cone is skipped.

Any grouping gives the same lists. A good one only gives them sooner.
"""

import math

import numpy as np

from sparkfastals.core.threads import parallel_map, serial_blas
from sparkfastals.kernels.layout import aligned_empty
from sparkfastals.kernels.screening import PIECE, TILE, Cones
from sparkfastals.model.data import Side

Array = np.ndarray
_ROUNDS, _SAMPLE_A_CONE = 4, 48  # of k-means
_HEAD = 16  # has one item in so many
_CHUNK = 1 << 12  # items worked on at once
_USERS = 200  # whose lengths are measured


def cones_of(items: Side, users: Side, count: int, standing: Array) -> Cones:
    """The head and at most `count` cones; with 0, all is head.

    The users only say how much a bias weighs beside the factors.
    """
    lift = _typical_length(users) if items.bias.any() else 0.0
    last = items.bias / (lift or 1)
    lengths = np.hypot(_lengths(items), last)
    longest = float(lengths.max()) or 1.0
    lengths /= longest
    vectors = np.zeros((items.rows + 1, items.rank + bool(lift)), np.float32)  # and one of padding
    scale = items.scale[:, None] / longest
    np.multiply(items.factors, scale, out=vectors[:-1, : items.rank], casting="same_kind")
    vectors[:-1, items.rank :] = last[:, None] / longest

    order, cone, along = np.argsort(-lengths), np.zeros(items.rows, np.intp), np.zeros(items.rows)
    tail = order[math.ceil(items.rows / _HEAD / PIECE) * PIECE if count else items.rows :]
    axes = vectors[:0]
    if len(tail):
        with serial_blas():
            axes = _axes(vectors, tail, lengths[tail], count)
            nearest, along[tail] = _nearest(vectors, tail, axes)
        used = np.bincount(nearest, minlength=len(axes)) > 0
        axes, cone[tail] = axes[used], np.cumsum(used)[nearest]
        order = order[np.argsort(cone[order].astype(np.int16), kind="stable")]
    sizes = np.bincount(cone)
    starts = np.append(0, np.cumsum(-(-sizes // PIECE)))
    gaps = starts[:-1] * PIECE - (np.cumsum(sizes) - sizes)  # the padding before each cone
    places = np.full(starts[-1] * PIECE, -1, np.int32)
    places[np.arange(items.rows) + np.repeat(gaps, sizes)] = order

    error = 2 * (vectors.shape[1] + 4) * float(np.finfo(np.float32).eps)
    across = np.sqrt(np.maximum(lengths**2 * (1 + error) - along**2, 0))
    parts = np.full((4, items.rows + 1), -np.inf, np.float32)
    parts[:, :-1] = along, -along, across, lengths
    bounds = parts[:, places].reshape(4, -1, PIECE).max(axis=2).T.copy()
    for own in np.split(bounds, starts[1:-1]):  # a piece's bound holds for the later ones too
        own[::-1] = np.maximum.accumulate(own[::-1])
    bounds[:, 1] *= -1

    every_axis = np.minimum(np.arange(math.ceil(len(axes) / TILE) * TILE), len(axes) - 1)
    return Cones(
        tiles=_tiled(vectors, places),
        items=places,
        axes=_tiled(axes, every_axis),
        starts=starts,
        bounds=bounds,
        standing=np.argsort(-standing, kind="stable").astype(np.int32),
        after_head=float(lengths[tail[:1]].sum()),
        longest=longest,
        lift=lift,
        largest_bias=float(np.abs(items.bias).max()),
        error=error,
    )


def _lengths(side: Side) -> Array:
    squares = np.einsum("ij,ij->i", side.factors, side.factors, dtype=np.float64)
    return np.sqrt(squares) * np.abs(side.scale)


def _typical_length(users: Side) -> float:
    lengths = _lengths(users.take(slice(None, None, users.rows // _USERS + 1)))
    return float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0


def _axes(vectors: Array, rows: Array, lengths: Array, count: int) -> Array:
    """By spherical k-means, on a sample drawn by length: long items are scored the most."""
    total = np.cumsum(lengths**2)
    size = count * _SAMPLE_A_CONE
    drawn = rows[np.searchsorted(total, (np.arange(size) + 0.5) / size * total[-1])]
    sample = vectors[drawn]
    axes = _unit(sample[::_SAMPLE_A_CONE])
    for _ in range(_ROUNDS):
        members = np.zeros((count, size), np.float32)
        members[(sample @ axes.T).argmax(axis=1), np.arange(size)] = 1
        axes = _unit(members @ sample)
    return axes


def _unit(vectors: Array) -> Array:
    """A row of zeros stays one: as an axis, it leaves the bound of the two lengths."""
    lengths = np.linalg.norm(vectors.astype(np.float64), axis=1, keepdims=True)
    return (vectors / np.where(lengths > 0, lengths, 1)).astype(np.float32)


def _nearest(vectors: Array, rows: Array, axes: Array) -> tuple[Array, Array]:
    """For each of these rows, the nearest axis and its part along that."""

    def some(start: int) -> tuple[Array, Array]:
        products = vectors[rows[start : start + _CHUNK]] @ axes.T
        cone = products.argmax(axis=1)
        return cone, products[np.arange(len(cone)), cone].astype(np.float64)

    cones, parts = zip(*parallel_map(some, range(0, len(rows), _CHUNK)), strict=True)
    return np.concatenate(cones), np.concatenate(parts)


def _tiled(vectors: Array, places: Array) -> Array:
    count, dimensions = len(places) // TILE, vectors.shape[1]
    tiles = aligned_empty(count * dimensions, TILE, np.float32).reshape(count, dimensions, TILE)

    def some(start: int) -> None:
        rows = vectors[places[start : start + _CHUNK]]
        rows = rows.reshape(len(rows) // TILE, TILE, dimensions)
        tiles[start // TILE : (start + _CHUNK) // TILE] = rows.transpose(0, 2, 1)

    parallel_map(some, range(0, len(places), _CHUNK))
    return tiles
