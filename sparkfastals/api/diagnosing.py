"""`certify` and `largest_residuals`: a fitted model, checked against its data."""

from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.api.keywords import ReadKeywords, Unpack
from sparkfastals.api.model import open_model
from sparkfastals.api.observing import opened
from sparkfastals.core.kinds import CERTIFIABLE
from sparkfastals.engines.base import ITEMS, USERS
from sparkfastals.errors import InputError
from sparkfastals.model.data import ModelData
from sparkfastals.model.storage import Path
from sparkfastals.options import check_integer
from sparkfastals.solvers.shared import entrywise
from sparkfastals.solvers.shared.problem import Factors
from sparkfastals.training.certificate import Certificate, certificate
from sparkfastals.training.convert import problem_of, to_factors


def certify(model: ModelData | Path, data: Any, **options: Unpack[ReadKeywords]) -> Certificate:
    """Bound how far the model's objective is above the best that any rank could reach.

    Parameters
    ----------
    model : Model or path
        Fitted with the squared loss and the nuclear norm, which is a convex problem.
    data : anything that `fit` takes
        The training data. `options` say how to read it.

    Returns
    -------
    Certificate
        With `gap`, `relative_gap`, `rank_limited` and more; `str` of it is a sentence.
    """
    model = open_model(model, parted=True)
    check_certifiable(model)
    tol = 1e-5 if model.options.dtype == "float32" else 1e-7
    with (
        opened(data, options, model.options.can_distribute, options=model.options) as blocks,
        problem_of(model, blocks) as problem,
    ):
        factors = to_factors(model, blocks.ids, problem)
        return certificate(problem, factors, model.lam / model.training.unit, tol)


def check_certifiable(model: ModelData) -> None:
    reason = why_not_certifiable(model)
    if reason:
        raise InputError(f"This model cannot be certified: {reason}")


def why_not_certifiable(model: ModelData) -> str | None:
    if model.kind.why_no_certificate:
        return model.kind.why_no_certificate
    if model.options.nonnegative:
        return "the bound holds for free factors, and this model has non-negative factors."
    if model.options.robust:
        return f"the bound holds for the squared loss, not the absolute loss. {CERTIFIABLE}."
    if model.options.concave:
        return f"its penalty is not convex. {CERTIFIABLE}, without gamma."
    return None


def for_biases_alone(model: ModelData) -> dict[str, Any]:
    """The options of a baseline for this model, whose λ leaves no factor."""
    lam, dtype = 1e12 * model.training.unit, np.dtype(model.options.dtype)
    return {"rank": 1, "lam": lam, "dtype": dtype, "progress": False}


def largest_residuals(
    model: ModelData | Path, data: Any, k: int = 20, **options: Unpack[ReadKeywords]
) -> pa.Table:
    """The k entries furthest from their predictions: after a robust fit, the likely corruptions.

    Parameters
    ----------
    model : Model or path
    data : anything that `fit` takes
        `options` say how to read it. From Spark, only k entries of each block are collected.

    Returns
    -------
    pyarrow.Table
        Of user, item, rating, prediction and residual, by falling size of the residual.
    """
    model = open_model(model)
    if not model.kind.predicts_ratings:
        raise InputError("A model of events predicts no ratings. Judge its lists with `evaluate`.")
    k = check_integer("k, the number of residuals,", k, 1, 10**7)
    with opened(data, options, options=model.options) as blocks:
        users, items = (
            model.users.aligned(blocks.ids[USERS]),
            model.items.aligned(blocks.ids[ITEMS]),
        )
        a, b = (side.factors * side.scale[:, None] for side in (users, items))
        factors = Factors(a, b, users.bias + model.mean, items.bias)
        rows, columns, ratings, predictions = entrywise.largest(
            blocks.engine, factors, k, model.options.clip
        )
    return pa.table(
        {
            "user": blocks.ids[USERS].take(rows),
            "item": blocks.ids[ITEMS].take(columns.astype(np.int64)),
            "rating": ratings,
            "prediction": predictions,
            "residual": ratings - predictions,
        }
    )
