"""Warnings about fits that would end well and answer badly."""

import inspect
import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparkfastals.core.arrays import SideArray
from sparkfastals.core.distributed import rowwise, summed
from sparkfastals.core.kinds import kind_of
from sparkfastals.core.times import spell_time
from sparkfastals.engines.base import ITEMS, Block, Engine
from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Cells, Chain, Standardization
from sparkfastals.errors import DataWarning, EqualRatingsWarning, UnitsWarning
from sparkfastals.options import FitOptions
from sparkfastals.solvers.shared.problem import Factors, Problem
from sparkfastals.solvers.shared.residuals import row_sums

Array = np.ndarray

_MOST_ITEMS = 100_000
# Values within so many deviations, in fewer than this share of the cells, are ratings on one scale.
_SCALE_WIDTH, _SPARSE = 6.0, 0.02
_ENOUGH = 10  # entries, to tell a column's spread
_MANY_NARROW = 3.0  # the whole table's spread over that of a tenth of its values' columns
_ONE_APART = 10.0  # one column's spread, or its distance, against the median column's spread
_ROUNDING = 1e-6  # of a column's mean: less spread than this is none
_MARGIN = 0.03  # of the error: about what the users' biases lose by fitting pure noise


def caution_before(data: Ingested, options: FitOptions) -> None:
    """Warn of stray times, unliked events, equal ratings, and columns in different units."""
    timeline = data.timeline
    if timeline and timeline.strays:
        warn(
            f"{timeline.strays:,} of the times lie far beyond all the others, as late as "
            f"{spell_time(timeline.latest[-1])}, so the data is taken to end at "
            f"{spell_time(timeline.end)}. Their rows are fitted, but set no trend. Correct them."
        )
    if not kind_of(options).predicts_ratings:
        _tell_of_unliked(data)
    elif data.moments.low == data.moments.high:
        warn(
            f"Every rating is {data.moments.low:g}, so the fit cannot tell what anyone prefers, "
            "and its lists mean nothing. For clicks, plays or purchases, fit with implicit=True "
            "(--implicit).",
            EqualRatingsWarning,
        )
    elif options.scale not in ("items", "both") and _items_differ(data, options):
        remedy = 'Fit with center="items", scale="items" (--center items --scale items), or use'
        if options.robust:
            remedy = "Unless gross errors are the cause, use"
        warn(
            "The columns (items) look to be in different units, so the large ones can spoil the "
            f"predictions of the small. {remedy} SoftImputer(standardize=True) (impute "
            "--standardize). If the values count events, fit with implicit=True (--implicit).",
            UnitsWarning,
        )


def _tell_of_unliked(data: Ingested) -> None:
    """The zeros of a matrix or a wide table are only its empty cells."""
    unliked, count, remedy = data.moments.unliked, data.moments.count, data.naming.remedy
    if unliked and data.naming.columns:
        said = f"{unliked:,} of the {count:,} pairs end at 0 or less, and count as not liked."
        if remedy and 2 * unliked > count:
            warn(said + remedy)
        else:
            logging.getLogger(__name__).info(said)


def units_differ(counts: Array, centres: Array, spreads: Array, steps: Callable[[], Array]) -> bool:
    """The rule for columns in different units. `steps()` gives each column's Σ r² / Σ |r|.

    An item that nearly all rate alike has a small spread, but those who differ do so by whole
    steps of the scale. That ratio measures their steps, so the columns must be unlike by it too.
    """
    told = counts >= np.clip(counts.max() / 2, 2, _ENOUGH)
    counts, centres, varies = counts[told], centres[told], spreads[told] > 0
    if not varies.any():
        return len(centres) > 1 and bool(np.ptp(centres) > _ROUNDING * np.abs(centres).max())
    reach = np.hypot(spreads[told], centres - np.average(centres, weights=counts))
    whole = reach.max() * np.sqrt(np.average((reach / reach.max()) ** 2, weights=counts))
    furthest = np.abs(centres - np.median(centres)).max()

    def unlike(sizes: Array) -> bool:
        narrow = (_MANY_NARROW * sizes < whole) & (varies | (counts >= _ENOUGH))
        least, typical, most = np.quantile(sizes[varies], [0, 0.5, 1])
        apart = max(most, furthest) > _ONE_APART * typical or typical > _ONE_APART * least
        return bool(apart or np.average(narrow, weights=counts) >= 0.1)

    return unlike(spreads[told]) and unlike(steps()[told])


def _items_differ(data: Ingested, options: FitOptions) -> bool:
    if data.engine.shape[ITEMS] > _MOST_ITEMS or ITEMS in data.engine.layout:
        return False
    moments = data.moments
    bounded = moments.high - moments.low < _SCALE_WIDTH * math.sqrt(moments.squares / moments.mass)
    if bounded and moments.count < _SPARSE * math.prod(data.shape):
        return False
    counts = data.counts[ITEMS]
    # Nothing is subtracted, so that a column of small values keeps its digits.
    unit = max(-data.moments.low, data.moments.high, 1e-300)
    with data.engine.view(Chain(_unweighted, Standardization(options.dtype, 0.0, unit))) as view:
        means, squares, _ = np.asarray(_sums(view, options.dtype)).T / np.maximum(counts, 1)
        spreads = np.sqrt(np.maximum(squares - means**2, 0))
        spreads[spreads <= _ROUNDING * np.abs(means)] = 0

        def steps() -> Array:
            _, squares, sizes = np.asarray(_sums(view, options.dtype, means)).T
            return squares / np.where(sizes > 0, sizes, 1)

        centred = options.center in ("items", "two-way")
        return units_differ(counts, means * (not centred), spreads, steps)


def _unweighted(block: Block) -> Block:
    return replace(block, weights=None)


def caution_after(
    data: Ingested, held_out: Cells, problem: Problem, count: float, error: float
) -> None:
    """Warn if a fit to `problem`, the rest of `held_out`, clearly loses to the column means.

    `count` is the held-out entries' total weight, and `error` the least error on them.
    Being level with the means is no fault: they may be all that there is to know.
    """
    moments, options = data.moments, problem.options
    if moments.low == moments.high:
        return
    spread = math.sqrt(moments.squares / moments.mass)
    plain = Standardization(options.dtype, moments.mean, spread)
    counts = rowwise(np.maximum, problem.counts[ITEMS], 1e-300)
    with data.engine.view(Chain(held_out.rest, plain)) as view:
        means = _sums(view, options.dtype)[:, 0] / counts
    with data.engine.view(Chain(held_out, plain)) as view:
        _, squares, sizes = summed(np.sum, _sums(view, options.dtype, means), 0).value / count
    baseline = spread * (sizes if options.robust else math.sqrt(squares))
    chance = (moments.count * (held_out.high - held_out.low)) ** -0.5
    if error > max(baseline * (1 + _MARGIN + chance), 1e-3 * spread):
        warn(
            f"The fit does worse than each column's (item's) mean: on held-out entries "
            f"its {'MAE' if options.robust else 'RMSE'} is {error:.4g} against {baseline:.4g}. "
            + (
                "Use SoftImputer(standardize=True) (impute --standardize), or the means."
                if options.robust
                else 'Fit with center="items" (--center items), which starts from those means.'
            )
        )


def _sums(view: Engine, dtype: str, centres: SideArray | None = None) -> SideArray:
    """The items' Σ r, Σ r² and Σ |r| about their centres, as three columns."""
    factors = Factors.zeros(view, dtype)
    if centres is not None:
        factors = factors.updated(ITEMS, factors.b, centres.astype(dtype))
    return row_sums(view, factors, ITEMS)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """At the user's own line, which lies at another depth for each way of fitting."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("sparkfastals.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
