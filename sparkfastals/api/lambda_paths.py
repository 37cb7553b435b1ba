"""`lambda_max` and `fit_path`."""

import itertools
import numbers
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkfastals.api.keywords import FitKeywords, Unpack
from sparkfastals.api.model import Model, as_model
from sparkfastals.api.observing import ingested
from sparkfastals.core.kinds import kind_of
from sparkfastals.core.threads import serial_blas
from sparkfastals.engines.summary import Ingested
from sparkfastals.errors import ConvergenceWarning, InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.options import (
    EngineOptions,
    FitOptions,
    check_integer,
    check_number,
    split_keywords,
)
from sparkfastals.solvers.shared.prepare import prepare
from sparkfastals.training.cautions import caution_before
from sparkfastals.training.convert import to_model
from sparkfastals.training.monitor import FitMonitor
from sparkfastals.training.path import default_grid, held_out_errors, walk

_HOLDOUT = 0.1


@dataclass(frozen=True, eq=False)
class LambdaPath:
    """Models at falling values of λ, each fitted to all entries.

    Attributes
    ----------
    models : list of Model
    lams, ranks : ndarray of shape (models,)
    errors : ndarray of shape (models,), or None if nothing was held out
        The RMSE on held-out entries, averaged over the folds. Under the absolute loss it is the
        MAE, with each error capped at ten typical deviations of a rating.
    standard_errors : ndarray of shape (models,), or None without folds
    best : Model
        The one with the least error.
    """

    models: list[Model]
    errors: np.ndarray | None
    standard_errors: np.ndarray | None

    @property
    def lams(self) -> np.ndarray:
        return np.array([model.lam for model in self.models])

    @property
    def ranks(self) -> np.ndarray:
        return np.array([model.rank for model in self.models])

    @property
    def best(self) -> Model:
        if self.errors is None:
            raise InputError("No entries were held out, so no λ is best. Set holdout or folds.")
        return self.models[int(np.argmin(self.errors))]


@dataclass(frozen=True)
class PathOptions:
    lams: Any = 10
    holdout: float | None = None
    folds: int | None = None

    def __post_init__(self) -> None:
        if self.holdout is not None and self.folds is not None:
            raise InputError("holdout and folds each say what to hold out. Give only one.")
        if self.holdout is not None:
            check_number("holdout", self.holdout, 0, 0.9)
        if self.folds is not None:
            check_integer("folds", self.folds, 2, 100)
        if isinstance(self.lams, numbers.Integral):
            check_integer("lams (--steps), the number of values of λ,", self.lams, 1, 1000)
            return
        if np.ndim(self.lams) != 1 or len(self.lams) == 0:
            raise InputError(f"lams is {self.lams!r}. Pass a list of values of λ, or how many.")
        lams = {check_number("Each λ in lams (--lambdas)", lam, 0) for lam in self.lams}
        object.__setattr__(self, "lams", sorted(lams, reverse=True))

    @property
    def shares(self) -> list[tuple[float, float]]:
        """The stretches of the entries' hash that are held out in turn."""
        if self.folds is not None:
            return list(itertools.pairwise(np.linspace(0, 1, self.folds + 1)))
        share = _HOLDOUT if self.holdout is None else self.holdout
        return [(0.0, share)] if share else []


def lambda_max(data: Any, **options: Unpack[FitKeywords]) -> float:
    """The least λ at which `fit`, given the same data and options, finds rank 0.

    With center="none" and weighting=0 it is the largest singular value of the matrix with zeros in
    its gaps. Under the absolute loss, ties among the ratings can make it an overestimate.
    """
    settings, reading, engine = _split({"dtype": "float64", **options})
    with (
        ingested(data, reading, engine, options=settings) as blocks,
        serial_blas(),
        prepare(blocks, settings) as problem,
    ):
        return default_grid(problem, 1)[0]


def fit_path(
    data: Any,
    lams: int | Sequence[float] = 10,
    *,
    holdout: float | None = None,
    folds: int | None = None,
    progress: bool | None = None,
    **options: Unpack[FitKeywords],
) -> LambdaPath:
    """Fit at each λ from the greatest down, with warm starts and an operating rank that grows.

    Parameters
    ----------
    data : anything that `fit` takes
    lams : int or sequence of float, default 10
        The values of λ, or how many to space from `lambda_max` down to a fiftieth of it.
    holdout : float, default 0.1
        The share of the entries on which each λ is judged; 0 for none.
    folds : int, optional
        Judge by k-fold cross-validation instead.
    progress, **options
        As for `fit`, without `lam`.

    Returns
    -------
    LambdaPath
    """
    path = PathOptions(lams, holdout, folds)
    settings, reading, engine = _split(options)
    with ingested(data, reading, engine, options=settings) as blocks, serial_blas():
        models, errors, spreads = zip(*trace(blocks, settings, path, progress), strict=True)
    return LambdaPath(
        list(models), *(None if x[0] is None else np.array(x) for x in (errors, spreads))
    )


def trace(
    data: Ingested, options: FitOptions, path: PathOptions, progress: bool | None
) -> Iterator[tuple[Model, float | None, float | None]]:
    """Each model in turn, with its held-out error and the standard error of that."""
    caution_before(data, options)
    data.engine.check_capacity(options.rank, options.dtype)
    stopped = 0
    with FitMonitor(progress) as monitor, prepare(data, options) as problem:
        lams = path.lams if isinstance(path.lams, list) else default_grid(problem, path.lams)
        errors = held_out_errors(data, options, lams, path.shares, monitor)
        began = time.perf_counter()
        for (solver, run), found in zip(walk(problem, lams, monitor, "fit"), errors.T, strict=True):
            model = as_model(to_model(data, solver, run, time.perf_counter() - began))
            model = replace(model, options=replace(options, lam=model.lam))
            spread = float(found.std(ddof=1) / len(found) ** 0.5) if len(found) > 1 else None
            yield model, float(found.mean()) if len(found) else None, spread
            began, stopped = time.perf_counter(), stopped + (not run.converged)
    if stopped and options.tolerance > 0:
        warnings.warn(
            f"{stopped} of the {len(lams)} fits stopped before they converged. "
            "Raise max_iter (--max-iter) or tol (--tol).",
            ConvergenceWarning,
            stacklevel=3,
        )


def refuse_lambda(options: FitOptions) -> None:
    reason = kind_of(options).why_no_path
    if reason:
        raise InputError(reason)
    if options.lam != "auto" or options.delta is not None:
        raise InputError(
            "lam (--lambda) and delta set a single λ, which has no place here. Leave them out; a "
            "path takes its values as lams (--lambdas)."
        )


def _split(keywords: FitKeywords) -> list[Any]:
    options = split_keywords(keywords, FitOptions, ReadOptions, EngineOptions)
    refuse_lambda(options[0])
    return options
