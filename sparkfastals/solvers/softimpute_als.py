"""softImpute-ALS (Hastie, Mazumder, Lee and Zadeh, 2015), as published and accelerated."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkfastals.core.distributed import Total, kept, rowwise
from sparkfastals.engines.base import ITEMS, USERS
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import factored, moves, residuals
from sparkfastals.solvers.shared.base import Solver
from sparkfastals.solvers.shared.descent import Descent, RowTerms, half_step
from sparkfastals.solvers.shared.problem import Factors

Array = np.ndarray


class PublishedState(NamedTuple):
    d: Array  # the singular values of the factors


def relaxation(iteration: int) -> float:
    """Early steps are rough, and late ones follow slow directions that reward going further."""
    return min(1.3 + 0.03 * iteration, 1.6) if iteration else 1.0


class SoftImputeAls(Solver):
    keeps_pace = True

    def step(self, factors: Factors, iteration: int) -> tuple[Factors, float]:
        if not self.problem.options.accelerate:
            factors, _ = self._published_half_step(factors, USERS)
            return self._published_half_step(factors, ITEMS)
        problem, relax = self.problem, relaxation(iteration)
        factors, _ = self._accelerated_half_step(factors, USERS, relax)
        users = moves.grams(problem, factors, USERS)
        factors, cost = self._accelerated_half_step(factors, ITEMS, relax)
        grams = [moves.Grams(*side.value) for side in (users, moves.grams(problem, factors, ITEMS))]
        loss = max(cost.value - grams[ITEMS].penalty(self.lam, problem.damping_of(ITEMS)), 0.0)
        factors, penalty = moves.rebalance(problem, factors, grams, self.lam)
        return factors, loss + penalty

    def finish(self, factors: Factors) -> tuple[Factors, float]:
        if self.problem.options.nonnegative:  # which an SVD would not keep
            return self.tidied(factors)
        long_step = self.problem.options.accelerate
        return factored.reveal_rank(self.problem, factors, self.lam, long_step)

    def _published_half_step(self, factors: Factors, side: int) -> tuple[Factors, float]:
        """A ← X*B (BᵀB + λ)⁻¹ and back to SVD form. Returns the objective before the update."""
        problem = self.problem
        factors = residuals.refit_biases(problem, factors, [side])
        filled, squares = residuals.filled_product(problem.data, factors, side)
        d = factors.state.d if isinstance(factors.state, PublishedState) else np.zeros(0)
        objective = 0.5 * squares.value + factored.penalties(problem, factors, self.lam, d)

        other, ridges = factors.of(1 - side)[0], self.lam * problem.weights[side]
        solved = kept(rowwise(_ridge, filled, ridges, *np.linalg.eigh(tall.cross(other, other))))
        factors, d = factored.balance(problem, factors.updated(side, solved, factors.of(side)[1]))
        return replace(factors, state=PublishedState(d)), objective

    def _accelerated_half_step(
        self, factors: Factors, side: int, relax: float
    ) -> tuple[Factors, Total]:
        """Every row takes a few conjugate-gradient steps on its own ridge regression."""
        problem = self.problem
        descent = Descent(problem.damping_of(side), relax, nonnegative=problem.options.nonnegative)
        rows = RowTerms(self.lam * problem.weights[side])
        return half_step(problem, factors, side, rows, descent)


def _ridge(filled: Array, ridges: Array, gram: Array, axes: Array) -> Array:
    """Each row of `filled` times (G + its ridge)⁻¹, from the eigenvalues and axes of G."""
    divisor = gram + ridges[:, None]
    divisor[divisor <= np.finfo(filled.dtype).eps * gram[-1]] = np.inf
    return tall.times((tall.times(filled, axes) / divisor).astype(filled.dtype), axes.T)
