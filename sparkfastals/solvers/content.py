"""From features to the factors of a fit to events, once that has ended.

A row of factors has a direction, which says who likes the item, and a length, which says how many
do. A regression on the factors themselves would make every row that it is unsure of short, and so
rank new items by how ordinary they are. So the direction and the length are predicted apart, by one
ridge regression. Some ids are held out of it at first, and show how far to believe each block of
features.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from sparkfastals.linalg.blocks import Block, ridge, split

Array = np.ndarray
_HELD_OUT, _MOST_HELD_OUT, _FEWEST_IDS = 0.2, 2000, 50
_SHORTEST = 0.05  # of the mean length, that a predicted row may be


class Regression(NamedTuple):
    matrix: Array  # [features, 1] times this is a direction, a length, and the unit of that
    explained: float | None  # the share of the held-out ids' variance, if there were enough


def regress(blocks: Sequence[Block], factors: Array) -> Regression:
    lengths = np.linalg.norm(factors.astype(np.float64), axis=1, keepdims=True)
    unit = lengths.mean() or 1.0
    # A long row is better known, so it counts more, but not by as much as it is longer.
    targets = np.c_[factors / np.sqrt(np.maximum(lengths, 1e-30) * unit), lengths / unit]
    means = targets.mean(axis=0)
    targets = (targets - means).astype(np.float32)
    start, beliefs, explained = None, np.ones((len(blocks), 2)), None
    if len(targets) >= _FEWEST_IDS:
        start, beliefs, explained = _trial(blocks, targets)
    matrix = ridge(blocks, targets, start)
    for part, (direction, length) in zip(split(blocks, matrix), beliefs, strict=True):
        part[:, :-1] *= direction
        part[:, -1] *= length
    # A guess is worth √explained of its length, at which no list would ever have a new item. At
    # its full length, new items would crowd out those that are known to be liked. This is between.
    unit *= 1 if explained is None else max(explained, _SHORTEST**2) ** 0.25
    matrix = np.vstack([np.c_[matrix, np.zeros(len(matrix))], [*means, unit]])
    return Regression(matrix.astype(np.float32), explained)


def _trial(blocks: Sequence[Block], targets: Array) -> tuple[Array, Array, float]:
    order = np.random.default_rng(0).permutation(len(targets))
    held, rest = map(np.sort, np.split(order, [min(int(_HELD_OUT * len(order)), _MOST_HELD_OUT)]))
    matrix = ridge([block[rest] for block in blocks], targets[rest])
    parts = zip(blocks, split(blocks, matrix), strict=True)
    guesses = np.stack([block[held] @ part for block, part in parts])
    directions, explained = _beliefs(guesses[:, :, :-1], targets[held, :-1])
    return matrix, np.c_[directions, _beliefs(guesses[:, :, -1], targets[held, -1])[0]], explained


def _beliefs(guesses: Array, truth: Array) -> tuple[Array, float]:
    """The weights from 0 to 1 by which the guesses add up best, and what share that explains."""
    guesses, truth = guesses.reshape(len(guesses), -1).astype(np.float64), truth.ravel()
    total = float(truth @ truth) or 1.0
    gram, along = guesses @ guesses.T / total, guesses @ truth / total
    slight = 1e-6  # a pull towards 1, for a block that says nothing of these ids
    root = np.linalg.cholesky(gram + slight * np.eye(len(gram)))
    wanted = np.linalg.solve(root, along + slight)
    weights = scipy.optimize.lsq_linear(root.T, wanted, (0, 1), "bvls").x
    return weights, float(2 * weights @ along - weights @ gram @ weights)


def share(weight: float, counts: Array) -> Array:
    """Of what its features suggest, in a row with so many events. It soon falls away."""
    return np.where(counts > 0, weight / (1 + np.square(counts, dtype=float) / 2), 1)


def blended(fitted: Array, suggested: Array, counts: Array, weight: float) -> Array:
    """Rows turned towards what their features suggest.

    The lengths add as if at right angles, so that a row with few events does not grow to rival
    those with many.
    """
    added = suggested * share(weight, counts)[:, None].astype(fitted.dtype)
    both = fitted + added
    own, more, size = (np.linalg.norm(x, axis=1, keepdims=True) for x in (fitted, added, both))
    return both * (np.hypot(own, more) / np.maximum(size, 1e-20))


def factors_from(predicted: Array, nonnegative: bool) -> Array:
    """Given [features, 1] times the regression's matrix."""
    directions, lengths, unit = np.split(predicted, [-2, -1], axis=1)
    directions = np.maximum(directions, 0) if nonnegative else directions
    sizes = np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-20)
    return directions * (np.maximum(lengths, _SHORTEST) * unit / sizes)
