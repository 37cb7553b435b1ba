"""The sampler's draw of each row's noise level, from the scatter of its residuals.

Ratings that pile up at the top of their scale have skewed residuals: a large one is a low one. The
plain scatter would then give the high rows the most weight, and every prediction would be too high.
With a skew of γ, it is r² − γ r that is unrelated to r. So the scatter is taken around γ / 2, which
comes to the same and stays positive.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkfastals.core.arrays import SideArray
from sparkfastals.core.distributed import kept, rowwise, summed
from sparkfastals.engines.base import Block
from sparkfastals.kernels.bundles import Operand
from sparkfastals.kernels.noise import row_noise
from sparkfastals.solvers.shared import residuals
from sparkfastals.solvers.shared.problem import Factors, Problem
from sparkfastals.solvers.shared.residuals import Pair

Array = np.ndarray
_SKEW_SPREAD = 0.5  # of the prior that keeps γ near zero where the rows tell little of it


class Scatter(NamedTuple):
    """Of one side's residuals r, in units of the noise. w is the other side's precision."""

    sums: SideArray  # each row's Σ w r, Σ w r² and Σ w
    skew: float
    mean_weight: float


def measure(
    problem: Problem, factors: Factors, side: int, others: SideArray, precision: float, shape: float
) -> Scatter:
    """One pass. `others` are the other side's roots, and `precision` is the global one.

    `shape` is that of the gamma prior of the rows' precisions, and its rate.
    """
    own, other = residuals.operands(problem.data, factors, side)
    plain = kept(problem.data.by_row(side, _sums, {"own": own}, other=other, roots=others)[0])
    sums = plain * np.array([precision**0.5, precision, 1])
    along, size, doubt, mass = summed(_regression, sums, problem.counts[side], shape).value
    skew = along * size / (size**2 + doubt / _SKEW_SPREAD**2) if size**2 > 0 else 0.0
    return Scatter(sums, float(skew), mass / problem.entries)


def draw_roots(problem: Problem, side: int, found: Scatter, shape: float, seed: int) -> SideArray:
    """The square root of each row's noise precision."""
    squares = rowwise(_around, found.sums, found.skew / 2, found.mean_weight)
    shape *= 1 + found.skew**2  # skewed noise has a long tail, so a row's scatter tells less
    given = problem.counts[side], shape, problem.data.numbers(side), seed
    return kept(rowwise(_gamma_roots, squares, *given).astype(problem.dtype))


def _sums(block: Block, own: Pair, other: Pair, roots: Array) -> tuple[Array]:
    weighted = replace(block, weights=np.square(roots).take(block.indices)).csr()
    return (residuals.pulls(weighted, Operand.of(*own), Operand.of(*other), None).scalars,)


def _regression(sums: Array, counts: Array, shape: float) -> Array:
    """For γ, which is the slope of the rows' Σ r² on their Σ r, and for its standard error."""
    pull, squares, mass = sums.T
    share = pull / (2 * shape + counts)  # by which a row's scatter moves its precision
    along = share * (squares - counts)
    return np.array([along.sum(), share @ pull, along @ along, mass.sum()])


def _around(sums: Array, centre: float, mean_weight: float) -> Array:
    """Σ w (r − centre)², scaled back to the size of Σ w r²."""
    pull, squares, mass = sums.T
    return (squares - 2 * centre * pull + centre**2 * mass) / (1 + centre**2 * mean_weight)


def _gamma_roots(squares: Array, counts: Array, prior: float, numbers: Array, seed: int) -> Array:
    """Square roots of gamma draws, by Wilson and Hilferty's cube of a normal."""
    shape = prior + counts / 2
    cube_root = 1 - 1 / (9 * shape) + row_noise(numbers, 1, seed)[:, 0] / (3 * np.sqrt(shape))
    return np.sqrt(shape * cube_root**3 / (prior + squares / 2))
