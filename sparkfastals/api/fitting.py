"""`fit`: from any input to a model."""

import contextlib
import hashlib
import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sparkfastals.api import features
from sparkfastals.api.keywords import FitKeywords, Unpack
from sparkfastals.api.model import Model, as_model, open_model
from sparkfastals.api.observing import Observed, ingested
from sparkfastals.core.kinds import kind_of
from sparkfastals.core.threads import serial_blas
from sparkfastals.engines.summary import Ingested
from sparkfastals.errors import ConvergenceWarning
from sparkfastals.io.options import ReadOptions
from sparkfastals.model.data import ModelData
from sparkfastals.model.sides import whole
from sparkfastals.options import EngineOptions, FitOptions, split_keywords
from sparkfastals.training.checkpoint import Checkpoint
from sparkfastals.training.fit import train
from sparkfastals.training.monitor import FitMonitor


def fit(
    data: Any,
    *,
    warm_start: ModelData | str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    user_features: Any = None,
    item_features: Any = None,
    **options: Unpack[FitKeywords],
) -> Model:
    """Complete a matrix from its observed entries. Rows are users and columns are items.

    Parameters
    ----------
    data : path, Spark or pandas DataFrame, Arrow table, ndarray, scipy.sparse or Observed
        In an ndarray NaN is missing; in a sparse matrix every stored value is observed. A Spark
        DataFrame is fitted on its own session, or see `collect`. The rest run in process.
    method : str, default "softimpute-als"
        Or "als", "soft-impute", "hard-impute", "ssgd", "cd-l2", "cd-l1" or "bayes": see
        docs/methods.md.
    rank : int, default 64
        An upper limit. λ decides the rank below it.
    lam : float or "auto", default "auto"
        "auto" walks a warm-started path on a validation split, then refits on all entries.
    implicit : bool, default False
        The rows are events, such as clicks or plays, and the value column is optional.
    alpha : float or "auto", default "auto"
        For events: one counts 1 + alpha times as much as an empty cell. "auto" chooses it, with λ,
        by the NDCG of held-out events.
    confidence : {"log", "linear"}, default "log"
        For events: how a count above 1 adds to that.
    event_values : dict, optional
        The value of each word in `rating_col`, as in {"view": 1, "buy": 5, "return": -1}.
    time_col : str or int, optional
        The column of times. For events, lists then follow what is trending: see docs/events.md.
    half_life : str or timedelta, default "auto"
        With times: how fast a trend fades, such as "3d". "auto" chooses it on the latest events.
    trend : float or "auto", default "auto"
        How much trending items count beside a user's own tastes. 0 leaves the fit's lists as they
        are, in a thin log too.
    nonnegative : bool, default False
        Keep every factor at or above zero.
    center : {"bias", "two-way", "users", "items", "mean", "none"}, default "bias"
    scale : {"none", "users", "items", "both"}, default "none"
    weighting : float in [0, 1], optional
        A row's λ is λ · (count / mean count)^weighting. 0.5 for the two ALS methods, else 0.
    accelerate : bool, default True
        False takes the paper's update exactly.
    clip : (low, high), optional
        Limits predictions. None leaves an end open.
    dtype : {"float32", "float64"}, default "float32"
    max_iter, tol : optional
        Stop at `max_iter`, or when an iteration lowers the objective by a share less than `tol`.
    seed : int, default 0
    gamma : float above 1, optional
        soft-impute: the concave MC+ penalty in place of the nuclear norm.
    loss, probing, nu, delta : optional
        ssgd: "squared" or "absolute"; "columns", "rademacher" or "gaussian"; the scale-free step
        size; and the scale-free regularisation, which sets λ.
    user_features, item_features : path or table, optional
        For events and for bayes: ids with their text, tags, numbers or vectors. An id needs no
        entries to get predictions. See docs/features.md.
    warm_start : Model or path, optional
        Start from this model's factors, matched by id.
    checkpoint : path, optional
        Keep progress in this folder, and resume from it. Emptied when the fit ends.
    progress : bool, optional
        Show a progress bar. By default, on a terminal and in a notebook.
    collect : {"auto", "never", "always"}, optional
        Whether a Spark DataFrame's entries are fetched, and fitted on the driver. "auto" does that
        where they are few. The default is $SPARKFASTALS_COLLECT, or else "auto".
    user_col, item_col, rating_col, weight_col, duplicates, blocks, ...
        How to read the data and cut it up: see docs/input.md and docs/spark.md.

    Returns
    -------
    Model
    """
    given = warm_start, checkpoint, progress, user_features, item_features
    with _fitted(data, *given, **options) as model:
        model = whole(model)
    warn_of_limits(model)
    return model


def fit_distributed(data: Observed, **keywords: Any) -> Model:
    """As `fit`, but a large side stays on the executors, for as long as `data` is open."""
    with _fitted(data, **keywords) as model:
        warn_of_limits(model)
    return model


@contextlib.contextmanager
def _fitted(
    data: Any,
    warm_start: Any = None,
    checkpoint: Any = None,
    progress: bool | None = None,
    user_features: Any = None,
    item_features: Any = None,
    **keywords: Any,
) -> Iterator[Model]:
    began, tables = time.perf_counter(), (user_features, item_features)
    options, reading, engine = split_keywords(keywords, FitOptions, ReadOptions, EngineOptions)
    features.check_tables(options, *tables)
    start = open_warm_start(warm_start)
    how = data._reading if isinstance(data, Observed) else reading
    events = kind_of(options).reads_events
    with (
        ingested(data, reading, engine, options.can_distribute, events, options, tables) as blocks,
        fitted(blocks, options, tables, how, began, start, checkpoint, progress) as model,
    ):
        yield model


@contextlib.contextmanager
def fitted(
    data: Ingested,
    options: FitOptions,
    tables: tuple[Any, Any],
    how: ReadOptions,
    began: float,
    start: ModelData | None = None,
    checkpoint: Any = None,
    progress: bool | None = False,
) -> Iterator[Model]:
    """`tables` have the sides' features. The checkpoint is emptied only if the block succeeds."""
    with serial_blas():
        data.engine.check_capacity(options.rank, options.dtype)
        given = features.join_features(tables, data, options, how)
        if checkpoint is not None:
            marks = _signature(start) if start else None, features.signature(given, options)
            checkpoint = Checkpoint(checkpoint, data, options, *marks)
        dense = kind_of(options).fits_features
        rows = tuple(one.for_rows() if one and dense else None for one in given)
        with FitMonitor(progress, checkpoint) as monitor:
            model = features.into_model(train(data, options, start, monitor, rows), given)
            training = replace(model.training, seconds=time.perf_counter() - began)
            yield as_model(replace(model, training=training))


def _signature(model: ModelData) -> str:
    """Of the smaller side, which is quick to read."""
    side = min(model.items, model.users, key=lambda side: side.rows)
    digest = hashlib.sha256()
    for piece in side.pieces():
        digest.update(piece.factors.tobytes())
    return digest.hexdigest()


def open_warm_start(warm_start: Any) -> ModelData | None:
    return None if warm_start is None else open_model(warm_start, "warm_start", parted=True)


def warn_of_limits(model: Model) -> None:
    options, messages = model.options, []
    if not model.converged and options.tolerance > 0:
        messages.append(
            f"The fit stopped after {len(model.history)} iterations, before it converged. "
            "Raise max_iter (--max-iter) or tol (--tol)."
        )
    convex = model.kind.lambda_sets_rank and not options.nonnegative
    if convex and model.rank == options.rank < min(model.users.rows, model.items.rows):
        messages.append(
            f"The rank limit of {options.rank} binds: at λ = {model.lam:.4g} the solution may have "
            "a higher rank. The model is usable; a higher rank (--rank) may be more accurate."
        )
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
