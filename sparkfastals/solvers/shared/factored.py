"""Steps shared by the solvers that work on M = ABᵀ: start, balance, and reveal the rank."""

from dataclasses import replace

import numpy as np

from sparkfastals.core.arrays import SideArray
from sparkfastals.core.distributed import kept, rowwise
from sparkfastals.core.threads import parallel_map
from sparkfastals.engines.base import ITEMS, USERS
from sparkfastals.kernels.layout import aligned_empty
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import residuals
from sparkfastals.solvers.shared.problem import Factors, Problem

_START = 3.0


def widen(problem: Problem, factors: Factors, rank: int, lam: float) -> Factors:
    """Cut the factors to `rank` columns, or add columns without changing ABᵀ.

    New columns are zero in A and random in B, of a size at which a user's entries and the ridge
    weigh about equally: much smaller and they are slow to grow, much larger and they fit noise.
    """
    factors = factors.leading(rank)
    size = np.sqrt(_START * min(max(lam, 0.1), problem.entries) / problem.mean_counts[USERS] / rank)
    seed, more = [problem.options.seed, factors.rank], rank - factors.rank
    if not more:
        return replace(factors, state=None)
    noise = rowwise(tall.normal_rows, problem.data.numbers(ITEMS), more, seed, problem.dtype)
    noise = abs(noise) if problem.options.nonnegative else noise
    noise = noise * (size * (problem.counts[ITEMS][:, None] > 0)).astype(problem.dtype)
    a, b = rowwise(_joined, factors.a, 0, rank), kept(rowwise(_joined, factors.b, noise, rank))
    return Factors(a, b, factors.user_bias, factors.item_bias)


def _joined(factor: np.ndarray, more: np.ndarray | int, rank: int) -> np.ndarray:
    out = aligned_empty(len(factor), rank, factor.dtype)

    def fill(rows: slice) -> None:
        out[rows, : factor.shape[1]] = factor[rows]
        out[rows, factor.shape[1] :] = more if isinstance(more, int) else more[rows]

    parallel_map(fill, tall.chunks(len(out)))
    return out


def balance(problem: Problem, factors: Factors) -> tuple[Factors, np.ndarray]:
    """The same product in SVD form, and its singular values, both in the weighted metric."""
    a, b = factors.a, factors.b
    grams = map(tall.gram, (a, b), problem.weights)
    to_a, to_b, d = problem.balancing(*grams)
    return replace(factors, a=tall.times(a, to_a), b=tall.times(b, to_b)), d


def tidy(problem: Problem, factors: Factors) -> tuple[Factors, np.ndarray]:
    """Balance, drop the directions that are only rounding error, and fix the signs."""
    factors, d = balance(problem, factors)
    size = max(float(d.max(initial=0)), 1.0)
    d = d[d > max(10 * float(np.finfo(problem.dtype).eps), 1e-9) * size]
    factors = factors.leading(len(d))
    signs = tall.column_signs(factors.b)
    return Factors(factors.a * signs, factors.b * signs, factors.user_bias, factors.item_bias), d


def penalties(problem: Problem, factors: Factors, lam: float, d: np.ndarray) -> float:
    return problem.bias_penalty(factors) + lam * float(d.sum())


def squared_objective(problem: Problem, factors: Factors, lam: float, d: np.ndarray) -> float:
    """The objective of `solvers.problem`, given the singular values d of the factors."""
    return 0.5 * residuals.squares(problem.data, factors) + penalties(problem, factors, lam, d)


def reveal_rank(
    problem: Problem, factors: Factors, lam: float, long_step: bool = True
) -> tuple[Factors, float]:
    """Hastie et al.'s last step, a soft-thresholded SVD of X*V. Returns the objective too.

    It is a proximal gradient step of length 1, which on sparse data is too short to remove the
    directions that are still dying out. With `long_step`, the part of the step within the present
    subspaces is first tried at the length that their curvature suggests, and kept if it lowers the
    objective.
    """
    factors, d = tidy(problem, factors)
    if len(d) == 0:
        return factors, squared_objective(problem, factors, lam, d)
    pull, squares = residuals.product(problem.data, factors, USERS)  # R B
    before = 0.5 * squares.value + penalties(problem, factors, lam, d)
    pairs = zip(problem.weights, problem.counts, strict=True)
    safe = float(np.prod([rowwise(np.where, n > 0, weights, np.inf).min() for weights, n in pairs]))
    safe /= problem.mean_weight
    steps = [safe]
    if long_step:
        users, items = map(tall.column_squares, (factors.a, factors.b), problem.counts)
        newton = float(np.min(problem.entries * d * d / (users * items)))
        steps = [step for step in (newton, newton / 4, newton / 16) if step > safe] + steps
    for step in steps:
        candidate, shrunk = _threshold(problem, factors, d, pull, lam, step, safe)
        after = squared_objective(problem, candidate, lam, shrunk)
        if after <= before * (1 + max(float(np.finfo(problem.dtype).eps), 1e-13)):
            return candidate, after
        del candidate  # a whole copy of the factors
    return factors, before


def _threshold(
    problem: Problem,
    factors: Factors,
    d: np.ndarray,
    pull: SideArray,
    lam: float,
    step: float,
    safe: float,
) -> tuple[Factors, np.ndarray]:
    """Step along the gradient, `step` within the span of A and `safe` outside it, and shrink."""
    weights = problem.weights[USERS]
    inside = tall.cross(factors.a, pull) / d[:, None]
    moved = tall.times(factors.a, np.eye(len(d)) + (step - safe) * inside / d)
    moved = moved + pull * (safe / weights[:, None]).astype(pull.dtype) / d.astype(pull.dtype)
    to_a, to_b, d = problem.balancing(*map(tall.gram, (moved, factors.b), problem.weights))
    shrunk = (d - step * lam)[d > step * lam]
    to_a, to_b = (to[:, : len(shrunk)] * np.sqrt(shrunk / d[: len(shrunk)]) for to in (to_a, to_b))
    signs = tall.column_signs(tall.times(factors.b, to_b))
    a, b = tall.times(moved, to_a * signs), tall.times(factors.b, to_b * signs)
    return replace(factors, a=a, b=b), shrunk
