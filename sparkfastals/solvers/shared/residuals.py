"""Passes over the residual R = P_Ω(X − biases − ABᵀ), each one job."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparkfastals.core.arrays import SideArray
from sparkfastals.core.distributed import Tall, Total, rowwise, summed
from sparkfastals.engines.base import ITEMS, SIDES, USERS, Block, Engine
from sparkfastals.kernels import sums
from sparkfastals.kernels.bands import plans
from sparkfastals.kernels.bundles import Csr, Operand, Sums
from sparkfastals.kernels.layout import pad, padded_width
from sparkfastals.linalg import tall
from sparkfastals.linalg.lanczos import spectral_norm
from sparkfastals.solvers.shared.problem import Factors, Problem

Array = np.ndarray
Pair = tuple[Array, Array]  # a factor and its biases, as a task gets them


class Product(NamedTuple):
    value: Tall
    squares: Total  # ‖R‖²


def padded(data: Engine, factor: SideArray, dtype: Any) -> SideArray:
    return rowwise(pad, factor, dtype, max(padded_width(factor.shape[1]), data.width))


def operands(data: Engine, factors: Factors, side: int) -> tuple[tuple[SideArray, SideArray], ...]:
    """The padded factor and the biases of `side`, and those of the other side."""
    sides = map(factors.of, (side, 1 - side))
    return tuple((padded(data, factor, factor.dtype), bias) for factor, bias in sides)


def pulls(block: Csr, own: Operand, other: Operand, right: Operand | None) -> Sums:
    """See `kernels.sums.add_pulls`."""
    out = Sums.zeros(len(own.factor), 0 if right is None else right.factor.shape[1], own.bias.dtype)
    for plan in filter(None, plans(block, other)):
        sums.add_pulls(block, plan, own, other, right or other, out)
    return out


def row_sums(data: Engine, factors: Factors, side: int = ITEMS) -> SideArray:
    """Each row's Σ r, Σ r² and Σ |r|, as three columns. With weights: Σ w r, Σ w r² and Σ w."""
    own, other = operands(data, factors, side)
    return data.by_row(side, _sums_task, {"own": own}, other=other)[0]


def _sums_task(block: Block, own: Pair, other: Pair) -> tuple[Array]:
    return (pulls(block.csr(), Operand.of(*own), Operand.of(*other), None).scalars,)


def squares(data: Engine, factors: Factors) -> float:
    """‖R‖²."""
    side = ITEMS if data.distributed_side is None else 1 - data.distributed_side
    return float(row_sums(data, factors, side)[:, 1].sum())


def product(data: Engine, factors: Factors, side: int, right: SideArray | None = None) -> Product:
    """R · right for USERS, and Rᵀ · right for ITEMS. `right` defaults to the other factor."""
    own, other = operands(data, factors, side)
    by = None if right is None else padded(data, right, own[0].dtype)
    value, losses = data.by_row(side, _product_task, {"own": own}, other=other, right=by)
    columns = factors.rank if right is None else right.shape[1]
    return Product(value[:, :columns], summed(np.sum, losses))


def _product_task(block: Block, own: Pair, other: Pair, right: Array | None) -> tuple[Array, Array]:
    columns = Operand.of(*other)
    by = columns if right is None else Operand.of(right, columns.bias)
    found = pulls(block.csr(), Operand.of(*own), columns, by)
    return found.vectors, found.scalars[:, 1].copy()


def filled_product(
    data: Engine, factors: Factors, side: int, right: SideArray | None = None
) -> Product:
    """As `product`, by X* = R + ABᵀ, which is X with its gaps filled in: multByXstar."""
    own, other = factors.of(side)[0], factors.of(1 - side)[0]
    gram = summed(tall.cross, other, other if right is None else right)
    value, losses = product(data, factors, side, right)
    return Product(value + tall.times(own, gram.value), losses)


def refit_biases(problem: Problem, factors: Factors, sides: Sequence[int] = SIDES) -> Factors:
    """The best biases of each side in turn, given all the rest."""
    for side in sides if problem.damping else ():
        (factor, bias), counts = factors.of(side), problem.counts[side]
        total = row_sums(problem.data, factors, side)[:, 0] + counts * bias
        best = total / (counts + problem.damping_of(side))
        factors = factors.updated(side, factor, best.astype(bias.dtype))
    return factors


def residual_norm(
    problem: Problem,
    factors: Factors,
    tol: float,
    max_steps: int,
    project: Callable[[int, Tall], Tall] = lambda side, vectors: vectors,
) -> tuple[float, float]:
    """‖W_user^-½ R W_item^-½‖₂: an estimate from below, and one raised by its error.

    `project` may confine each side's vectors to a subspace.
    """
    smaller, roots = problem.smaller, [weights[:, None] ** -0.5 for weights in problem.weights]
    (a, _), (b, _) = operands(problem.data, factors, USERS)
    factors = replace(factors, a=a, b=b)

    def across(side: int, vectors: Tall) -> Tall:
        right = roots[1 - side] * project(1 - side, vectors)
        return roots[side] * product(problem.data, factors, side, right).value

    def normal(vectors: Tall) -> Tall:
        return project(smaller, across(smaller, across(1 - smaller, vectors)))

    return spectral_norm(
        normal, problem.data.numbers(smaller), tol, max_steps, problem.options.seed
    )
