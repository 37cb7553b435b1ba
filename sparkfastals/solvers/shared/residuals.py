"""Passes over the residual R = P_Ω(X − biases − ABᵀ), each one job."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkfastals.engines.base import ITEMS, USERS, Block, Engine
from sparkfastals.kernels import ridge
from sparkfastals.kernels.layout import lanes_of, pad
from sparkfastals.linalg import tall
from sparkfastals.linalg.lanczos import spectral_norm
from sparkfastals.solvers.shared.problem import Factors, Problem

Array = np.ndarray


class Product(NamedTuple):
    value: Array
    squares: float  # ‖R‖²


def operands(factors: Factors, side: int) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The padded factor and the biases of `side`, and those of the other side."""
    (own, own_bias), (other, other_bias) = factors.of(side), factors.of(1 - side)
    return (pad(own, own.dtype), own_bias), (pad(other, other.dtype), other_bias)


def kernel_arguments(
    block: Block, own: Array, own_bias: Array, other: Array, other_bias: Array
) -> tuple:
    """The leading arguments that every kernel over residuals takes."""
    return *block.csr, own, own_bias, pad(other, other.dtype), other_bias, lanes_of(other)


def row_sums(data: Engine, factors: Factors, side: int = ITEMS) -> Array:
    """Each row's Σ r, Σ r² and Σ |r|, as three columns."""
    return data.run(side, _sums_task, *operands(factors, side))[0]


def _sums_task(block: Block, *factors: Array) -> tuple[Array]:
    out = np.empty((len(block.rows), 3))
    ridge.residual_sums(*kernel_arguments(block, *factors), out)
    return (out,)


def product(data: Engine, factors: Factors, side: int, right: Array | None = None) -> Product:
    """R · right for USERS, and Rᵀ · right for ITEMS. `right` defaults to the other factor."""
    own, other = operands(factors, side)
    padded = None if right is None else pad(right, own[0].dtype)
    value, squares = data.run(side, _product_task, own, (*other, padded))
    return Product(value[:, : factors.rank if right is None else right.shape[1]], squares.sum())


def _product_task(
    block: Block, own: Array, own_bias: Array, other: Array, other_bias: Array, right: Array | None
) -> tuple[Array, Array]:
    arguments = kernel_arguments(block, own, own_bias, other, other_bias)
    right = arguments[5] if right is None else pad(right, own.dtype)
    out, squares = np.empty((len(own), right.shape[1]), own.dtype), np.empty(len(own))
    ridge.residual_product(*arguments, right, lanes_of(right), out, squares)
    return out, squares


def mult_by_xstar(data: Engine, factors: Factors, right: Array | None = None) -> Product:
    """X* C, where X* = R + ABᵀ is X with its gaps filled in. C defaults to B."""
    return _filled_product(data, factors, USERS, right)


def mult_by_xstar_transpose(data: Engine, factors: Factors, right: Array | None = None) -> Product:
    """X*ᵀ C. C defaults to A."""
    return _filled_product(data, factors, ITEMS, right)


def _filled_product(data: Engine, factors: Factors, side: int, right: Array | None) -> Product:
    own, other = factors.of(side)[0], factors.of(1 - side)[0]
    value, squares = product(data, factors, side, right)
    return Product(
        value + tall.times(own, tall.cross(other, other if right is None else right)), squares
    )


def refit_biases(problem: Problem, factors: Factors, side: int) -> Factors:
    """The best biases of one side, given all the rest."""
    if problem.damping is None:
        return factors
    factor, bias = factors.of(side)
    counts = problem.counts[side]
    total = row_sums(problem.data, factors, side)[:, 0] + counts * bias
    return factors.updated(side, factor, (total / (counts + problem.damping)).astype(bias.dtype))


def residual_norm(
    problem: Problem, factors: Factors, tol: float, max_steps: int = 200
) -> tuple[float, float]:
    """‖W_user^-½ R W_item^-½‖₂: an estimate from below, and one raised by its error."""
    side = USERS if problem.data.shape[USERS] < problem.data.shape[ITEMS] else ITEMS
    inner, outer = 1 / problem.weights[1 - side][:, None], problem.weights[side][:, None] ** -0.5
    factors = replace(factors, a=pad(factors.a, problem.dtype), b=pad(factors.b, problem.dtype))

    def normal(vectors: Array) -> Array:
        across = product(problem.data, factors, 1 - side, outer * vectors).value
        return outer * product(problem.data, factors, side, inner * across).value

    return spectral_norm(normal, problem.data.shape[side], tol, max_steps, problem.options.seed)
