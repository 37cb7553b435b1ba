"""The warm-started path down from λ_max, and the choice of λ on held-out entries."""

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sparkfastals.engines.base import Engine
from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Cells
from sparkfastals.errors import DataWarning
from sparkfastals.options import METHODS, FitOptions
from sparkfastals.solvers.methods import solver_for
from sparkfastals.solvers.shared import residuals
from sparkfastals.solvers.shared.base import Monitor, Run, Solver, iterate
from sparkfastals.solvers.shared.entrywise import loss_sum
from sparkfastals.solvers.shared.prepare import held_out, mass_left_out, prepare
from sparkfastals.solvers.shared.problem import Factors, Problem
from sparkfastals.tuning.cautions import caution_after

_RATIO = 0.7  # from one λ to the next
_LOWEST = 1e-5  # of λ_max
_PATH_TOL = 2e-3  # ranking values of λ takes less accuracy than the final fit
_ERROR_CAP = 10.0  # typical deviations, so that a held-out gross error cannot drown the rest
_NOTHING_LEFT = 1e-4  # of the error at λ_max
_FEWEST_ENTRIES = 30
_FIRST_RANK = 16


@dataclass(frozen=True)
class Point:
    lam: float  # in the problem's units
    error: float  # on the held-out entries: RMSE, or MAE under the absolute loss
    rank: int
    iterations: int


@dataclass(frozen=True)
class Tuned:
    lam: float
    factors: Factors  # of the best point, to start the final fit from
    path: list[dict[str, float]]  # the points that were tried, in the units of the ratings
    settings: dict[str, Any] = field(default_factory=dict)  # other options that were chosen
    more: Any = None  # what the kind of model needs to finish


def choose_lambda(data: Ingested, options: FitOptions, monitor: Monitor) -> Tuned:
    """Walk down from λ_max on most of the entries until the error on the rest turns up."""
    kind = solver_for(options)
    if data.moments.count >= _FEWEST_ENTRIES:
        # A million entries rank the candidates well enough, and leave more to train on.
        cells = Cells(options.seed, 0.0, min(0.1, max(0.02, 1e6 / data.moments.count)))
        with prepare(data, options, cells.rest) as problem:
            if mass := mass_left_out(data, problem):
                with held_out(data, problem, cells) as rest:
                    choice = _search(kind, problem, partial(error, problem, rest, mass), monitor)
                least = min(point["error"] for point in choice.path) / problem.standardization.unit
                caution_after(data, cells, problem, mass, least)
                return choice
    warnings.warn(
        f"{data.moments.count} entries are too few to choose λ by validation, so it is half of "
        "λ_max. Pass a number as lam (--lambda) to set it.",
        DataWarning,
        stacklevel=2,
    )
    with prepare(data, options) as problem:
        factors, top = kind.null_fit(problem)
    return Tuned(top / 2, factors, [])


def error(problem: Problem, rest: Engine, count: float, factors: Factors) -> float:
    """RMSE over `count` entries with any scales undone, or under the absolute loss a capped MAE."""
    if problem.options.robust:
        return loss_sum(rest, factors, 1, None, _ERROR_CAP) / count
    if problem.options.scale != "none":
        scales = problem.standardization.scales
        return math.sqrt(loss_sum(rest, factors, 2, scales, math.inf) / count)
    return math.sqrt(residuals.squares(rest, factors) / count)


def solve_growing(
    solver: Solver, warm: Factors, monitor: Monitor, stage: str, tol: float | None = None
) -> Run:
    """Solve at an operating rank well above that of `warm`, so that it grows along the path."""
    limit = solver.problem.rank_limit
    rank = min(limit, max(_FIRST_RANK, 1 << (4 * warm.rank - 1).bit_length()))
    return iterate(solver, warm, rank, monitor, stage, tol)


def _search(
    kind: type[Solver], problem: Problem, judge: Callable[[Factors], float], monitor: Monitor
) -> Tuned:
    if saved := monitor.recall("path"):
        points = [Point(**point) for point in saved[0]["points"]]
        last, best = saved[1]["last"], saved[1]["best"]
    else:
        last, top = kind.null_fit(problem)
        points, best = [Point(top, judge(last), 0, 0)], last
    slack = min(_PATH_TOL, 20 * METHODS[problem.options.method].tol)  # less for short steps
    tol = max(problem.options.tolerance, slack)
    stepwise = problem.rank_limit if kind.has_plateaus(problem) else 0
    while (lam := _next_lambda(points, kind.lam_power, stepwise)) is not None:
        run = solve_growing(kind(problem, lam), last, monitor, f"λ path {len(points)}", tol)
        last = run.factors
        points.append(Point(lam, judge(last), last.rank, len(run.history)))
        if _best(points) == len(points) - 1:
            best = last
        facts = {"points": [asdict(point) for point in points]}
        monitor.remember("path", facts, {"last": last, "best": best})
    unit = problem.standardization.unit
    path = [
        asdict(p) | {"lam": p.lam * unit**kind.lam_power, "error": p.error * unit} for p in points
    ]
    return Tuned(_top_of_plateau(points) if stepwise else _interpolate(points), best, path)


def _best(points: list[Point]) -> int:
    return int(np.argmin([point.error for point in points]))


def _next_lambda(points: list[Point], lam_power: int, stepwise: int) -> float | None:
    """The next λ to try, or None at the end. Below rank `stepwise`, wait for the rank to change."""
    power = max(lam_power, 1)
    first, last, best = points[0], points[-1], _best(points)
    if last.lam <= _LOWEST**power * first.lam:
        return None
    if stepwise and last.error <= _NOTHING_LEFT * first.error:
        return None
    if len(points) == 1 or points[-2].rank == last.rank < stepwise:
        return last.lam * _RATIO
    # Until the factors have clearly helped, one rise or a flat stretch may be only noise.
    helped = points[best].error < 0.99 * first.error
    if len(points) - 1 - best >= (1 if helped else 2):
        return None
    change = last.error / points[-2].error
    if helped and change > 0.9995:
        return None
    # Where the error falls about as fast as λ, the data has little noise and the best λ is far.
    return last.lam * (_RATIO**2 if change < 0.85 else _RATIO)


def _top_of_plateau(points: list[Point]) -> float:
    """The greatest λ that is about as good as the best, and so the furthest from a higher rank."""
    return next(p.lam for p in points if p.error <= 1.001 * points[_best(points)].error)


def _interpolate(points: list[Point]) -> float:
    """The lowest point of the parabola, in log λ, through the best point and its neighbours."""
    best = _best(points)
    if not 0 < best < len(points) - 1:
        return points[best].lam
    near = points[best - 1 : best + 2]
    logs = np.log([point.lam / points[best].lam for point in near])
    bend, slope, _ = np.polyfit(logs, [point.error for point in near], 2)
    return points[best].lam * (math.exp(-slope / (2 * bend)) if bend > 0 else 1.0)
