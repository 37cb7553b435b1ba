"""Steps shared by the solvers that work on M = ABᵀ: start, balance, and reveal the rank."""

from dataclasses import replace

import numpy as np

from sparkfastals.core.threads import parallel_map
from sparkfastals.engines.base import ITEMS, SIDES, USERS
from sparkfastals.kernels.layout import aligned_empty
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import residuals
from sparkfastals.solvers.shared.problem import Factors, Problem, mean_count

_START = 3.0


def widen(problem: Problem, factors: Factors, rank: int, lam: float) -> Factors:
    """Cut the factors to `rank` columns, or add columns without changing ABᵀ.

    New columns are zero in A and random in B, of a size at which a user's entries and the ridge
    weigh about equally: much smaller and they are slow to grow, much larger and they fit noise.
    """
    factors = factors.leading(rank)
    m, n = problem.data.shape
    kept = factors.rank
    size = np.sqrt(
        _START * min(max(lam, 0.1), problem.entries) / mean_count(problem.counts[USERS]) / rank
    )
    a, b = aligned_empty(m, rank, problem.dtype), aligned_empty(n, rank, problem.dtype)

    def fill_a(rows: slice) -> None:
        a[rows, :kept], a[rows, kept:] = factors.a[rows], 0

    def fill_b(rows: slice) -> None:
        rated = problem.counts[ITEMS][rows, None] > 0
        rng = np.random.default_rng([problem.options.seed, kept, rows.start])
        noise = rng.standard_normal((len(rated), rank - kept))
        b[rows, :kept], b[rows, kept:] = factors.b[rows], noise * (size * rated)

    parallel_map(fill_a, tall.chunks(m))
    parallel_map(fill_b, tall.chunks(n))
    return Factors(a, b, factors.user_bias, factors.item_bias)


def balance(problem: Problem, factors: Factors) -> tuple[Factors, np.ndarray]:
    """The same product in SVD form, and its singular values, both in the weighted metric."""
    a, b = factors.a, factors.b
    grams = tall.cross(a, a, problem.weights[USERS]), tall.cross(b, b, problem.weights[ITEMS])
    to_a, to_b, d = tall.balancing(*grams)
    return replace(factors, a=tall.times(a, to_a), b=tall.times(b, to_b)), d


def share_with_biases(problem: Problem, factors: Factors, lam: float) -> Factors:
    """Move between factors and biases whatever lowers the penalty and changes no prediction.

    Taking c from every row of A and adding Bc to the item biases is such a move, as is its mirror
    image, and so is a constant passed from one side's biases to the other's. Alternating updates
    creep along these directions, which matters when the factors' columns are far from mean zero.
    """
    if problem.damping is None:
        return factors
    present = [(counts > 0).astype(problem.dtype) for counts in problem.counts]
    for side in SIDES:
        (own, own_bias), (other, other_bias) = factors.of(side), factors.of(1 - side)
        ridges = lam * problem.weights[side] * present[side]
        bend = ridges.sum() * np.eye(factors.rank) + problem.damping * tall.cross(other, other)
        slope = tall.column_sums(own, ridges) - problem.damping * tall.column_sums(
            other, other_bias
        )
        shift = np.linalg.lstsq(bend, slope, rcond=1e-6)[0].astype(own.dtype)
        factors = factors.updated(side, tall.minus_outer(own, present[side], shift), own_bias)
        moved = other_bias + tall.times(other, shift[:, None])[:, 0]
        factors = factors.updated(1 - side, other, moved)
    excess = float(factors.user_bias.sum() - factors.item_bias.sum())
    excess /= int(sum(map(np.count_nonzero, present)))
    return replace(
        factors,
        user_bias=factors.user_bias - excess * present[USERS],
        item_bias=factors.item_bias + excess * present[ITEMS],
    )


def tidy(problem: Problem, factors: Factors) -> tuple[Factors, np.ndarray]:
    """Balance, drop the directions that are only rounding error, and fix the signs."""
    factors, d = balance(problem, factors)
    size = max(float(d.max(initial=0)), 1.0)
    d = d[d > max(10 * float(np.finfo(problem.dtype).eps), 1e-9) * size]
    factors = factors.leading(len(d))
    signs = tall.column_signs(factors.b)
    return Factors(factors.a * signs, factors.b * signs, factors.user_bias, factors.item_bias), d


def penalties(problem: Problem, factors: Factors, lam: float, d: np.ndarray) -> float:
    biases = problem.bias_penalty(factors.user_bias) + problem.bias_penalty(factors.item_bias)
    return biases + lam * float(d.sum())


def squared_objective(problem: Problem, factors: Factors, lam: float, d: np.ndarray) -> float:
    """The objective of `solvers.problem`, given the singular values d of the factors."""
    squares = residuals.row_sums(problem.data, factors)[:, 1].sum()
    return 0.5 * float(squares) + penalties(problem, factors, lam, d)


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
    before = 0.5 * squares + penalties(problem, factors, lam, d)
    pairs = zip(problem.weights, problem.counts, strict=True)
    safe = float(np.prod([weights[counts > 0].min() for weights, counts in pairs]))
    steps = [safe]
    if long_step:
        users, items = map(tall.column_squares, (factors.a, factors.b), problem.counts)
        newton = float(np.min(problem.entries * d * d / (users * items)))
        steps = [step for step in (newton, newton / 4) if step > safe] + steps
    for step in steps:
        candidate, shrunk = _threshold(problem, factors, d, pull, lam, step, safe)
        after = squared_objective(problem, candidate, lam, shrunk)
        if after <= before * (1 + max(float(np.finfo(problem.dtype).eps), 1e-13)):
            return candidate, after
    return factors, before


def _threshold(
    problem: Problem, factors: Factors, d: np.ndarray, pull: np.ndarray,
    lam: float, step: float, safe: float,
) -> tuple[Factors, np.ndarray]:  # fmt: skip
    """Step along the gradient, `step` within the span of A and `safe` outside it, and shrink."""
    weights = problem.weights[USERS]
    inside = tall.cross(factors.a, pull) / d[:, None]
    moved = tall.times(factors.a, np.eye(len(d)) + (step - safe) * inside / d)
    moved += pull * (safe / weights[:, None]).astype(pull.dtype) / d.astype(pull.dtype)
    factors, d = balance(problem, replace(factors, a=moved))
    shrunk = (d - step * lam)[d > step * lam]
    factors = factors.leading(len(shrunk))
    scale = (np.sqrt(shrunk / d[: len(shrunk)]) * tall.column_signs(factors.b)).astype(pull.dtype)
    return replace(factors, a=factors.a * scale, b=factors.b * scale), shrunk
