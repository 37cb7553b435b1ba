"""Factors for new users or items: one exact half-step, with the other side held fixed."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import scipy.sparse

from sparkfastals.core import ids
from sparkfastals.core.held import Total
from sparkfastals.core.threads import serial_blas
from sparkfastals.engines.base import USERS, Block, Engine
from sparkfastals.engines.summary import Ingested
from sparkfastals.engines.views import Confidences, Standardization
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.linalg import tall
from sparkfastals.model.convert import damping_of
from sparkfastals.model.data import M, ModelData, Side, with_side
from sparkfastals.model.parts import NAMES, aligned
from sparkfastals.options import check_weighable
from sparkfastals.scoring import newcomers
from sparkfastals.scoring.newcomers import Features
from sparkfastals.solvers.als import Als
from sparkfastals.solvers.implicit import events_descent
from sparkfastals.solvers.shared import robust
from sparkfastals.solvers.shared.biscale import moments_task
from sparkfastals.solvers.shared.descent import Descent, Rows, descend
from sparkfastals.solvers.shared.prepare import liked_counts, row_counts
from sparkfastals.solvers.shared.problem import (
    BIAS_DAMPING,
    Factors,
    Problem,
    mean_count,
    relative_counts,
)

_LEAST_RIDGE = 1e-9  # of a row's curvature; picks the shortest factors where several fit equally
_FLAT = 0.05  # of the median scale: a row with less spread has no scale of its own
_LEAST_SHARE = 1e-6  # of λ, on a direction that MC+ leaves unshrunk


def fold_in(
    model: ModelData, data: Ingested, side: int, features: Features | None = None
) -> ModelData:
    """The model with the rows of `data` added to one side, in place of any with the same ids."""
    own, other = NAMES[side], NAMES[1 - side]
    new = fold_rows(model, data, side, features)
    if not (used := int(new.count.sum())):
        raise InputError(
            f"The model knows none of the {other} in this data, so it says nothing of these {own}. "
            f"Check the columns. To add new {other}, pass side={other!r}."
        )
    if unused := data.moments.count - used:
        warnings.warn(
            f"Left out {unused:,} ratings of {other} that the model does not know. Fold those in "
            f"with side={other!r}.",
            DataWarning,
            stacklevel=3,
        )
    # λ's weights stay those of the fit, however many rows are added.
    notes = model.training.notes | {f"mean count of {own}": _mean_count(model, side)}
    changes = {own: _merged(getattr(model, own), new.take(np.flatnonzero(new.count)))}
    return replace(model, training=replace(model.training, notes=notes), **changes)  # type: ignore[arg-type]


def with_unrated(model: M, name: str, features: Features) -> M:
    """A Bayesian model that also has the ids of `features` for which it has no ratings."""
    side = getattr(model, name)
    rows = ids.lookup(side.ids, features.ids)
    new = features.ids.take(np.flatnonzero((rows < 0) | (side.count[rows] == 0)))
    return with_side(model, name, _merged(side, newcomers.unrated(model, name, new, features)))


def fold_rows(
    model: ModelData, data: Ingested, side: int, features: Features | None = None
) -> Side:
    """Each row of one side of `data`, solved on its entries with ids that the model knows."""
    fixed = aligned(getattr(model, NAMES[1 - side]), data.ids[1 - side])
    complete = model.training.notes.get("complete")
    known = fixed.count > 0 if fixed.extra is None else fixed.extra["noise"] > 0
    if data.moments.weighted:
        check_weighable(model.options)
    with data.engine.view(_Among(side, known)) as view, serial_blas():
        if model.options.method == "bayes":
            prior = newcomers.unrated(model, NAMES[side], data.ids[side], features)
            return newcomers.rated(model, NAMES[side], prior, view, side, fixed)
        counts = masses = view.run(side, _entries)[0]
        if data.moments.weighted:
            masses = view.run(side, row_counts)[0]
        solve = _project if complete else _prefer if model.options.implicit else _regress
        bias, scale, factors = solve(model, view, side, masses, fixed)
    with np.errstate(over="ignore"):
        factors = np.ascontiguousarray(factors, model.options.dtype)
    if not (np.isfinite(factors).all() and np.isfinite(bias).all()):
        raise InputError(
            f"These ratings, from {data.moments.low:g} to {data.moments.high:g}, are far larger "
            "than those that the model was fitted to. Give them in the same units."
        )
    return Side(data.ids[side], bias, scale, counts, factors)


def _entries(block: Block) -> tuple[np.ndarray]:
    return (np.diff(block.indptr),)


@dataclass(frozen=True)
class _Among:
    """Keeps the entries whose id on the fixed side is known."""

    side: int
    known: np.ndarray

    def __call__(self, block: Block) -> Block:
        if block.side != self.side or self.known.all():  # the other side's blocks are never read
            return block
        return block.only(self.known[block.indices])


def _pair(side: int, own: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (own, other) if side == USERS else (other, own)


def _mean_count(model: ModelData, side: int) -> float:
    own = NAMES[side]
    return model.training.notes.get(f"mean count of {own}") or mean_count(getattr(model, own).count)


def _regress(
    model: ModelData, data: Engine, side: int, counts: np.ndarray, fixed: Side
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bias, scale and factors that minimise the model's own objective over each row."""
    unit, learned = model.training.unit, model.training.damping is not None
    standard = Standardization("float64", model.mean, unit)
    center, scale = _offsets(model, data, side, counts, fixed)
    if not learned:
        centers, scales = _pair(side, center, fixed.bias), _pair(side, scale, fixed.scale)
        standard = replace(standard, centers=centers, scales=scales)

    stretch = _ridge_shares(model) ** -0.5 / math.sqrt(unit)
    other = fixed.factors * stretch
    zeros = np.zeros((len(counts), model.rank)), np.zeros(len(counts))
    start = Factors(
        *_pair(side, zeros[0], other), *_pair(side, zeros[1], fixed.bias * learned / unit)
    )
    ridges = relative_counts(counts, _mean_count(model, side), model.options.power)
    ridges *= 0.0 if model.options.method == "hard-impute" else model.lam
    if not model.options.robust:
        known = getattr(model, NAMES[1 - side]).factors
        curvature = np.einsum("ij,ij->", known, known, dtype=np.float64) / len(known) / unit
        ridges = np.maximum(ridges / unit, _LEAST_RIDGE * curvature * counts)

    options = replace(model.options, dtype="float64")
    sizes, weights = _pair(side, counts, fixed.count), _pair(side, ridges, fixed.scale)
    with Problem(
        data.view(standard), standard, sizes, weights, options, damping_of(model)
    ) as problem:
        if options.robust:
            solved = robust.fit_rows(problem, start, side, 1.0)
        elif options.nonnegative:
            descent = Descent(problem.damping_of(side), nonnegative=True, steps=_steps(model))
            solved = _descended(problem.data, start, side, ridges, descent)
        else:
            solved = Als(problem, 1.0).half_step(start, side)[0]
    factors, bias = solved.of(side)
    return center + bias * unit, scale, factors * stretch * unit


def _prefer(
    model: ModelData, data: Engine, side: int, counts: np.ndarray, fixed: Side
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For events, whose loss runs over all of the model's other side."""
    options, zeros = model.options, np.zeros(len(counts))
    known = getattr(model, NAMES[1 - side]).factors.astype(np.float64)
    factors = _pair(side, np.zeros((len(counts), model.rank)), fixed.factors.astype(np.float64))
    start = Factors(*factors, *_pair(side, zeros, fixed.bias))
    alpha = model.training.notes["alpha"]
    descent = events_descent(tall.cross(known, known), alpha, options.nonnegative, _steps(model))
    with data.view(Confidences("float64", log=options.confidence == "log")) as events:
        liked = events.run(side, liked_counts)[0]
        ridges = model.lam * relative_counts(liked, _mean_count(model, side), options.power)
        return zeros, zeros + 1, _descended(events, start, side, ridges, descent).of(side)[0]


def _steps(model: ModelData) -> int:
    """Enough for conjugate gradients to end, which a row does as soon as it is solved."""
    return (10 if model.options.nonnegative else 2) * model.rank + 20


def _descended(
    data: Engine, start: Factors, side: int, ridges: np.ndarray, descent: Descent
) -> Factors:
    curvature = Total(np.square(start.of(1 - side)[0]).mean(axis=0))
    return descend(data, start, side, Rows(ridges), descent, curvature)[0]


def _ridge_shares(model: ModelData) -> np.ndarray:
    """The slope of the penalty at each singular value, as a share of λ."""
    gamma = model.options.gamma
    if gamma is None or model.lam == 0:
        return np.ones(model.rank)
    return np.maximum(1 - model.d / (gamma * model.lam), _LEAST_SHARE)


def _offsets(
    model: ModelData, data: Engine, side: int, counts: np.ndarray, fixed: Side
) -> tuple[np.ndarray, np.ndarray]:
    """The rows' centres and scales, where the fit took them from moments."""
    own, options = getattr(model, NAMES[side]), model.options
    centre = model.training.damping is None and bool(own.bias.any())
    scaled = options.scale in (NAMES[side], "both")
    center, scale = np.zeros(len(counts)), np.full(len(counts), np.median(own.scale))
    if not (centre or scaled):
        return center, scale
    center, spread = data.run(
        side, moments_task, (), (fixed.bias + model.mean, 1 / fixed.scale, centre)
    )
    if scaled:
        scale = np.where((counts > 1) & (spread > _FLAT * scale), spread, scale)
    if options.center == "bias":
        noise = (scale * np.median(getattr(model, NAMES[1 - side]).scale)) ** 2
        prior = noise / np.maximum(own.bias.var(), noise / BIAS_DAMPING)
        center = center * counts / np.maximum(counts + prior, 1)
    return center, scale


def _project(
    model: ModelData, data: Engine, side: int, counts: np.ndarray, fixed: Side
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the SVD of a complete matrix, in which an absent entry is a zero."""
    known = getattr(model, NAMES[1 - side])
    given, whole = (np.c_[part.factors, np.ones(len(part.ids))] for part in (fixed, known))
    sums = data.run(side, _multiply, (), (given,))[0] - (model.mean + known.bias) @ whole
    centred = model.training.notes["means_removed"] in (("rows", "columns")[side], "both")
    bias = sums[:, -1] / len(known.ids) * centred
    sums -= np.outer(bias, whole.sum(axis=0))
    return bias, np.ones(len(counts)), sums[:, :-1] / (model.d + model.lam)


def _multiply(block: Block, right: np.ndarray) -> tuple[np.ndarray]:
    matrix = scipy.sparse.csr_matrix(
        (block.values, block.indices, block.indptr), (len(block.rows), len(right))
    )
    return (matrix @ right,)


def _merged(old: Side, new: Side) -> Side:
    """Both sets of rows by ascending id. A new row takes the place of an old one."""
    merged, places = ids.encode(pa.concat_arrays(_one_type(old.ids, new.ids)))

    def column(before: np.ndarray, added: np.ndarray) -> np.ndarray:
        after = np.empty((len(merged), *before.shape[1:]), before.dtype)
        after[places[: len(before)]], after[places[len(before) :]] = before, added
        return after

    return Side.of(merged, {k: column(v, new.columns[k]) for k, v in old.columns.items()})


def _one_type(old: pa.Array, new: pa.Array) -> list[pa.Array]:
    """The model's type if the new ids survive it, and else text."""
    try:
        if (cast := new.cast(old.type)).cast(new.type).equals(new):
            return [old, cast]
    except pa.ArrowInvalid:
        pass
    return [old.cast(pa.large_string()), new.cast(pa.large_string())]
