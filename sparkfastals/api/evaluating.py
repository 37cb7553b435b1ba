"""`evaluate`: a model's errors and the quality of its lists, in process or on Spark."""

import warnings
from dataclasses import replace
from typing import Any

from sparkfastals.api.inputs import as_fitted, read_for, read_pairs
from sparkfastals.api.keywords import ReadKeywords, Unpack
from sparkfastals.api.model import open_model
from sparkfastals.core.entries import Data, Entries, SparkEntries
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import is_spark_frame, read_spark
from sparkfastals.model.data import ModelData, known_until
from sparkfastals.model.sides import whole
from sparkfastals.model.storage import Path
from sparkfastals.options import EngineOptions, split_keywords
from sparkfastals.scoring import errors, ranking
from sparkfastals.scoring.exclusions import check_exclusion
from sparkfastals.scoring.recommend import check_k
from sparkfastals.scoring.spark import nearby
from sparkfastals.scoring.spark.predictions import count_pairs
from sparkfastals.scoring.spark.ranking import on_spark
from sparkfastals.scoring.spark.shipping import Staging

DEFAULT_K = 10
BASELINES = {"popular": "most popular", "trending": "trending"}  # by the prefix of their metrics


class NothingLiked(InputError):
    """The test data has no pair that a list could find."""


def evaluate(
    model: ModelData | Path,
    test: Any,
    k: int | None = None,
    exclude: Any = None,
    **options: Unpack[ReadKeywords],
) -> dict[str, Any]:
    """Measure a model on held-out ratings or events. See docs/evaluating.md.

    Parameters
    ----------
    model : Model or path
    test : path, Spark or pandas DataFrame, Arrow table, ndarray or scipy.sparse
        If this or `exclude` is a Spark DataFrame, all runs on its session, unless the rows
        are few and `collect` lets the driver fetch them. `options` say how to read both.
    k : int, optional
        Also judge each user's k best items. 10 for an implicit model, or where `exclude` is given.
    exclude : optional
        Pairs to leave out of the lists, such as the training data.

    Returns
    -------
    dict
        rmse, mae and nmae (but not for an implicit model), count and unknown; for a Bayesian model
        interval_coverage, the share of ratings inside their 90% interval. With lists also k,
        users, ndcg, recall, precision, map, hit_rate and coverage, and those six for a list of the
        most popular items, as popular_ndcg and so on; for events with times also those for the
        trending items, as trending_ndcg. For ratings, liked_from is the least that a list is meant
        to find.
    """
    k = None if k is None else check_k(k)
    reading, engine = split_keywords(options, ReadOptions, EngineOptions)
    session = next((d.sparkSession for d in (test, exclude) if is_spark_frame(d)), None)
    model = open_model(model, parted=session is not None)
    seen: Data | None = None
    if exclude is not None and session is not None:
        seen = read_spark(exclude, as_fitted(model, reading), session, ratings=False)
    elif exclude is not None:
        seen = Entries(read_pairs(model, exclude, reading), "the pairs to exclude")
    return measure(model, read_for(model, test, reading, session), k, seen, engine)


def measure(
    model: ModelData, test: Data, k: int | None, exclude: Data | None, engine: EngineOptions
) -> dict[str, Any]:
    """`evaluate`, on data that has been read."""
    listing = not model.kind.predicts_ratings or k is not None or exclude is not None
    if isinstance(test, SparkEntries):
        here = nearby.fetched(
            model, engine.collect, test.frame, exclude and _rows(exclude), listing
        )
        if here:
            test = Entries(here[0], test.description)
            exclude = exclude and Entries(here[1], exclude.description)
    total = errors.total(model, test, engine.staging)  # which also refuses bad rows on Spark
    facts = errors.figures(model, total)
    mostly_new = total.unknown > total.count / 2
    if mostly_new:
        warnings.warn(
            f"{facts['unknown']:,} of the {facts['count']:,} pairs have a user or an item that the "
            "model does not know, so the figures say little of it. Check the columns, and the "
            "model.",
            DataWarning,
            stacklevel=3,
        )
    caution = why_test_is_early(model, total.early)
    if caution:
        warnings.warn(caution, DataWarning, stacklevel=3)
    if not model.kind.predicts_ratings:
        facts = {name: facts[name] for name in ("count", "unknown")}
    if not listing:
        return facts
    if isinstance(exclude, SparkEntries):
        exclude = replace(exclude, count=count_pairs(exclude))
        # Fetching the tested users takes jobs, and only new ones can explain odd pairs.
        tested = _rows(test).select("user").dropna() if mostly_new else None
        check_exclusion(model, exclude.frame.select("user", "item"), tested, count=exclude.count)
    elif exclude is not None:
        check_exclusion(model, exclude.table, _rows(test))
    facts |= judge_lists(model, test, k or DEFAULT_K, exclude, engine.staging)
    caution = why_lists_are_weak(model, facts)
    if caution:
        if exclude is None:
            caution += (
                " Items seen in training take up places, unless exclude (--exclude) has them."
            )
        warnings.warn(caution, DataWarning, stacklevel=3)
    return facts


def judge_lists(
    model: ModelData, test: Data, k: int, exclude: Data | None, staging: Staging = None
) -> dict[str, Any]:
    """k, users, the ranking metrics, and the same for each of `BASELINES`. Warns of nothing."""
    orders = {"": None, "popular_": "count"}
    if model.kind.reads_events and known_until(model) is not None:
        orders["trending_"] = model.kind.unknown_order
    judge = ranking.Judge(k, ranking.least_liked(model), list(orders.values()))
    if isinstance(exclude, SparkEntries):
        count_pairs(exclude)  # refuses a missing id, as reading does in process
    seen = exclude and _rows(exclude)
    if isinstance(test, Entries):
        totals = judge.in_process(whole(model), test.table, seen)
    else:
        totals = on_spark(judge, model, test.frame, seen, staging)
    users = int(totals[0, 0])
    if not users:
        raise NothingLiked(
            f"Lists are judged by {what_is_liked(model)}, and {test.description} has none"
            + (" that is not excluded" if exclude else "")
            + ". Give data that was held out from the fit; fit counts with implicit=True."
        )
    means = totals[:, 1:] / [*[users] * len(ranking.MEANS), model.items.rows]
    names = [prefix + name for prefix in orders for name in ranking.METRICS]
    liked = {} if model.kind.reads_events else {"liked_from": float(f"{judge.bar:.5g}")}
    metrics = dict(zip(names, means.ravel().tolist(), strict=True))
    return {"k": k, **liked, "users": users, **metrics}


def _rows(data: Data) -> Any:
    return data.table if isinstance(data, Entries) else data.frame


def what_is_liked(model: ModelData) -> str:
    if model.kind.reads_events:
        return "events with a positive value"
    return f"ratings of {ranking.least_liked(model):.4g} or more"


def why_test_is_early(model: ModelData, count: int) -> str | None:
    """What to tell the user, if a model with times is tested on so many rows of its own past."""
    if not count:
        return None
    return (
        f"{count:,} rows of the test data are from before {model.training.notes.known_until}, up "
        "to which the model knows, so the figures do not say how it does on what comes next. Test "
        "on later rows: `split` with time_col (--time-col) gives those."
    )


def why_lists_are_weak(model: ModelData, facts: dict[str, Any]) -> str | None:
    """What to tell the user, if the lists are no better than the most popular items."""
    if facts["ndcg"] > facts["popular_ndcg"] * (1 + 1e-9):  # sums of equal lists differ by rounding
        return None
    remedy = "A fit to ratings predicts ratings; for lists, fit with implicit=True (--implicit)."
    if not model.kind.predicts_ratings:
        remedy = 'Leave alpha and lam at "auto", or fit on more events.'
    return (
        f"The model's lists do no better than the most popular items: NDCG at {facts['k']} is "
        f"{facts['ndcg']:.3g} against {facts['popular_ndcg']:.3g}. {remedy}"
    )
