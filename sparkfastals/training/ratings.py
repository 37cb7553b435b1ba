"""The choice of λ for ratings: a warm-started path of falling λ, judged on held-out entries.

A solver that `keeps_pace` takes one iteration at each λ: see `gliding`. Any other starts at λ_max,
and settles at each λ.
"""

import math

from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Cells
from sparkfastals.options import METHODS, FitOptions
from sparkfastals.solvers.methods import solver_for
from sparkfastals.solvers.shared.base import Run, iterate
from sparkfastals.solvers.shared.prepare import prepare
from sparkfastals.solvers.shared.problem import Factors, Problem
from sparkfastals.training import gliding
from sparkfastals.training.cautions import caution_after, warn
from sparkfastals.training.holdout import Holdout, holding_out
from sparkfastals.training.monitor import FitMonitor
from sparkfastals.training.search import Point, Search, Tuned, lowest

_RATIO = 0.7  # from one λ to the next
_LOWEST = 1e-5  # of the first λ
_PATH_TOL = 2e-3  # ranking values of λ takes less accuracy than the final fit
_NOTHING_LEFT = 1e-4  # of the error at λ_max
_FEWEST_ENTRIES = 30
_FIRST_RANK = 16
_CLEAR_RISE = 1.005  # of the error
# The best λ is a like multiple of the error in most data. Where that multiple falls to this share
# of the first, the entries barely decide the factors, and λ has outrun them.
_OUTRUN = 0.12
_SWINGING = 0.4  # above this share, factors that must also take up the means make the error swing


def tune(data: Ingested, options: FitOptions, monitor: FitMonitor) -> Tuned | None:
    """Lower λ on most of the entries until the error on the rest turns up."""
    if options.lam != "auto" or options.delta is not None:
        return None
    if data.moments.count >= _FEWEST_ENTRIES:
        # A million entries rank the candidates well enough, and leave more to train on.
        cells = Cells(options.seed, 0.0, min(0.1, max(0.02, 1e6 / data.moments.count)))
        with holding_out(data, options, cells) as held:
            tuned = _descend(held, monitor) if held else None
        if held and tuned:
            least = min(point["error"] for point in tuned.path)
            caution_after(data, cells, held.problem, held.mass, least)
            return tuned
    warn(
        f"{data.moments.count} entries are too few to choose λ by validation, so it is half of "
        "λ_max. Pass a number as lam (--lambda) to set it."
    )
    with prepare(data, options) as problem:
        factors, top = solver_for(options).null_fit(problem)
    return Tuned(top / 2, factors, [])


def _descend(held: Holdout, monitor: FitMonitor) -> Tuned:
    problem, search = held.problem, Search(monitor, "error", held.error, min)
    method, points, options = solver_for(problem.options), search.points, problem.options
    glided = _glide(problem, search, monitor)
    stepwise = problem.rank_limit if options.concave else 0
    if not glided:
        _settle(problem, search, monitor, stepwise)
    unit = problem.standardization.unit
    path = [
        point | {"lam": point["lam"] * unit**method.lam_power, "error": point["error"] * unit}
        for point in points
    ]
    lam = (_top_of_plateau if stepwise else _interpolate)(points, search.best)
    if not glided:
        return Tuned(lam, search.factors["best"], path)
    if search.best is points[0]:  # factors hardly help, so λ belongs between this one and λ_max
        lam = math.sqrt(lam * method.null_fit(problem)[1])
    lag, iterations = gliding.ending(options.rank)
    return Tuned(lam * lag, search.factors["best"], path, iterations=iterations)


def _glide(problem: Problem, search: Search, monitor: FitMonitor) -> bool:
    """Take one iteration at each λ. False if the solver cannot keep pace, or has not."""
    method, points = solver_for(problem.options), search.points

    def add(lam: float, last: Factors, first_lam: float) -> None:
        run = gliding.step(method(problem, lam), last, first_lam)
        monitor.show(f"λ path {len(points)}", run.history)
        search.add({"lam": lam}, run, last=run.factors)

    if not points and gliding.suits(method, problem):
        biases, top = gliding.start(problem)
        if top:
            add(top, biases, top)
    if not (points and points[0]["iterations"]):  # a path that settles takes none at λ_max
        return False
    first = points[0]

    def fallen(point: Point) -> float:
        """Its λ for the least error, as a share of the first λ for the first error."""
        return point["lam"] * first["error"] / (first["lam"] * search.best["error"] or 1)

    while fallen(search.best) >= _OUTRUN:
        lam = _next_lambda(points, search.best, gliding.RATIO)
        if lam is None and problem.damping is None and fallen(points[-1]) > _SWINGING:
            lam = points[-1]["lam"] * gliding.RATIO
        if lam is None:
            return True
        add(lam, search.factors["last"], first["lam"])
    points.clear()
    return False


def _settle(problem: Problem, search: Search, monitor: FitMonitor, stepwise: int) -> None:
    """From λ_max down, let the fit settle at each λ."""
    method, points = solver_for(problem.options), search.points
    if not points:
        biases, top = method.null_fit(problem)
        search.add({"lam": top}, Run(biases), last=biases)
    slack = min(_PATH_TOL, 20 * METHODS[problem.options.method].tol)  # less for short steps
    tol = max(problem.options.tolerance, slack)
    while lam := _next_lambda(points, search.best, _RATIO, method.lam_power, stepwise):
        last = search.factors["last"]
        # An operating rank well above the last fit's, so that it grows along the path.
        rank = min(problem.rank_limit, max(_FIRST_RANK, 1 << (4 * last.rank - 1).bit_length()))
        run = iterate(method(problem, lam), last, rank, monitor, f"λ path {len(points)}", tol)
        search.add({"lam": lam}, run, last=run.factors)


def _next_lambda(
    points: list[Point], best: Point, ratio: float, lam_power: int = 1, stepwise: int = 0
) -> float | None:
    """The next λ to try, or None at the end. Below rank `stepwise`, wait for the rank to change."""
    first, last = points[0], points[-1]
    if last["lam"] <= _LOWEST ** max(lam_power, 1) * first["lam"]:
        return None
    if stepwise and last["error"] <= _NOTHING_LEFT * first["error"]:
        return None
    if len(points) == 1 or points[-2]["rank"] == last["rank"] < stepwise:
        return last["lam"] * ratio
    # One slight rise may be only noise, and so may a flat stretch before the factors have helped.
    if best not in points[-2:] or last["error"] > _CLEAR_RISE * best["error"]:
        return None
    if 0.9995 * points[-3:][0]["error"] < best["error"] < 0.99 * first["error"]:
        return None
    # Where the error falls about as fast as λ, the data has little noise and the best λ is far.
    return last["lam"] * ratio * min(max(last["error"] / points[-2]["error"], ratio), 1)


def _top_of_plateau(points: list[Point], best: Point) -> float:
    """The greatest λ that is about as good as the best, and so the furthest from a higher rank."""
    return next(point["lam"] for point in points if point["error"] <= 1.001 * best["error"])


def _interpolate(points: list[Point], best: Point) -> float:
    """Between the best point's neighbours, in log λ."""
    at = points.index(best)
    if not 0 < at < len(points) - 1:
        return best["lam"]
    near = points[at - 1 : at + 2]
    logs = [math.log(point["lam"] / best["lam"]) for point in near]
    return best["lam"] * math.exp(lowest(logs, [point["error"] for point in near]))
