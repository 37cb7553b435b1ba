"""The choice of α and λ for events, by the NDCG of a panel's held-out events.

The best λ grows nearly as fast as the events' mean confidence, so the search is over α and ρ, the
ratio of λ to that rule. It walks a grid of logarithms, first along ρ and then along α. Each point
is one iteration on from the best so far, so the search is also most of the fit. With times it
leaves out the backtest's windows, whose fits then lie on the way to the final one.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkfastals.engines.base import ITEMS, USERS, Block
from sparkfastals.engines.lockstep import together
from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Chain
from sparkfastals.options import FitOptions
from sparkfastals.solvers.implicit import ImplicitAls
from sparkfastals.solvers.shared.base import iterate
from sparkfastals.solvers.shared.prepare import prepare
from sparkfastals.solvers.shared.problem import Factors, Problem
from sparkfastals.training.cautions import warn
from sparkfastals.training.monitor import FitMonitor
from sparkfastals.training.panel import Withheld
from sparkfastals.training.search import Point, Search, Tuned, lowest
from sparkfastals.training.trends.backtest import before_windows, choose_trend
from sparkfastals.training.trends.popular import choose_popular
from sparkfastals.training.trends.trials import PLAIN

_EVENTS_SHARE = 0.025  # at the start, the events' extra weight is this share of the empty cells'
_RHO, _GROWTH = 0.53, 0.87  # ρ at the start, and the power of the confidence in the rule
_ALPHA_STEP, _RHO_STEP = 2.5, 1.5  # from one point to the next
_RHO_DRAG = 0.25  # steps by which the best ρ falls with each step of α
_FIRST_ITERATIONS = 5  # after fewer, the next points gain more from their iteration than they lose
_FINAL_ITERATIONS = 3
_MOST_POINTS = 8
_FEWEST_USERS = 10  # of a panel
# Near the top, the share of NDCG that a step gains falls by about this much from step to step.
_BENDS = {"lam": 0.04, "alpha": 0.015}
_HEAD_START = 0.006  # of NDCG, which a point gains from coming an iteration later
_LAG = 0.8  # one iteration a step gets a fit only so far of the way up
_BEYOND = 0.7, 0.5  # steps above and below a pair's lower point: a top beyond them needs another


class Spot(NamedTuple):
    """Steps from the start."""

    lam: float = 0
    alpha: float = 0


class _Candidate(ImplicitAls):
    def finish(self, factors: Factors) -> tuple[Factors, float]:
        """Lists need only the factors' product, and the next point goes on from their state."""
        return factors, math.nan


def tune(data: Ingested, options: FitOptions, monitor: FitMonitor) -> Tuned | None:
    """Choose whichever of the two is "auto"."""
    free = [name for name in Spot._fields if getattr(options, name) == "auto"]
    if not free:
        return None
    withheld, past = Withheld.of(data, options.seed), before_windows(data, options)
    with prepare(data, options, Chain(past, withheld) if past else withheld) as problem:
        panel, masses = together(
            lambda: withheld.panel(data.engine, past),
            lambda: problem.data.by_block(problem.data.distributed_side or USERS, _mass),
        )
        settings = functools.partial(_settings, problem, sum(masses) or 1.0)
        if len(panel.users) < _FEWEST_USERS:
            warn(
                f"{len(panel.users)} users with events to hold out are too few to choose α and λ, "
                "so they follow from the data's size. To set them, give alpha (--alpha) and lam "
                "(--lambda)."
            )
            chosen = settings(Spot())
            return Tuned(chosen.pop("lam"), problem.zeros(), [], chosen)
        search = Search(monitor, "ndcg", panel.ndcg, max)
        chosen = settings(_top(lambda spot: _ndcg(search, problem, settings(spot), monitor), free))
        best, popular = search.factors["best"], None
        if options.trend == "auto":
            popular = choose_popular(panel, best, problem.counts[ITEMS], search.best["ndcg"])
    blend = popular
    if past:
        numbers = replace(options, lam=chosen["lam"], alpha=chosen["alpha"])
        trend, latest = choose_trend(data, numbers, monitor, best)
        blend, best = trend or popular or PLAIN, latest or best
    if popular:  # the bias takes the last factor's place, so Spark ML's features keep their length
        chosen["rank"] = max(options.rank - 1, 1)
    return Tuned(chosen.pop("lam"), best, search.points, chosen, blend, _FINAL_ITERATIONS)


def _settings(problem: Problem, mass: float, spot: Spot) -> Point:
    alpha, lam = problem.options.alpha, problem.options.lam
    if alpha == "auto":
        alpha = _EVENTS_SHARE * math.prod(problem.data.shape) / mass * _ALPHA_STEP**spot.alpha
    if lam == "auto":
        confidence = 1 + float(alpha) * mass / max(problem.entries, 1)
        noise = confidence**_GROWTH * sum(map(math.sqrt, problem.mean_counts))
        lam = _RHO * noise * _RHO_STEP ** (spot.lam - _RHO_DRAG * spot.alpha)
    return {"lam": float(f"{lam:.4g}"), "alpha": float(f"{alpha:.4g}")}


def _top(score: Callable[[Spot], float], free: list[str]) -> Spot:
    best, top, left = Spot(), Spot(), _MOST_POINTS
    for later, name in zip(reversed(range(len(free))), free, strict=True):

        def along(step: int, name: str = name, spot: Spot = best) -> float:
            return score(spot._replace(**{name: step}))

        scores, peak = walk(along, _BENDS[name], left - 2 * later)
        best = best._replace(**{name: max(scores, key=scores.__getitem__)})
        top, left = top._replace(**{name: min(peak, _LAG * peak)}), left - len(scores) + 1
    return top


def walk(score: Callable[[int], float], bend: float, most: int) -> tuple[dict[int, float], float]:
    """The scores of at most `most` steps, 0 among them, and where the top lies.

    Two scores place it, if its bend is known. So a third is needed only if it seems far from them.
    """
    scores, low = {0: score(0), 1: score(1)}, 0
    while True:
        pair = scores[low], scores[low + 1]
        gain = (pair[1] - pair[0]) / (max(pair) or 1) - math.copysign(_HEAD_START, low)
        ahead = 0.5 + gain / bend
        step = low + 2 if ahead > _BEYOND[0] else low - 1 if ahead < -_BEYOND[1] else low
        if step in scores or len(scores) >= most:
            break
        scores[step] = score(step)
        low = min(step, low + 1)
    best = max(scores, key=scores.__getitem__)
    if best - 1 in scores and best + 1 in scores:
        ways = -1, 0, 1
        return scores, best + lowest(ways, [-scores[best + way] for way in ways])
    return scores, low + float(np.clip(ahead, -0.5, 1.5))


def _ndcg(search: Search, problem: Problem, settings: Point, monitor: FitMonitor) -> float:
    """A point that has not been tried is fitted now."""
    for point in search.points:
        if settings.items() <= point.items():
            return point["ndcg"]
    most = min(1 if search.points else _FIRST_ITERATIONS, problem.options.iteration_limit)
    options = replace(problem.options, alpha=settings["alpha"], max_iter=most, tol=0)
    solver = _Candidate(replace(problem, options=options), settings["lam"])
    warm = search.factors.get("best") or problem.zeros()
    stage = "α {alpha:g}, λ {lam:g}".format(**settings)
    search.add(settings, iterate(solver, warm, problem.rank_limit, monitor, stage))
    return search.points[-1]["ndcg"]


def _mass(block: Block) -> float:
    return float(np.sum(block.weights, dtype=np.float64))  # type: ignore[arg-type]
