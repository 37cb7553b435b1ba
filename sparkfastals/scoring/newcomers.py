"""Rows that a Bayesian model gains after its fit: from their features, their ratings, or both."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from sparkfastals.core import ids
from sparkfastals.engines.base import Block, Engine
from sparkfastals.model.data import ModelData, Side
from sparkfastals.solvers.bayes import NOISE_SHAPE

Array = np.ndarray
_NUMBERS = 1 << 22  # of the rows' or the columns' matrices, held at once
_NOISE_ROUNDS = 2


class Features(NamedTuple):
    ids: pa.Array
    values: Array  # encoded: a row for each id
    encoding: list[dict[str, Any]]


def unrated(model: ModelData, name: str, known: pa.Array, features: Features | None) -> Side:
    """These ids of one side, by their features alone. One that has none gets the average row."""
    new, dtype = model.training.notes["newcomers"][name], model.options.dtype
    coefficients, count = np.array(new["coefficients"]), len(known)
    z, variance = np.tile(coefficients[0], (count, 1)), np.diag(new["covariance"])
    if features is not None:
        rows = ids.lookup(features.ids, known)
        z[rows >= 0] += features.values[rows[rows >= 0]] @ coefficients[1:]
    extra = {
        "variance": np.tile(variance.astype(dtype), (count, 1)),
        "noise": np.full(count, new["noise"], dtype),
    }
    plain = z[:, -1].copy(), np.ones(count), np.zeros(count, np.int64)
    return Side(known, *plain, z[:, :-1].astype(dtype), extra=extra)


def rated(model: ModelData, name: str, prior: Side, data: Engine, side: int, fixed: Side) -> Side:
    """The rows of `prior` given their entries too, by Bayesian regression on the other side."""
    new, dtype = model.training.notes["newcomers"][name], model.options.dtype
    shared = fixed, model.mean, np.array(new["covariance"]), new["noise"]
    z, variance, noise, counts = data.run(
        side, _posterior, (np.c_[prior.factors, prior.bias],), shared
    )
    extra = {"variance": variance.astype(dtype), "noise": noise.astype(dtype)}
    return Side(
        prior.ids, z[:, -1].copy(), prior.scale, counts, z[:, :-1].astype(dtype), extra=extra
    )


def _posterior(
    block: Block, z: Array, fixed: Side, mean: float, covariance: Array, noise: float
) -> tuple[Array, ...]:
    assert fixed.extra is not None
    size, counts = len(covariance), np.diff(block.indptr)
    design = np.c_[fixed.factors, np.ones(len(fixed.bias))]
    # What is unsure in the other side's row acts on a rating as more noise.
    unsure = fixed.extra["variance"] @ np.append(np.diag(covariance)[:-1], 1)
    values, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(values, 0))  # z = prior mean + root · y, and y is standard
    white = design @ root
    out = z.copy(), np.empty_like(z), np.empty(len(z))
    step = max(1, _NUMBERS // size**2)
    for start in range(0, len(z), step):
        rows = slice(start, start + step)
        indptr = block.indptr[start : start + step + 1]
        span, lengths = slice(indptr[0], indptr[-1]), counts[rows]
        columns, at = block.indices[span], np.repeat(np.arange(len(lengths)), lengths)
        target = block.values[span] - mean - fixed.bias[columns]
        target -= np.einsum("ij,ij->i", z[rows][at], design[columns])
        own = np.full(len(lengths), noise)
        for _ in range(_NOISE_ROUNDS):
            weights = 1 / (own[at] * fixed.extra["noise"][columns] + unsure[columns])
            matrix = sp.csr_matrix((weights, columns, indptr - indptr[0]), (len(own), len(white)))
            spread = np.linalg.inv(np.eye(size) + _grams(matrix, white))
            matrix.data = weights * target
            y = np.einsum("ijk,ik->ij", spread, matrix @ white)
            squares = weights * (target - np.einsum("ij,ij->i", y[at], white[columns])) ** 2
            free = lengths - size + np.trace(spread, axis1=1, axis2=2)
            scatter = own * np.bincount(at, squares, len(own))
            own = (2 * NOISE_SHAPE * noise + scatter) / (2 * NOISE_SHAPE + free)
        out[0][rows] += y @ root.T
        out[1][rows], out[2][rows] = np.einsum("ijk,jk->ij", root @ spread, root), own
    return *out, counts


def _grams(weights: sp.csr_matrix, design: Array) -> Array:
    """Each row's Σ weight · v vᵀ."""
    size, used, by_column = design.shape[1], np.unique(weights.indices), weights.tocsc()
    total = np.zeros((weights.shape[0], size * size))
    for columns in np.array_split(used, len(used) * size**2 // _NUMBERS + 1):
        outer = design[columns, :, None] * design[columns, None, :]
        total += by_column[:, columns] @ outer.reshape(len(columns), size * size)
    return total.reshape(-1, size, size)
