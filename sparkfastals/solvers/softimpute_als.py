"""softImpute-ALS (Hastie, Mazumder, Lee and Zadeh, 2015), as published and accelerated."""

from dataclasses import replace

import numpy as np

from sparkfastals.engines.base import ITEMS, USERS, Block
from sparkfastals.kernels import ridge
from sparkfastals.kernels.layout import pad
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import factored, residuals
from sparkfastals.solvers.shared.base import Solver
from sparkfastals.solvers.shared.problem import Factors

Array = np.ndarray
CG_STEPS = 2


def relaxation(iteration: int) -> float:
    """Early steps are rough, and late ones follow slow directions that reward going further."""
    return min(1.3 + 0.03 * iteration, 1.6) if iteration else 1.0


class SoftImputeAls(Solver):
    def step(self, factors: Factors, iteration: int) -> tuple[Factors, float]:
        if not self.problem.options.accelerate:
            factors, _ = self._published_half_step(factors, USERS)
            return self._published_half_step(factors, ITEMS)
        problem, relax = self.problem, relaxation(iteration)
        factors, _ = self._accelerated_half_step(factors, USERS, relax)
        factors, cost = self._accelerated_half_step(factors, ITEMS, relax)
        ridge_cost = self.lam / 2 * tall.column_squares(factors.b, problem.weights[ITEMS]).sum()
        loss = max(cost - ridge_cost - problem.bias_penalty(factors.item_bias), 0.0)
        factors = factored.share_with_biases(problem, factors, self.lam)
        factors, d = factored.balance(problem, factors)
        return factors, loss + factored.penalties(problem, factors, self.lam, d)

    def finish(self, factors: Factors) -> tuple[Factors, float]:
        long_step = self.problem.options.accelerate
        return factored.reveal_rank(self.problem, factors, self.lam, long_step)

    def _published_half_step(self, factors: Factors, side: int) -> tuple[Factors, float]:
        """A ← X*B (BᵀB + λ)⁻¹ and back to SVD form. Returns the objective before the update."""
        problem = self.problem
        factors = residuals.refit_biases(problem, factors, side)
        multiply = residuals.mult_by_xstar if side == USERS else residuals.mult_by_xstar_transpose
        filled, squares = multiply(problem.data, factors)
        d = factors.memo.get("d", np.zeros(0))
        objective = 0.5 * squares + factored.penalties(problem, factors, self.lam, d)

        other = factors.of(1 - side)[0]
        gram, axes = np.linalg.eigh(tall.cross(other, other))
        divisor = gram + self.lam * problem.weights[side][:, None]
        divisor[divisor <= np.finfo(problem.dtype).eps * gram[-1]] = np.inf
        solved = tall.times((tall.times(filled, axes) / divisor).astype(problem.dtype), axes.T)
        factors, d = factored.balance(problem, factors.updated(side, solved, factors.of(side)[1]))
        return replace(factors, memo={"d": d}), objective

    def _accelerated_half_step(
        self, factors: Factors, side: int, relax: float
    ) -> tuple[Factors, float]:
        """Every row takes a few conjugate-gradient steps on its own ridge regression."""
        problem = self.problem
        own, (other, other_bias) = residuals.operands(factors, side)
        ridges = (self.lam * problem.weights[side]).astype(problem.dtype)
        curvature = tall.column_squares(other, problem.counts[1 - side]) / problem.entries
        damping = -1.0 if problem.damping is None else problem.damping
        shared = other, other_bias, curvature, damping, relax
        factor, bias, costs = problem.data.run(side, _descend, (*own, ridges), shared)
        return factors.updated(side, factor[:, : factors.rank], bias), float(costs.sum())


def _descend(
    block: Block, own: Array, own_bias: Array, ridges: Array,
    other: Array, other_bias: Array, curvature: Array, damping: float, relax: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    arguments = residuals.kernel_arguments(block, own, own_bias, other, other_bias)
    out = np.empty_like(own), np.empty_like(own_bias), np.empty(len(own))
    curvature = pad(curvature[None], own.dtype)
    ridge.conjugate_gradient(*arguments, ridges, curvature, damping, CG_STEPS, relax, *out)
    return out
