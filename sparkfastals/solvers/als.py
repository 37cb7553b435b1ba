"""Classic alternating least squares (Hastie et al., Algorithm 5.2)."""

from typing import Any

import numpy as np

from sparkfastals.engines.base import ITEMS, SIDES, USERS, Block
from sparkfastals.kernels.bundles import Prior, Side, Solved
from sparkfastals.kernels.cholesky import Room, solve_exactly
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import factored, residuals
from sparkfastals.solvers.shared.base import Solver
from sparkfastals.solvers.shared.problem import Factors

Array = np.ndarray


class Als(Solver):
    """Every row solves its ridge regression. Acceleration eases the start, and balances."""

    def start(self, warm: Factors, rank: int) -> Factors:
        return (self.eased_start if self.problem.options.accelerate else super().start)(warm, rank)

    def step(self, factors: Factors, iteration: int) -> tuple[Factors, float]:
        problem = self.problem
        factors, _ = self.half_step(factors, USERS)
        factors, loss = self.half_step(factors, ITEMS)
        if problem.options.accelerate:
            factors, sizes = factored.balance(problem, factors)
        else:
            users, items = (
                tall.column_squares(factors.of(s)[0], problem.weights[s]) for s in SIDES
            )
            sizes = (users + items) / 2
        return factors, loss + factored.penalties(problem, factors, self.lam, sizes)

    def half_step(self, factors: Factors, side: int) -> tuple[Factors, float]:
        problem = self.problem
        own, other = residuals.operands(problem.data, factors, side)
        shared = *other, factors.rank, problem.damping_of(side)
        ridges = self.lam * problem.weights[side]
        factor, bias, losses = problem.data.run(side, _solve, (*own, ridges), shared)
        return factors.updated(side, factor[:, : factors.rank], bias), float(losses.sum())


def _solve(block: Block, factor: Array, bias: Array, ridges: Array, *shared: Any) -> Solved:
    *other, rank, damping = shared
    own = Side.of(factor, bias)
    prior, out = Prior.of(own, ridges, damping), Solved.like(own)
    solve_exactly(block.csr(), own, Side.of(*other), prior, Room.of(own, rank), out)
    return out
