"""What a solver provides, and the loop that runs it."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from sparkfastals.engines.base import Task, Transform
from sparkfastals.engines.summary import Ingested, Moments
from sparkfastals.engines.views import Standardization
from sparkfastals.options import FitOptions
from sparkfastals.solvers.shared import factored, residuals, standardizing
from sparkfastals.solvers.shared.damping import estimated_damping
from sparkfastals.solvers.shared.problem import Factors, Problem, row_counts


class Solver(ABC):
    """One algorithm at one λ. The defaults suit the squared loss with the nuclear norm.

    All that a solver carries from step to step is in the `Factors`, and its randomness comes from
    the seed and the iteration number, so a run can resume from any iteration.
    """

    # When the ratings are multiplied by c, the objective grows by c^loss_power, and the λ that
    # gives the same fit by c^lam_power.
    loss_power: ClassVar[int] = 2
    lam_power: ClassVar[int] = 1
    keeps_pace: ClassVar[bool] = False  # one iteration nearly makes up for a change of λ

    def __init__(self, problem: Problem, lam: float) -> None:
        self.problem, self.nominal_lam = problem, lam
        self.lam = min(lam, 1e25)  # far above any λ_max, and still within float32

    @property
    def nuclear_weight(self) -> float:
        """The nuclear norm's factor in the objective: λ, or 2λ under the absolute loss."""
        return self.lam * 2 / self.loss_power

    @classmethod
    def standardization(
        cls, data: Ingested, options: FitOptions, cells: Transform | None
    ) -> Standardization:
        """What turns the entries, or those that `cells` keeps, into the problem's."""
        return standardizing.for_ratings(data, options, cells)

    @classmethod
    def counting(cls, moments: Moments, partial: bool) -> Task | None:
        """The task that finds `Problem.counts`; None if they are the rows' lengths in the data."""
        return row_counts if partial or moments.weighted else None

    @classmethod
    def bias_damping(cls, problem: Problem) -> tuple[float, float] | None:
        """For `Problem.damping`."""
        learned = problem.options.center == "bias" and problem.standardization.centers is None
        return estimated_damping(problem) if learned else None

    @classmethod
    def given_lambda(cls, problem: Problem) -> float:
        """The λ that the options set, in the problem's units."""
        return float(problem.options.lam) / problem.standardization.unit**cls.lam_power

    @classmethod
    def null_fit(cls, problem: Problem, exact: bool = False) -> tuple[Factors, float]:
        """The best fit of rank 0, and λ_max, the least λ at which it is the solution."""
        factors = problem.zeros()
        close = max(1e-9, 10 * float(np.finfo(problem.dtype).eps))
        for _ in range(1000 if exact else 2):
            previous = factors.item_bias
            factors = residuals.refit_biases(problem, factors)
            if abs(factors.item_bias - previous).max() <= close:
                break
        tol, steps = (close, 200) if exact else (0.05, 4)
        return factors, residuals.residual_norm(problem, factors, tol, steps)[0]

    def start(self, warm: Factors, rank: int) -> Factors:
        """The first iterate, of `rank` columns, from an earlier fit that may have rank 0."""
        return factored.widen(self.problem, warm, rank, self.lam)

    def eased_start(self, warm: Factors, rank: int) -> Factors:
        """A cold start through a few greater λ: at a tiny one, exact row solves often run away."""
        factors = Solver.start(self, warm, rank)
        for lam in np.sqrt(min(self.problem.mean_counts)) / 2.0 ** np.arange(8):
            if warm.rank == 0 and lam > 10 * self.lam:
                factors, _ = type(self)(self.problem, float(lam)).step(factors, 0)
        return factors

    @abstractmethod
    def step(self, factors: Factors, iteration: int) -> tuple[Factors, float]:
        """One iteration, counted from 0, and the objective that it reached."""

    def finish(self, factors: Factors) -> tuple[Factors, float]:
        """The answer, balanced and with no zero column, and its objective."""
        return factored.reveal_rank(self.problem, factors, self.lam)

    def tidied(self, factors: Factors) -> tuple[Factors, float]:
        """A finish that takes no further step."""
        factors, d = factored.tidy(self.problem, factors)
        return factors, self.objective(factors, d)

    def objective(self, factors: Factors, d: np.ndarray) -> float:
        """The objective at factors whose singular values are d. One job."""
        return factored.squared_objective(self.problem, factors, self.lam, d)

    def refit_biases(self, factors: Factors) -> Factors:
        """The users' biases and then the items', each given all the rest."""
        return residuals.refit_biases(self.problem, factors)

    def has_converged(self, history: list[float], tol: float) -> bool:
        """The last iteration changed the objective by less than `tol`, relatively."""
        if len(history) < 3 or tol == 0:
            return False
        eps = float(np.finfo(self.problem.dtype).eps)
        rounding = self.problem.entries * (10 * eps) ** self.loss_power
        return abs(history[-2] - history[-1]) <= tol * history[-1] or history[-1] <= rounding


@dataclass
class Run:
    """A solver's state between iterations, and at the end its answer."""

    factors: Factors
    history: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)  # that each iteration took
    objective: float = 0.0
    converged: bool = False


class Monitor:
    """Watches the stages of a fit. This one does nothing; see `training.monitor`."""

    def resume(self, stage: str) -> Run | None:
        """Begin a stage; returns its state if an interrupted fit had got part of the way."""
        return None

    def record(self, stage: str, run: Run) -> None:
        """Called after each iteration."""


def iterate(
    solver: Solver,
    warm: Factors,
    rank: int,
    monitor: Monitor,
    stage: str,
    tol: float | None = None,
    enough: int | None = None,
) -> Run:
    """Run a solver to convergence, or for `enough` iterations, which then count as that.

    `stage` names this run uniquely within the fit.
    """
    options = solver.problem.options
    tol = options.tolerance if tol is None else tol
    run = monitor.resume(stage) or Run(solver.start(warm, rank))
    while True:
        converged = len(run.history) == enough or bool(solver.has_converged(run.history, tol))
        if converged or len(run.history) >= options.iteration_limit:
            break
        began = time.perf_counter()
        run.factors, objective = solver.step(run.factors, len(run.history))
        run.history.append(float(objective))
        run.seconds.append(time.perf_counter() - began)
        monitor.record(stage, run)
    factors, objective = solver.finish(run.factors)
    return Run(factors, run.history, run.seconds, float(objective), converged)
