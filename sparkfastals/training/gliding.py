"""One fit whose λ falls after every iteration, which gives a path for the price of that fit.

Its held-out error is least soon after λ has passed the best value. The factors there are as
accurate as converged ones, and need only take in the entries that were held out.
"""

from dataclasses import replace

import numpy as np

from sparkfastals.core.distributed import summed
from sparkfastals.engines.base import ITEMS, USERS
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import residuals
from sparkfastals.solvers.shared.base import Run, Solver
from sparkfastals.solvers.shared.problem import Factors, Problem

RATIO = 0.8  # from one λ to the next
_LEAST_RANK = 5  # fewer directions take too long to find their places
_LEAST_COUNT = 20  # entries of a mean row. With fewer, factors are slow to do the work of biases.
_START = 1.25  # times the norm of the noise; the best λ for ratings is 0.4 to 0.9 times that norm
_FAINT = 0.012  # at the start, the least curvature of a user's loss in any direction, over λ


def suits(method: type[Solver], problem: Problem) -> bool:
    options = problem.options
    quick = method.keeps_pace and options.accelerate and not options.nonnegative
    filled = problem.damping is not None or min(problem.mean_counts) >= _LEAST_COUNT
    return quick and filled and options.rank >= _LEAST_RANK


def start(problem: Problem) -> tuple[Factors, float]:
    """The biases, and a λ just above what λ_max would be if all that they leave were noise."""
    biases = residuals.refit_biases(problem, problem.zeros())
    users, items = map(summed, (_loads, _loads), problem.counts, problem.weights)
    variance = residuals.squares(problem.data, biases) / problem.entries * problem.mean_weight
    # The norm of a random matrix is about the length of a row plus that of a column.
    lengths = np.sqrt(variance * users.value * items.value[::-1]) / problem.entries
    return biases, _START * float(lengths.sum())


def _loads(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the entries, the sums of their row's count / weight, and of 1 / weight."""
    shares = counts / weights
    return np.array([counts @ shares, shares.sum()])


def step(solver: Solver, last: Factors, first_lam: float) -> Run:
    """One iteration. Directions that have all but died out are lifted, so as to grow in time."""
    problem = solver.problem
    curvatures = tall.column_squares(last.b, problem.counts[ITEMS]) / problem.data.shape[USERS]
    lift = np.clip(_FAINT * solver.lam**2 / first_lam / (curvatures + 1e-30), 1, 1e6) ** 0.5
    lifted = replace(last, b=last.b * lift.astype(problem.dtype))
    factors, objective = solver.step(solver.start(lifted, problem.rank_limit), min(last.rank, 1))
    return Run(factors, [objective])


def ending(rank: int) -> tuple[float, int]:
    """The best λ over that of the least error, and the iterations to take there on all entries.

    Under a low rank limit no new directions lag behind λ, but those that there are turn slowly.
    """
    return (1.15, 2) if rank >= 32 else (1.07, 6)
