"""`SoftImputeALSModel`."""

import os
from typing import Any

from pyspark.ml import Model as SparkModel
from pyspark.sql import SparkSession, functions

from sparkfastals.api.keywords import Unpack
from sparkfastals.api.model import Model, open_model
from sparkfastals.errors import InputError
from sparkfastals.io.read import is_spark_frame
from sparkfastals.io.spark.frames import quoted
from sparkfastals.ml import factors
from sparkfastals.ml.keywords import ModelKeywords
from sparkfastals.ml.params import ModelParams
from sparkfastals.ml.persistence import Persistent
from sparkfastals.ml.summary import TrainingSummary
from sparkfastals.model import storage
from sparkfastals.model.data import ModelData
from sparkfastals.model.sides import whole
from sparkfastals.scoring.recommend import check_k, warn_of_thin_lists
from sparkfastals.scoring.spark.predictions import with_predictions
from sparkfastals.scoring.spark.recommend import recommend_frame


class SoftImputeALSModel(SparkModel, ModelParams, Persistent):
    """A fitted model, with the methods and schemas of `pyspark.ml.recommendation.ALSModel`.

    Parameters
    ----------
    model : sparkfastals.Model or path, optional
        Any model, or the folder of one, whose parts then stay there. Without it, the instance
        serves only to call `load`.
    **params
        `userCol`, `itemCol`, `predictionCol`, `coldStartStrategy`, `interval`, `staging` and
        `collect`.
    """

    def __init__(
        self,
        model: ModelData | str | os.PathLike[str] | None = None,
        **params: Unpack[ModelKeywords],
    ) -> None:
        if isinstance(model, str | os.PathLike):
            model = storage.load(model, parted=True)
        if not isinstance(model, ModelData | None):
            raise InputError(
                f"SoftImputeALSModel takes a sparkfastals model or its path, not a "
                f"{type(model).__name__}. To open what its save() wrote, call its load()."
            )
        super().__init__()
        self._data = model
        self._whole: Model | None = None
        self.setParams(**params)

    @property
    def _model(self) -> ModelData:
        if self._data is None:
            raise InputError("This SoftImputeALSModel is empty. Use the one that load() returns.")
        return self._data

    @property
    def model(self) -> Model:
        """The model in this process, gathered if need be: for `predict`, `fold_in` and the rest."""
        if self._whole is None:
            self._whole = open_model(whole(self._model))
        return self._whole

    @property
    def rank(self) -> int:
        """The length of `features`: the estimator's rank, two more if centred, one for trends."""
        return factors.width(self._model)

    @property
    def userFactors(self) -> Any:
        """A DataFrame of `id` and `features`. Features times an item's give the prediction."""
        return self._factors("users")

    @property
    def itemFactors(self) -> Any:
        """A DataFrame of `id` and `features`."""
        return self._factors("items")

    @property
    def hasSummary(self) -> bool:
        return True

    @property
    def summary(self) -> TrainingSummary:
        """How the fit went. It is saved with the model."""
        return TrainingSummary.of(self._model)

    def recommendForAllUsers(
        self, numItems: int, *, exclude: Any = None, minCount: int | None = None
    ) -> Any:
        """The best items of each user, leaving out the pairs in the DataFrame `exclude`, and the
        items with fewer than `minCount` ratings."""
        return self._recommend("users", numItems, exclude, None, minCount)

    def recommendForAllItems(self, numUsers: int, *, exclude: Any = None) -> Any:
        """The best users of each item, leaving out the pairs in the DataFrame `exclude`."""
        return self._recommend("items", numUsers, exclude)

    def recommendForUserSubset(
        self, dataset: Any, numItems: int, *, exclude: Any = None, minCount: int | None = None
    ) -> Any:
        """As `recommendForAllUsers`, for the distinct users in `dataset`."""
        return self._recommend("users", numItems, exclude, _frame(dataset, "dataset"), minCount)

    def recommendForItemSubset(self, dataset: Any, numUsers: int, *, exclude: Any = None) -> Any:
        """As `recommendForAllItems`, for the distinct items in `dataset`."""
        return self._recommend("items", numUsers, exclude, _frame(dataset, "dataset"))

    def _transform(self, dataset: Any) -> Any:
        given, model = self._values(), self._model
        name, strategy = given["predictionCol"], given["coldStartStrategy"]
        ends = f"{name}_low", f"{name}_high"
        added = (name,) if given["interval"] is None else (name, *ends)
        present = set(map(str.lower, _frame(dataset, "dataset").columns))
        taken = [one for one in added if one.lower() in present]
        if taken:
            raise InputError(
                f"The DataFrame already has a column {taken[0]!r}. Drop it, or set predictionCol."
            )
        by_mean = strategy == "fallback" and not _orders_unknown(model)
        columns = given["userCol"], given["itemCol"], name
        unknown = "nan" if by_mean else strategy
        scored = with_predictions(
            model,
            dataset,
            *columns,
            unknown=unknown,
            staging=given["staging"],
            level=given["interval"],
            interval_cols=ends,
        )
        for one in added:
            value = functions.col(quoted(one))
            if by_mean:
                value = functions.nanvl(value, functions.lit(_mean_rating(model)))
            scored = scored.withColumn(one, value.cast("float"))
        return scored

    def _factors(self, side: str) -> Any:
        return factors.factor_frame(self._model, self._spark(), side, self._values()["staging"])

    def _recommend(
        self, side: str, k: int, exclude: Any, subset: Any = None, min_count: int | None = None
    ) -> Any:
        given, model = self._values(), self._model
        frames = [_frame(frame, "exclude") for frame in (subset, exclude) if frame is not None]
        fallback = given["coldStartStrategy"] == "fallback" and _orders_unknown(model)
        if side == "users" and min_count is None:
            warn_of_thin_lists(model, check_k(k), option="minCount={}")
        kinds: dict[str, str | None] = {
            name: factors.id_type(getattr(model, name)) for name in ("users", "items")
        }
        if fallback and subset is not None:
            kinds[side] = None  # an unseen id may need a wider type
        return recommend_frame(
            model,
            frames[0].sparkSession if frames else self._spark(),
            k,
            side=side,
            subset=subset,
            exclude=exclude,
            fallback=fallback,
            nested=True,
            user_col=given["userCol"],
            item_col=given["itemCol"],
            user_type=kinds["users"],
            item_type=kinds["items"],
            staging=given["staging"],
            min_count=min_count or 0,
            collect=given["collect"],
        )

    def _spark(self) -> Any:
        return self._session or SparkSession.active()

    def __repr__(self) -> str:
        return f"SoftImputeALSModel: uid={self.uid}, rank={self._data and self.rank}"


def _orders_unknown(model: ModelData) -> bool:
    """Without biases, or an order of the kind's own, nothing ranks items for an unseen id."""
    return factors.has_offsets(model) or model.kind.reads_events


def _mean_rating(model: ModelData) -> float:
    noted = model.training.notes.mean_rating
    mean = model.mean if noted is None else noted
    low, high = model.options.clip or (mean, mean)
    return float(min(max(mean, low), high))


def _frame(value: Any, name: str) -> Any:
    if not is_spark_frame(value):
        raise InputError(f"{name} is a {type(value).__name__}. Pass a Spark DataFrame.")
    return value
