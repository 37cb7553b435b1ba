"""Classic alternating least squares (Hastie et al., Algorithm 5.2)."""

import numpy as np

from sparkfastals.engines.base import ITEMS, SIDES, USERS, Block, ByRow
from sparkfastals.kernels.bundles import Operand, Prior, Solved
from sparkfastals.kernels.cholesky import Room, solve_exactly
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import factored, residuals
from sparkfastals.solvers.shared.base import Solver
from sparkfastals.solvers.shared.problem import Factors
from sparkfastals.solvers.shared.residuals import Pair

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
        rows: ByRow = {"own": own, "ridges": self.lam * problem.weights[side]}
        factor, bias, losses = problem.data.by_row(
            side, _solve, rows, other=other, rank=factors.rank, damping=problem.damping_of(side)
        )
        return factors.updated(side, factor[:, : factors.rank], bias), float(losses.sum())


def _solve(
    block: Block, own: Pair, ridges: Array, other: Pair, rank: int, damping: float | None
) -> Solved:
    rows = Operand.of(*own)
    prior, out = Prior.of(rows, ridges, damping), Solved.like(rows)
    solve_exactly(block.csr(), rows, Operand.of(*other), prior, Room.of(rows, rank), out)
    return out
