"""Between a solver's factors (standardised, by position) and a model (in rating units, by id)."""

import math
import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sparkfastals.core.ids import lookup
from sparkfastals.engines.base import ITEMS, SIDES, USERS
from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Standardization
from sparkfastals.errors import InputError
from sparkfastals.model.data import ModelData, Side, Training
from sparkfastals.solvers.shared.base import Run, Solver
from sparkfastals.solvers.shared.problem import Factors, Problem, weights_from


def to_model(
    data: Ingested, solver: Solver, run: Run, seconds: float, path: list[dict] | None = None
) -> ModelData:
    problem = solver.problem
    unit = problem.standardization.unit
    size = unit**solver.loss_power
    training = Training(
        lam=min(float(solver.nominal_lam) * unit**solver.lam_power, sys.float_info.max),
        objective=run.objective * size,
        converged=run.converged,
        history=[objective * size for objective in run.history],
        iteration_seconds=run.seconds,
        seconds=seconds,
        engine=data.engine.name,
        entries=data.moments.count,
        low=data.moments.low,
        high=data.moments.high,
        unit=unit,
        damping=problem.damping_of(USERS),
        path=path or [],
    )
    users, items = (_side(data.ids[side], problem, run.factors, side) for side in SIDES)
    return ModelData(users, items, problem.standardization.mean, problem.options, training)


def _side(ids: pa.Array, problem: Problem, factors: Factors, side: int) -> Side:
    standard = problem.standardization
    factor, bias = factors.of(side)
    bias = bias.astype(np.float64) * standard.unit
    if standard.centers is not None:
        bias += standard.centers[side]
    scale = np.ones(len(ids)) if standard.scales is None else standard.scales[side]
    factor = np.ascontiguousarray(factor * factor.dtype.type(math.sqrt(standard.unit)))
    return Side(ids, bias, scale, problem.counts[side], factor)


def aligned(known: Side, ids: pa.Array) -> Side:
    """One side of a model for these ids. New ids get zeros, and the median scale."""
    rows = lookup(known.ids, ids)
    found = rows >= 0
    scale = np.where(found, known.scale[rows], np.median(known.scale))
    factors = known.factors[rows] * found[:, None]
    return Side(ids, known.bias[rows] * found, scale, known.count[rows] * found, factors)


def to_factors(model: ModelData, ids: tuple[pa.Array, pa.Array], problem: Problem) -> Factors:
    """A model's factors for these ids, in the problem's units. New ids get zeros."""
    standard = problem.standardization

    def mapped(side: int, known: Side) -> tuple[np.ndarray, np.ndarray]:
        known = aligned(known, ids[side])
        scale = known.scale / (1.0 if standard.scales is None else standard.scales[side])
        bias = known.bias * (problem.damping is not None) / standard.unit
        return known.factors * (scale / math.sqrt(standard.unit))[:, None], bias

    (a, user_bias), (b, item_bias) = mapped(USERS, model.users), mapped(ITEMS, model.items)
    if model.options.scale != problem.options.scale and a.any() and b.any():
        # The scales of one side carry the units of the ratings, so the two sides are out of step.
        shift = math.sqrt(np.abs(b).max() / np.abs(a).max())
        a, b = a * shift, b / shift
    a, b, user_bias, item_bias = (x.astype(problem.dtype) for x in (a, b, user_bias, item_bias))
    return Factors(a, b, user_bias, item_bias)


def to_start(model: ModelData, ids: tuple[pa.Array, pa.Array], problem: Problem) -> Factors:
    """A warm start: as `to_factors`, but new items get small random factors.

    At zero, new items that only new users have rated would never move. The more of the entries
    are on new items, the nearer their factors come in size to those of the known ones.
    """
    factors, counts = to_factors(model, ids, problem), problem.counts[ITEMS]
    known = factors.b.any(axis=1) & (counts > 0)
    if not known.any():
        return factors.leading(0)
    new = np.flatnonzero(~known & (counts > 0))
    size = np.abs(factors.b[known]).mean(axis=0) * max(0.1, counts[new].sum() / problem.entries)
    rng = np.random.default_rng(problem.options.seed)
    factors.b[new] = size * rng.standard_normal((len(new), factors.rank))
    return factors


def problem_of(model: ModelData, data: Ingested) -> Problem:
    """The model's problem on `data`, with its centres and scales, in float64. Close it."""
    users, items = map(aligned, (model.users, model.items), data.ids)
    if not (users.count.any() and items.count.any()):
        raise InputError(
            "The model knows none of the users, or none of the items, in this data. Pass the data "
            "that it was fitted to, read in the same way."
        )
    standard = Standardization("float64", model.mean, model.training.unit)
    if model.training.damping is None:
        fixed = {"centers": (users.bias, items.bias), "scales": (users.scale, items.scale)}
        standard = replace(standard, **fixed)  # type: ignore[arg-type]
    options = replace(model.options, dtype="float64")
    weights = [weights_from(counts, options.power) for counts in data.counts]
    view = data.engine.view(standard)
    return Problem(
        view, standard, data.counts, (weights[USERS], weights[ITEMS]), options, damping_of(model)
    )


def damping_of(model: ModelData) -> tuple[float, float] | None:
    damping = model.training.damping
    return None if damping is None else (damping, damping)
