"""Features that every row has: who rated what.

They are the row's coordinates in the leading singular directions of the 0/1 pattern, with its own
side scaled by count^−½ and the other by count^−¼.
"""

from dataclasses import replace

import numpy as np

from sparkfastals.core.arrays import SideArray
from sparkfastals.core.distributed import kept, rowwise
from sparkfastals.engines.base import SIDES, Block, Engine
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import residuals
from sparkfastals.solvers.shared.problem import Problem

_DIRECTIONS = 64
_ROUNDS = 3  # of subspace iteration; the trailing directions need not be exact


def pattern_features(problem: Problem) -> list[SideArray]:
    """For each side, an array whose columns have a mean square of at most 1."""
    with problem.data.view(_ones) as pattern:
        pattern.width = problem.data.width
        return [_of_side(problem, pattern, side) for side in SIDES]


def _ones(block: Block) -> Block:
    return replace(block, values=np.ones_like(block.values), weights=None)


def _of_side(problem: Problem, pattern: Engine, own: int) -> SideArray:
    small, zeros = problem.smaller, problem.zeros()
    powers = (-0.5 if side == own else -0.25 for side in SIDES)
    scales = [
        (rowwise(np.maximum, counts, 1) ** power).astype(problem.dtype)[:, None]
        for counts, power in zip(problem.counts, powers, strict=True)
    ]

    def times(side: int, vectors: SideArray) -> SideArray:
        return (
            scales[side] * residuals.product(pattern, zeros, side, scales[1 - side] * vectors).value
        )

    # With far fewer rows than that, the directions would only name each row.
    columns = max(1, min(_DIRECTIONS, pattern.shape[own] // 4, pattern.shape[small]))
    seed = [problem.options.seed]
    basis = rowwise(tall.normal_rows, pattern.numbers(small), columns, seed, problem.dtype)
    for _ in range(_ROUNDS - 1):
        basis = tall.orthonormal(times(small, times(1 - small, basis)))
    across = times(1 - small, basis)
    values, turn = np.linalg.eigh(tall.cross(across, across))
    usable = values > 1e-6 * values[-1]
    values, turn = values[usable], turn[:, usable]
    turn = turn * tall.column_signs(tall.times(basis, turn))
    features = tall.times(across, turn)
    if own == small:
        features = times(small, tall.times(features, np.diag(values**-0.5)))
    return kept(features * np.array(np.sqrt(pattern.shape[own] / values.mean()), problem.dtype))
