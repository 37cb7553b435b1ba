"""softImpute-ALS for events: ½ Σ c (p − m)² over all cells, plus the weighted nuclear norm.

p is 1 where there is an event, and c is 1 + α · weight there and 1 elsewhere. The loss is ½ ‖M‖²
plus a sum over the events alone, and for a row a, ‖M‖² is aᵀ(BᵀB)a. So both factors are turned
until the other side's Gram matrix is diagonal, and the sum over all cells costs a row r, not r².
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkfastals.core.distributed import Total, kept, rowwise, summed
from sparkfastals.engines.base import ITEMS, USERS, Block, Task, Transform
from sparkfastals.engines.summary import Ingested, Moments
from sparkfastals.engines.views import Confidences, Standardization
from sparkfastals.errors import InputError
from sparkfastals.linalg import tall
from sparkfastals.options import FitOptions
from sparkfastals.solvers.shared import factored
from sparkfastals.solvers.shared.base import Solver
from sparkfastals.solvers.shared.descent import Descent, Loss, RowTerms, half_step
from sparkfastals.solvers.shared.problem import Factors

Array = np.ndarray
_RELAX = 1.3
_NOISE = 0.4  # over √(1 + α): a typical event's item starts with this much of the usual variance


def events_descent(
    gram: Array, alpha: float, nonnegative: bool, steps: int | None = None
) -> Descent:
    """Given the other factor's Gram matrix. What is off its diagonal costs r² a row, if any is."""
    diagonal = np.diag(gram)
    rest = gram - np.diag(diagonal)
    settings = None, diagonal, rest if rest.any() else None, nonnegative, Loss(alpha, 1.0), steps
    return Descent(None, 1.0 if steps else _RELAX, *settings)


def liked_counts(block: Block) -> tuple[np.ndarray]:
    return (block.row_totals(block.values).astype(np.int64),)


class ImplicitState(NamedTuple):
    """The factors are balanced only when the next step turns them, which saves a product."""

    gram: Array  # of the items' factor, after the moves
    objective: float = 0.0
    moves: Array | None = None  # for each side, the matrix that balances its factor


class ImplicitAls(Solver):
    @classmethod
    def standardization(
        cls, data: Ingested, options: FitOptions, cells: Transform | None
    ) -> Standardization:
        if data.moments.high <= 0:
            raise InputError(
                "No event has a value above zero, so nothing was liked. Check the value column, or "
                "leave it out with rating_col=\"\" (--rating-col '')."
            )
        return Confidences(options.dtype, log=options.confidence == "log")

    @classmethod
    def counting(cls, moments: Moments, partial: bool) -> Task | None:
        return liked_counts if partial or moments.low <= 0 else super().counting(moments, partial)

    def start(self, warm: Factors, rank: int) -> Factors:
        """Factors that another solver of this kind left unfinished go on as they are."""
        if isinstance(warm.state, ImplicitState):
            if warm.rank == rank:
                return warm
            warm = self.finish(warm)[0]
        factors = super().start(warm, rank)
        if warm.rank or self.problem.options.nonnegative:
            return replace(factors, state=ImplicitState(tall.cross(factors.b, factors.b)))
        # Noise that grows with an item's count starts nearer to the leading directions. Its columns
        # are as good as orthogonal, so they need no turn.
        counts = self.problem.counts[ITEMS]
        typical = tall.inner(counts, counts) / (self.problem.entries or 1) or 1
        variance = _NOISE / math.sqrt(1 + float(self.problem.options.alpha))
        sizes = rowwise(np.sqrt, counts * (variance / typical))
        b = kept(factors.b * sizes.astype(self.problem.dtype)[:, None])
        gram = np.diag(tall.column_squares(b, rowwise(np.ones_like, counts)))
        return replace(factors, b=b, state=ImplicitState(gram))

    def step(self, factors: Factors, iteration: int) -> tuple[Factors, float]:
        weights, state = self.problem.weights, factors.state_as(ImplicitState)
        factors, gram, _ = self._turned(factors, state.gram, state.moves)
        factors, _ = self._half_step(factors, USERS, gram)
        users, plain = summed(tall.grams, factors.a, weights[USERS]).value
        factors, gram, turn = self._turned(factors, plain, None)
        factors, cost = self._half_step(factors, ITEMS, gram)
        items, plain = summed(tall.grams, factors.b, weights[ITEMS]).value
        to_a, to_b, d = self.problem.balancing(turn.T @ users @ turn, items)
        objective = float(cost.value + self.lam * (d.sum() - np.trace(items) / 2))
        state = ImplicitState(to_b.T @ plain @ to_b, objective, np.stack([to_a, to_b]))
        return replace(factors, state=state), objective

    def finish(self, factors: Factors) -> tuple[Factors, float]:
        return factored.tidy(self.problem, factors)[0], factors.state_as(ImplicitState).objective

    def _half_step(self, factors: Factors, side: int, gram: Array) -> tuple[Factors, Total]:
        problem, options = self.problem, self.problem.options
        descent = events_descent(gram, float(options.alpha), options.nonnegative)
        rows = RowTerms(self.lam * problem.weights[side])
        return half_step(problem, factors, side, rows, descent)

    def _turned(
        self, factors: Factors, gram: Array, moves: Array | None
    ) -> tuple[Factors, Array, Array]:
        """After `moves`, which give one factor this Gram matrix, turn both to make it diagonal.

        Returns the new Gram matrix and the turn too.
        """
        turn = np.eye(factors.rank)
        if np.triu(gram, 1).any() and not self.problem.options.nonnegative:
            values, turn = np.linalg.eigh(gram)
            gram = np.diag(np.maximum(values, 0))
        elif moves is None:
            return factors, gram, turn
        to_a, to_b = (turn, turn) if moves is None else moves @ turn
        a, b = tall.times(factors.a, to_a), tall.times(factors.b, to_b)
        return replace(factors, a=a, b=b), gram, turn
