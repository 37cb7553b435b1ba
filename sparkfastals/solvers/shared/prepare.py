"""From ingested entries to the standardised problem."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from sparkfastals.core.held import Tall
from sparkfastals.engines.base import ITEMS, USERS, Block, Engine, Task, Transform
from sparkfastals.engines.summary import Ingested, Moments
from sparkfastals.engines.views import Cells, Chain, Confidences, Standardization
from sparkfastals.errors import InputError
from sparkfastals.kernels.layout import padded_width
from sparkfastals.options import FitOptions, check_weighable
from sparkfastals.solvers.shared.biscale import bi_scale, damped, in_different_units
from sparkfastals.solvers.shared.damping import estimated_damping
from sparkfastals.solvers.shared.problem import BIAS_DAMPING, Problem, weights_from

# The sizes of ratings whose factors, and whose squares, each dtype can hold.
_RANGES = {"float32": (1e-30, 1e30), "float64": (1e-140, 1e140)}
_BI_SCALE_STOP = 1e-5, 60  # tolerance and iterations; what is reached is undone exactly
# Up to so many entries, every rank is padded as the last will be, up to this width: idle columns
# cost milliseconds, and compiling the kernels for another width costs seconds.
_ONE_WIDTH = 250_000, 64
_SAMPLE = 100_000  # ratings, without their ids, that the driver takes for a robust centre and unit


def prepare(data: Ingested, options: FitOptions, cells: Transform | None = None) -> Problem:
    """The problem on all entries, or on those that `cells` keeps. Use it in a `with` block."""
    _check_range(data.moments, options)
    if data.moments.weighted:
        check_weighable(options)
    if options.implicit:
        standardization: Standardization = Confidences(
            options.dtype, log=options.confidence == "log"
        )
    elif options.bi_scaled:
        standardization = _bi_scaled(data, options, cells)
    else:
        standardization = (_robust if options.robust else _plain)(data, options)
    view = data.engine.view(Chain(cells, standardization) if cells else standardization)
    if max(data.moments.count, 10 * max(view.shape)) <= _ONE_WIDTH[0]:
        view.width = min(padded_width(min(options.rank, *view.shape)), _ONE_WIDTH[1])
    with contextlib.ExitStack() as undo:
        undo.callback(view.close)
        problem = problem_on(view, data, standardization, options, recount=bool(cells))
        if options.method == "bayes":  # which draws its own
            problem = replace(problem, damping=(BIAS_DAMPING, BIAS_DAMPING))
        elif options.center == "bias" and standardization.centers is None:
            problem = replace(problem, damping=estimated_damping(problem))
        undo.pop_all()
    return problem


def problem_on(
    view: Engine, data: Ingested, standardization: Standardization, options: FitOptions,
    recount: bool = False,
) -> Problem:  # fmt: skip
    """With no biases. `recount` says that the view lacks some of the entries."""
    moments, counts = data.moments, data.counts
    if options.implicit and (recount or moments.low <= 0):
        counts = _counts(view, liked_counts)
    elif recount or moments.weighted:
        counts = _counts(view, row_counts)
    weights = weights_from(counts[USERS], options.power), weights_from(counts[ITEMS], options.power)
    return Problem(
        view, standardization, counts, weights, options, None, moments.mass / moments.count
    )


def entry_counts(data: Ingested, options: FitOptions) -> tuple[Tall, Tall]:
    """The `counts` that the problem on all entries will have."""
    if not (data.moments.weighted or (options.implicit and data.moments.low <= 0)):
        return data.counts
    with prepare(data, options) as problem:
        return problem.counts


def mass_left_out(data: Ingested, problem: Problem) -> float:
    """The number of entries that the problem lacks, or their weight."""
    mass = data.moments.mass - problem.entries
    return mass if mass > 1e-6 * problem.mean_weight else 0.0


def held_out(data: Ingested, problem: Problem, cells: Cells) -> Engine:
    """The entries of `cells`, in the problem's units. Use it in a `with` block."""
    view = data.engine.view(Chain(cells, problem.standardization))
    view.width = problem.data.width
    return view


def _counts(engine: Engine, task: Task) -> tuple[Tall, Tall]:
    return engine.run(USERS, task)[0], engine.run(ITEMS, task)[0]


def row_counts(block: Block) -> tuple[np.ndarray]:
    """Each row's entries; where those have weights, the sum of them."""
    return (np.diff(block.indptr) if block.weights is None else block.row_totals(block.weights),)


def liked_counts(block: Block) -> tuple[np.ndarray]:
    return (block.row_totals(block.values).astype(np.int64),)


def _check_range(moments: Moments, options: FitOptions) -> None:
    if options.implicit and moments.high <= 0:
        raise InputError(
            "No event has a value above zero, so nothing was liked. Check the value column, or "
            "leave it out with rating_col=\"\" (--rating-col '')."
        )
    largest = max(-moments.low, moments.high)
    low, high = _RANGES[options.dtype]
    if largest > high or 0 < largest < low:
        other = ", or set dtype to float64" if options.dtype == "float32" else ""
        raise InputError(
            f"The largest rating has size {largest:.3g}, and a {options.dtype} fit takes sizes "
            f"from {low:g} to {high:g}. Rescale the ratings{other}."
        )


def _plain(data: Ingested, options: FitOptions) -> Standardization:
    moments = data.moments
    mean = 0.0 if options.center == "none" else moments.mean
    spread = math.sqrt(moments.squares / moments.mass + (moments.mean - mean) ** 2)
    if options.method == "bayes":  # whose priors are for a spread of exactly 1
        return Standardization(options.dtype, mean, spread or 1e-9 * (abs(mean) or 1.0))
    return Standardization(options.dtype, mean, 2.0 ** round(math.log2(spread or 1.0)))


def _bi_scaled(data: Ingested, options: FitOptions, cells: Transform | None) -> Standardization:
    """Biases cannot be learned through scales, so with a scale they are damped centres."""
    plain = _plain(data, options)
    users, items = (options.center in ("bias", "two-way", side) for side in ("users", "items"))
    scale = options.scale in ("users", "both"), options.scale in ("items", "both")
    with data.engine.view(cells) if cells else contextlib.nullcontext(data.engine) as engine:
        counts = _counts(engine, row_counts) if cells else data.counts
        if options.center == "bias":  # a mean across different units would swamp the small ones
            users = not (scale[ITEMS] and in_different_units(engine, ITEMS, counts[ITEMS]))
            items = not (
                users and scale[USERS] and in_different_units(engine, USERS, counts[USERS])
            )
        offsets = bi_scale(engine, counts, plain.mean, (users, items), scale, *_BI_SCALE_STOP)
    if options.center == "bias":
        offsets = damped(offsets, counts)
    unit = 1.0 if any(scale) else plain.unit
    return Standardization(options.dtype, offsets.mean, unit, offsets.centers, offsets.scales)


def _robust(data: Ingested, options: FitOptions) -> Standardization:
    """The mean and the mean deviation of a sample, after drawing its outliers in."""
    moments = data.moments
    sample = Cells(0, 0.0, min(1.0, _SAMPLE / moments.count))
    parts = data.engine.map_blocks(USERS, _values, (), (sample,))
    values = np.sort(np.concatenate([part for _, part in parts])).astype(np.float64)
    centred = options.center != "none"
    middle = float(np.median(values)) if centred else 0.0
    values = values - middle
    if not values.any():
        return Standardization(options.dtype, middle, abs(middle) or 1.0)
    reach = 3 * np.median(np.abs(values[values != 0]))
    values = np.clip(values, -reach, reach)
    shift = float(values.mean()) * centred
    unit = float(np.abs(values - shift).mean())
    if max(moments.high - middle, middle - moments.low) > unit * _RANGES[options.dtype][1]:
        raise InputError(
            f"The ratings run from {moments.low:.3g} to {moments.high:.3g}, and typically differ "
            f"by {unit:.3g}: too wide a range for {options.dtype}. Remove the extremes."
        )
    return Standardization(options.dtype, middle + shift, unit)


def _values(block: Block, cells: Cells) -> np.ndarray:
    return cells(block).values
