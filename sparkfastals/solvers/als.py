"""Classic alternating least squares (Hastie et al., Algorithm 5.2)."""

import numpy as np

from sparkfastals.engines.base import ITEMS, SIDES, USERS, Block
from sparkfastals.kernels.cholesky import solve_rows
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
        own, other = residuals.operands(factors, side)
        damping = -1.0 if problem.damping is None else problem.damping
        factor, bias, losses = problem.data.run(
            side, _solve, (*own, self.lam * problem.weights[side]), (*other, factors.rank, damping)
        )
        return factors.updated(side, factor[:, : factors.rank], bias), float(losses.sum())


def _solve(
    block: Block, own: Array, own_bias: Array, ridges: Array,
    other: Array, other_bias: Array, rank: int, damping: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    out = np.empty_like(own), np.empty_like(own_bias), np.empty(len(own))
    arguments = residuals.kernel_arguments(block, own, own_bias, other, other_bias)
    solve_rows(*arguments, rank, ridges, damping, *out)
    return out
