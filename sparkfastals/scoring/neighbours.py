"""What a low-rank model misses in a table, taken from the rows that are most alike.

The model's guess for a gap is linear in the row's other values, but real columns bend, and rows
come in groups. So a guess takes two steps: by what the model missed in that column of the row's
neighbours, and towards their values. How far is learned for each column, by hiding known cells.
Where neighbours tell nothing, the steps are near zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

Array = np.ndarray
Fill = Callable[[Array], Array]  # a copy of some rows, with the model's guesses for their gaps
_MOST_ROWS = 2000  # that are kept, to be neighbours
_MOST_CELLS = 100_000  # in those rows, so that a wide table costs no more
_NEAREST = 30
_ROUNDS = 16  # at most; each hides some columns, and guesses them from the rest
_CLOSE = 0.01  # a mean square difference, in variances, below which no row is much nearer
_DOUBT = 0.1  # a share of the neighbours' weight that speaks for no step
_RIDGE = 20.0  # holds each column's steps near those of all columns, and those near zero
_CHUNK = 512  # rows at once


@dataclass(frozen=True)
class Neighbours:
    """Some rows of the table, as values less `centre`, over `spread`."""

    centre: Array
    spread: Array
    rows: Array  # with their gaps filled
    known: Array  # which cells were no gaps
    misses: Array  # of the model, at each known cell while that was hidden
    steps: Array  # two for each column

    def improve(self, values: Array, filled: Array) -> None:
        """Move the guesses in `filled`, which lie where `values` has NaN."""
        gappy = np.flatnonzero(np.isnan(values).any(axis=1))
        for start in range(0, len(gappy), _CHUNK):
            at = gappy[start : start + _CHUNK]
            given, guesses = ((x[at] - self.centre) / self.spread for x in (values, filled))
            moves = (self.pulls(self.distances(given), guesses) * self.steps).sum(axis=-1)
            filled[at] += np.isnan(given) * moves * self.spread

    def distances(self, given: Array) -> Array:
        """From each given row to each kept one: the mean square, over the values that it has."""
        has, values = ~np.isnan(given), np.nan_to_num(given)
        squares = np.c_[has, -2 * values] @ np.c_[self.rows**2, self.rows].T
        squares += np.square(values).sum(axis=1, keepdims=True)
        return np.maximum(squares, 0) / np.maximum(has.sum(axis=1, keepdims=True), 1) + _CLOSE

    def pulls(self, distances: Array, guesses: Array) -> Array:
        """For each cell: the neighbours' mean miss, and their mean value less the guess."""
        nearest = min(_NEAREST, len(self.rows) - 2)
        edge = np.partition(distances, nearest, axis=1)[:, nearest, None]
        weights = np.maximum(edge / distances - 1, 0)  # zero at the edge, so ties do not matter
        mass = weights @ self.known
        pulls = weights @ self.misses, weights @ (self.rows * self.known) - guesses * mass
        total = mass + _DOUBT * weights.sum(axis=1, keepdims=True) + 1e-3
        return np.stack(pulls, axis=-1) / total[..., None]


def learn(values: Array, fill: Fill, seed: int) -> Neighbours | None:
    """None for a table that is too small to tell what neighbours are worth."""
    columns, rng = values.shape[1], np.random.default_rng(seed)
    usable = np.flatnonzero(np.count_nonzero(~np.isnan(values), axis=1) > 1)
    most = min(_MOST_ROWS, _MOST_CELLS // columns)
    values = values[rng.permutation(usable)[:most]].astype(np.float64)
    if len(values) < _NEAREST:
        return None
    known, filled = ~np.isnan(values), fill(values)
    centre, spread = filled.mean(axis=0), filled.std(axis=0)
    spread[spread <= 1e-12 * np.abs(centre)] = 1  # of a constant column
    rounds = [np.arange(columns) % _ROUNDS == at for at in range(min(_ROUNDS, columns))]
    guesses = np.empty_like(values)
    for hidden in rounds:
        guesses[:, hidden] = fill(np.where(hidden, np.nan, values))[:, hidden]
    values, filled, guesses = ((x - centre) / spread for x in (values, filled, guesses))
    misses = np.nan_to_num(values - guesses)

    found = Neighbours(centre, spread, filled, known, misses, np.zeros((columns, 2)))
    pulls = np.empty((*values.shape, 2))
    for hidden in rounds:
        distances = found.distances(np.where(hidden, np.nan, values))
        np.fill_diagonal(distances, np.inf)
        pulls[:, hidden] = found.pulls(distances, guesses)[:, hidden]
    return replace(found, steps=_steps(pulls * known[..., None], misses, known.sum(axis=0)))


def _steps(pulls: Array, misses: Array, counts: Array) -> Array:
    """Each column's ridge regression of its misses on its pulls."""
    precisions = counts / (np.square(misses).sum(axis=0) + 1e-6)
    grams = np.einsum("ija,ijb,j->jab", pulls, pulls, precisions)
    along = np.einsum("ija,ij,j->ja", pulls, misses, precisions)
    ridge = _RIDGE * np.eye(2)
    shared = np.linalg.solve(grams.sum(axis=0) + ridge, along.sum(axis=0))
    return np.linalg.solve(grams + ridge, (along + _RIDGE * shared)[..., None])[..., 0]
