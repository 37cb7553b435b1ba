"""A half-step: every row of one side takes a few steps of `kernels.conjugate`.

A row whose entries are all at hand is solved in one visit. A row whose entries lie in several bands
or slabs is solved from sums over those, with a pass for each step. The steps are the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparkfastals.core.held import Tall, Total, summed
from sparkfastals.engines.base import Block, Engine
from sparkfastals.kernels import sums
from sparkfastals.kernels.bands import Plan, plans
from sparkfastals.kernels.bundles import Csr, Prior, Side, Solved, Steps, Sums
from sparkfastals.kernels.conjugate import Summed, Whole, solve_rows
from sparkfastals.kernels.layout import pad
from sparkfastals.linalg import tall
from sparkfastals.solvers.shared import residuals
from sparkfastals.solvers.shared.problem import Factors, Problem

Array = np.ndarray
CG_STEPS = 2
BOUNDED_CG_STEPS = 4  # non-negative columns are much alike, and a bound cuts steps short


@dataclass(frozen=True)
class Loss:
    """The entries as this half-step sees them. A subclass may redraw their values and weights."""

    scale: float = 1.0  # see `kernels.bundles.Weights`
    background: float = 0.0

    def __call__(self, block: Block, own: Array | None, other: Array | None) -> Csr:
        """`own` and `other` are `Rows.extras`, for the block's rows and for its columns."""
        return block.csr(self.scale, self.background)


@dataclass(frozen=True)
class Descent:
    """What all rows share. See `Prior` and `Steps`; arrays have an element for each column."""

    damping: float | None
    relax: float = 1.0
    shape: Array | None = None
    diagonal: Array | None = None
    gram: Array | None = None
    nonnegative: bool = False
    loss: Loss = Loss()
    steps: int | None = None


class Rows(NamedTuple):
    """What each row has of its own."""

    ridges: Tall
    mean: Tall = None  # the prior's, for the factor
    mean_bias: Tall = None
    extras: tuple[Tall, Tall] = (None, None)  # for the loss: this side's, and the other's


def curvature(problem: Problem, factors: Factors, side: int) -> Total:
    """For each column, the mean over the entries of the other factor's square."""
    shares = problem.counts[1 - side] / (problem.entries or 1)
    return summed(tall.column_squares, factors.of(1 - side)[0], shares)


def descend(
    data: Engine, factors: Factors, side: int, rows: Rows, descent: Descent, curvature: Total
) -> tuple[Factors, Total]:
    """The new factors, and the sum of the rows' losses and penalties."""
    own, other = residuals.operands(data, factors, side)
    if data.parted != 1 - side:
        arrays = *own, rows.ridges, rows.mean, rows.mean_bias, rows.extras[0]
        shared = *other, rows.extras[1], descent, curvature.value
        factor, bias, costs = data.run(side, _descend_task, arrays, shared)
    else:

        def add(task: Callable[..., Sums], at: Side, *more: bool) -> Sums:
            shared = *other, rows.extras[1], descent.loss, *more
            return Sums(*data.run(side, task, (at.factor, at.bias, rows.extras[0]), shared))

        start = Side.of(*own)
        pull = add(_pull_task, start)
        settings = _settings(start, rows, descent, curvature.value)
        factor, bias, costs = solved = Solved.like(start)
        _solve_from_sums(start, *settings, pull, lambda *p: add(_bend_task, *p), solved)
    factor = factor if factor.shape[1] == factors.rank else factor[:, : factors.rank]
    return factors.updated(side, factor, bias), summed(np.sum, costs)


def _settings(own: Side, rows: Rows, descent: Descent, curvature: Array) -> tuple[Prior, Steps]:
    dtype, width = own.factor.dtype, own.factor.shape[1]
    prior = Prior.of(own, rows.ridges.astype(dtype, copy=False), descent.damping)
    for name in ("shape", "diagonal", "gram"):
        if (given := getattr(descent, name)) is not None:
            prior = prior._replace(**{name: pad(np.atleast_2d(given), dtype, width)})  # type: ignore[arg-type]
    if rows.mean is not None:
        prior = prior._replace(mean=Side.of(pad(rows.mean, dtype, width), rows.mean_bias))
    curvature = pad(curvature[None], dtype, width)
    if descent.nonnegative:
        return prior, Steps(descent.steps or BOUNDED_CG_STEPS, 1.0, curvature, 0 * prior.shape)
    return prior, Steps(descent.steps or CG_STEPS, float(descent.relax), curvature)


def _descend_task(block: Block, *arguments: Tall) -> tuple[Array, ...]:
    factor, bias, ridges, mean, mean_bias, extra, *other, other_extra, descent, curvature = (
        arguments
    )
    csr, own, columns = (
        descent.loss(block, extra, other_extra),
        Side.of(factor, bias),
        Side.of(*other),
    )
    prior, steps = _settings(own, Rows(ridges, mean, mean_bias), descent, curvature)
    out, (short, long) = Solved.like(own), plans(csr, columns)
    solve_rows(short.rows, Whole(csr, columns), None, own, prior, steps, out)
    if long is not None:
        _solve_by_bands(Whole(csr, columns), long, own, (prior, steps), out)
    return tuple(out)


def _solve_by_bands(
    whole: Whole, plan: Plan, own: Side, settings: tuple[Prior, Steps], out: Solved
) -> None:
    rows, (prior, steps) = plan.rows[: len(plan.rows) // plan.bands], settings
    plan = plan._replace(rows=np.tile(np.arange(len(rows)), plan.bands))
    own, mean = _take(own, rows), prior.mean and _take(prior.mean, rows)
    prior = prior._replace(ridge=prior.ridge[rows], mean=mean)

    def bend(direction: Side, goes_on: bool) -> Sums:
        return _bends(whole, [plan], direction, goes_on)

    pull, solved = Sums.zeros(*own.factor.shape, own.bias.dtype), Solved.like(own)  # type: ignore[call-arg]
    sums.add_pulls(whole.block, plan, own, whole.other, whole.other, pull)
    _solve_from_sums(own, prior, steps, pull, bend, solved)
    for whole_array, part in zip(out, solved, strict=True):
        whole_array[rows] = part


def _take(side: Side, rows: Array) -> Side:
    return Side.of(side.factor[rows], side.bias[rows])


def _solve_from_sums(
    own: Side, prior: Prior, steps: Steps, pull: Sums,
    bend: Callable[[Side, bool], Sums], out: Solved,
) -> None:  # fmt: skip
    """Solve as far as the sums reach, fetch those along the next direction, and so on."""
    (count, width), dtype = own.factor.shape, own.bias.dtype
    known = Sums.zeros((steps.most + 1) * count, width, dtype)
    size = steps.most * count
    directions = Side(np.zeros((size, width), dtype), np.zeros(size, dtype), own.lanes)
    rows, summed_up, found = np.arange(count), Summed(*known, directions, count), pull
    for step in range(steps.most + 1):
        span = slice(step * count, (step + 1) * count)
        known.vectors[span, : found.vectors.shape[1]], known.scalars[span] = found
        so_far = steps._replace(most=min(step + 1, steps.most))
        solve_rows(rows, None, summed_up, own, prior, so_far, out)
        if step < steps.most:
            direction = Side(directions.factor[span], directions.bias[span], own.lanes)
            found = bend(direction, step < steps.most - 1)


def _bends(whole: Whole, stretches: list[Plan], direction: Side, goes_on: bool) -> Sums:
    count, width = direction.factor.shape
    out = Sums.zeros(count, width * goes_on, direction.bias.dtype)
    for plan in stretches:
        sums.add_bends(whole.block, plan, direction, whole.other, out)
    return out


def _pull_task(block: Block, factor: Array, bias: Array, extra: Array, *shared: Tall) -> Sums:
    *other, other_extra, loss = shared
    columns = Side.of(*other)
    return residuals.pulls(loss(block, extra, other_extra), Side.of(factor, bias), columns, columns)


def _bend_task(block: Block, factor: Array, bias: Array, extra: Array, *shared: Tall) -> Sums:
    *other, other_extra, loss, goes_on = shared
    whole = Whole(loss(block, extra, other_extra), Side.of(*other))
    return _bends(whole, list(filter(None, plans(*whole))), Side.of(factor, bias), goes_on)
