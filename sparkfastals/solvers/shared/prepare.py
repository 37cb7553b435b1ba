"""From ingested entries to the standardised problem."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from sparkfastals.core.arrays import SideArray
from sparkfastals.engines.base import ITEMS, SIDES, USERS, Engine, Transform
from sparkfastals.engines.lockstep import together
from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Chain, Standardization
from sparkfastals.kernels.layout import padded_width
from sparkfastals.options import FitOptions, check_weighable
from sparkfastals.solvers.methods import solver_for
from sparkfastals.solvers.shared.problem import Problem, weights_from
from sparkfastals.solvers.shared.standardizing import check_range

# Up to so many entries, every rank is padded as the last will be, up to this width: idle columns
# cost milliseconds, and compiling the kernels for another width costs seconds.
_ONE_WIDTH = 250_000, 64


@contextlib.contextmanager
def prepare(
    data: Ingested, options: FitOptions, cells: Transform | None = None
) -> Iterator[Problem]:
    """The problem on all entries, or on those that `cells` keeps."""
    kind = solver_for(options)
    check_range(data.moments, options)
    if data.moments.weighted:
        check_weighable(options)
    standardization = kind.standardization(data, options, cells)
    with data.engine.view(Chain(cells, standardization) if cells else standardization) as view:
        if max(data.moments.count, 10 * max(view.shape)) <= _ONE_WIDTH[0]:
            view.width = min(padded_width(min(options.rank, *view.shape)), _ONE_WIDTH[1])
        problem = problem_on(view, data, standardization, options, recount=bool(cells))
        yield replace(problem, damping=kind.bias_damping(problem))


def problem_on(
    view: Engine,
    data: Ingested,
    standardization: Standardization,
    options: FitOptions,
    recount: bool = False,
) -> Problem:
    """With no biases. `recount` says that the view lacks some of the entries."""
    moments, counts = data.moments, data.counts
    task = solver_for(options).counting(moments, recount)
    if task:
        (users,), (items,) = together(*(partial(view.by_row, side, task) for side in SIDES))
        counts = users, items
    weights = weights_from(counts[USERS], options.power), weights_from(counts[ITEMS], options.power)
    return Problem(
        view, standardization, counts, weights, options, None, moments.mass / moments.count
    )


def entry_counts(data: Ingested, options: FitOptions) -> tuple[SideArray, SideArray]:
    """The `counts` that the problem on all entries will have."""
    if solver_for(options).counting(data.moments, False) is None:
        return data.counts
    with prepare(data, options) as problem:
        return problem.counts
