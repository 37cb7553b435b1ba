"""`SoftImputeALS`."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pyspark.ml import Estimator
from pyspark.sql import functions

from sparkfastals.api import fitting
from sparkfastals.api.features import check_tables
from sparkfastals.api.keywords import Unpack
from sparkfastals.api.observing import ingested
from sparkfastals.core.kinds import kind_of
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import is_spark_frame
from sparkfastals.ml.keywords import EstimatorKeywords
from sparkfastals.ml.params import EstimatorParams, as_options
from sparkfastals.ml.persistence import Persistent
from sparkfastals.ml.summary import lambda_per_reg_param
from sparkfastals.ml.transformer import SoftImputeALSModel
from sparkfastals.model.data import with_notes
from sparkfastals.options import METHODS, EngineOptions, FitOptions, check_choice, check_number
from sparkfastals.scoring.spark.keeping import lasting
from sparkfastals.solvers.shared.prepare import entry_counts

_ALS_METHODS = ("softimpute-als", "als")


class SoftImputeALS(Estimator[SoftImputeALSModel], EstimatorParams, Persistent):
    """Matrix completion with the params of `pyspark.ml.recommendation.ALS`.

    With `regParam` set and the other params left alone, it minimises the objective of Spark's ALS.
    Without `regParam`, λ is tuned on a validation split. `center="bias"` adds user and item biases,
    which is usually more accurate. `explainParams()` lists every param.

    Examples
    --------
    >>> als = SoftImputeALS(userCol="userId", itemCol="movieId", coldStartStrategy="drop")
    >>> als.fit(ratings).recommendForAllUsers(10, exclude=ratings)
    """

    def __init__(self, **params: Unpack[EstimatorKeywords]) -> None:
        super().__init__()
        self.setParams(**params)

    def _fit(self, dataset: Any) -> SoftImputeALSModel:
        if not is_spark_frame(dataset):
            raise InputError(
                f"SoftImputeALS fits a Spark DataFrame, not a {type(dataset).__name__}. "
                "sparkfastals.fit takes other data."
            )
        began, given = time.perf_counter(), self._values()
        options = _fit_options(given, self.isSet)
        kind = kind_of(options)
        if given["interval"] is not None and not kind.has_intervals:
            raise InputError(
                'Only method="bayes" has intervals. Set that, or leave interval unset.'
            )
        tables, column = (given["userFeatures"], given["itemFeatures"]), given["ratingCol"]
        check_tables(options, *tables)
        if not column and not kind.reads_events:
            column = f"one_{self.uid}"
            dataset = dataset.withColumn(column, functions.lit(1.0))
        reading = ReadOptions(**as_options(ReadOptions, given | {"ratingCol": column}))
        blocks = [given[name] for name in ("numUserBlocks", "numItemBlocks") if self.isSet(name)]
        engine = EngineOptions(max(blocks, default=None), given["staging"], given["collect"])
        how = options.can_distribute, kind.reads_events, options, tables
        with ingested(dataset, reading, engine, *how) as data:
            if given["regParam"] is not None:
                unit = lambda_per_reg_param(entry_counts(data, options))
                options = replace(options, lam=given["regParam"] * unit)
            # As in Spark, reaching `rank` or `maxIter` is no cause for a warning.
            with fitting.fitted(data, options, tables, reading, began) as model:
                model = lasting(model, given["staging"])
        fitted = SoftImputeALSModel(with_notes(model, mean_rating=data.moments.mean))
        fitted._session = dataset.sparkSession
        return self._copyValues(fitted._resetUid(self.uid))


def _fit_options(given: dict[str, Any], is_set: Callable[[str], bool]) -> FitOptions:
    """All but the λ that `regParam` stands for, which depends on the data."""
    method, weighting = given["method"], given["weighting"]
    check_choice("method", method, METHODS)
    if given["regParam"] is not None:
        check_number("regParam", given["regParam"], 0)
        if given["lam"] is not None:
            raise InputError("regParam and lam each set λ. Give only one.")
    uncentred = given["center"] == "none" and not given["implicitPrefs"]
    like_spark = given["regParam"] is not None or uncentred
    if weighting is None and like_spark and "weighting" in METHODS[method].takes:
        weighting = 1.0
    options = as_options(
        FitOptions, given | {"weighting": weighting, "seed": given["seed"] % 2**63}
    )
    if not (is_set("maxIter") or method in _ALS_METHODS):
        del options["max_iter"]
    if method == "bayes":
        if given["regParam"] is not None:
            raise InputError('method="bayes" has no λ. Leave regParam unset.')
        options["center"] = given["center"] if is_set("center") else "bias"
    if not given["implicitPrefs"]:
        del options["alpha"], options["confidence"]
    elif not is_set("alpha") and given["regParam"] is None and given["lam"] is None:
        options["alpha"] = "auto"
    return FitOptions(implicit=given["implicitPrefs"], **options)
