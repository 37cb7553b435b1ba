"""The steps of a fit: search for what is "auto", fit all the entries, and add what lists need."""

from dataclasses import replace

from sparkfastals.core.arrays import SideArray
from sparkfastals.core.kinds import EVENTS, RATINGS, kind_of
from sparkfastals.engines.summary import Ingested
from sparkfastals.model.data import ModelData
from sparkfastals.options import FitOptions, check_timed
from sparkfastals.solvers.methods import solver_for
from sparkfastals.solvers.shared.base import iterate
from sparkfastals.solvers.shared.prepare import prepare
from sparkfastals.training import events, ratings
from sparkfastals.training.cautions import caution_before
from sparkfastals.training.convert import to_model, to_start
from sparkfastals.training.monitor import FitMonitor
from sparkfastals.training.trends.blending import with_trends

_SEARCHES = {RATINGS: ratings.tune, EVENTS: events.tune}


def train(
    data: Ingested,
    options: FitOptions,
    start: ModelData | None,
    monitor: FitMonitor,
    features: tuple[SideArray | None, ...],
) -> ModelData:
    """`features` are each side's, for a kind that `fits_features`."""
    check_timed(options, data.timeline is not None)
    caution_before(data, options)
    method, kind = solver_for(options), kind_of(options)
    # A search never starts from `start`, which has seen the entries that it holds out.
    tuned = _SEARCHES[kind](data, options, monitor) if kind in _SEARCHES else None
    with prepare(data, replace(options, **tuned.settings) if tuned else options) as problem:
        lam = tuned.lam if tuned else method.given_lambda(problem)
        warm = tuned.factors if tuned else problem.zeros()
        enough = tuned.iterations if tuned and options.tol is None and start is None else None
        if start is not None:
            warm = to_start(start, data.ids, problem)
        solver = method(replace(problem, features=features), lam)
        run = iterate(solver, warm, problem.rank_limit, monitor, "fit", enough=enough)
    model = to_model(data, solver, run, 0.0, tuned.path if tuned else [])
    if kind.reads_events:
        model = with_trends(model, data, tuned.popular if tuned else None, monitor)
    return replace(model, options=options)
