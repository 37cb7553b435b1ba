"""The Params of the Estimator and the Model, each with its `getX` and `setX`.

After a change, run scripts/write_keywords.py, which writes their types for editors. A param that
shares its name with an option, as `weightCol` does with `weight_col`, is passed on as that option.
"""

import dataclasses
import difflib
import re
from collections.abc import Callable
from typing import Any, TypeVar

from pyspark.ml.param import Param, Params
from pyspark.ml.param import TypeConverters as To

from sparkfastals.api.keywords import Unpack
from sparkfastals.core.credentials import redact
from sparkfastals.ml.keywords import EstimatorAccessors, ModelAccessors, ModelKeywords
from sparkfastals.options import CENTERS, METHODS, SCALES, check_choice

COLD_START_STRATEGIES = ("nan", "drop", "fallback")
_IGNORED = "accepted from programs written for Spark's ALS; it has no effect"
_FEATURES = "with implicitPrefs or method bayes, a path or a DataFrame of side information on the"
_BLOCKS = "the blocks on each side: the greater of the two that are set, and by size if neither is"

P = TypeVar("P", bound="ModelParams")
E = TypeVar("E", bound="EstimatorParams")


def _param(doc: str, converter: Callable[[Any], Any], default: Any = None) -> Param[Any]:
    """A Param for a class body. `_with_accessors` gives it its name."""
    param: Any = Param(Params._dummy(), "", doc, converter)
    param.default = default
    return param


def _with_accessors(cls: type[P]) -> type[P]:
    for name, param in list(vars(cls).items()):
        if isinstance(param, Param):
            param.name = name
            for prefix, accessor in zip(("get", "set"), _accessors(name), strict=True):
                accessor.__name__ = prefix + name[0].upper() + name[1:]
                accessor.__doc__ = f"{prefix.title()} `{name}`: {param.doc}."
                setattr(cls, accessor.__name__, accessor)
    return cls


def _accessors(name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def getter(self: Params) -> Any:
        return self.getOrDefault(name) if self.isDefined(name) else None

    def setter(self: Any, value: Any) -> Any:
        return self.setParams(**{name: value})

    return getter, setter


@_with_accessors
class ModelParams(ModelAccessors, Params):
    userCol = _param("the column of user ids: integers or strings", To.toString, "user")
    itemCol = _param("the column of item ids: integers or strings", To.toString, "item")
    predictionCol = _param("the column that transform adds", To.toString, "prediction")
    coldStartStrategy = _param(
        "what a row with an unseen id gets: nan, drop, or fallback (the mean and any known bias)",
        To.toString,
        "nan",
    )
    staging = _param(
        "a folder shared with the cluster, for what cannot be cached or sent", To.toString
    )
    collect = _param(
        "auto, never or always: whether to fetch the rows and work on the driver", To.toString
    )
    interval = _param(
        "for a Bayesian model, the level of the intervals that transform adds", To.toFloat
    )
    blockSize = _param(_IGNORED, To.toInt, 4096)

    def __init__(self) -> None:
        super().__init__()
        params: list[Any] = self.params
        self._setDefault(**{p.name: p.default for p in params if p.default is not None})

    def setParams(self: P, **params: Unpack[ModelKeywords]) -> P:
        """Set params by name. None returns a param to its default."""
        names = [param.name for param in self.params]
        for name, value in params.items():
            if name not in names:
                close = "".join(
                    f" Did you mean {n}?" for n in difflib.get_close_matches(name, names, 1)
                )
                raise TypeError(f"{type(self).__name__} has no param {name!r}.{close}")
            if value is None:
                self.clear(self.getParam(name))
            else:
                _check(name, value)
                self._set(**{name: value})
        return self

    def explainParam(self, param: str | Param[Any]) -> str:
        """A param's name, doc and values, without the credentials of a URI."""
        return redact(super().explainParam(param))

    def _values(self) -> dict[str, Any]:
        """Every param by name, checked, with None for those that have no value."""
        values = {param.name: value for param, value in self.extractParamMap().items()}
        for name, value in values.items():
            _check(name, value)
        values["coldStartStrategy"] = values["coldStartStrategy"].lower()
        return dict.fromkeys(param.name for param in self.params) | values


def option_name(param: str) -> str:
    return re.sub("[A-Z]", r"_\g<0>", param).lower()


def as_options(kind: type, params: dict[str, Any]) -> dict[str, Any]:
    """The values of the params that share their name with a field of this dataclass."""
    names = {field.name for field in dataclasses.fields(kind)}
    values = {option_name(name): value for name, value in params.items() if value is not None}
    return {name: value for name, value in values.items() if name in names}


def _check(name: str, value: Any) -> None:
    if name == "coldStartStrategy":
        check_choice(name, str(value).lower(), COLD_START_STRATEGIES)


@_with_accessors
class EstimatorParams(EstimatorAccessors, ModelParams):
    ratingCol = _param("the column of ratings; if empty, every row counts 1", To.toString, "rating")
    rank = _param("the number of factors; λ may leave the last ones zero", To.toInt, 10)
    maxIter = _param(
        "the most iterations; unless it is set, methods other than ALS keep their own limit",
        To.toInt,
        10,
    )
    regParam = _param("λ per rating, as in Spark's ALS; unset, λ is tuned", To.toFloat)
    seed = _param("the random seed", To.toInt, 0)

    method = _param(f"one of {', '.join(METHODS)}", To.toString, "softimpute-als")
    lam = _param("λ itself, as sparkfastals.fit takes it, in place of regParam", To.toFloat)
    center = _param(f"one of {', '.join(CENTERS)}; bias learns biases", To.toString, "none")
    scale = _param(f"one of {', '.join(SCALES)}", To.toString, "none")
    weighting = _param("p in λ·(count / mean count)^p; Spark's ALS has 1", To.toFloat)
    loss = _param("squared or absolute, for a method that has both", To.toString)
    clip = _param("the least and the greatest prediction", To.toListFloat)
    tol = _param("stop when the objective falls by less than this share", To.toFloat)
    duplicates = _param("for a repeated pair: mean, last, sum or error", To.toString, "mean")

    weightCol = _param("the column of each rating's weight in the loss", To.toString)
    timeCol = _param(
        "the column of times: lists follow trends, and for ratings it says which repeat is last",
        To.toString,
    )
    dayFirst = _param("whether a date such as 03/04/2024 has its day first", To.toBoolean)
    halfLife = _param("with timeCol, how fast trends fade, such as 3d; unset, tuned", To.toString)
    trend = _param("how much trending items count, 0 for not at all; unset, tuned", To.toFloat)
    userFeatures = _param(f"{_FEATURES} users", To.identity)
    itemFeatures = _param(f"{_FEATURES} items", To.identity)

    implicitPrefs = _param(
        "whether the rows are events, such as clicks or plays", To.toBoolean, False
    )
    nonnegative = _param("whether every factor stays at or above zero", To.toBoolean, False)
    alpha = _param("the weight of an event; tuned if neither it nor λ is set", To.toFloat, 1.0)
    confidence = _param(
        "linear, as in Spark's ALS, or log in an event's count", To.toString, "linear"
    )
    numUserBlocks = _param(_BLOCKS, To.toInt, 10)
    numItemBlocks = _param(_BLOCKS, To.toInt, 10)
    checkpointInterval = _param(_IGNORED, To.toInt, 10)
    intermediateStorageLevel = _param(_IGNORED, To.toString, "MEMORY_AND_DISK")
    finalStorageLevel = _param(_IGNORED, To.toString, "MEMORY_AND_DISK")

    def setNumBlocks(self: E, value: int) -> E:
        """Set `numUserBlocks` and `numItemBlocks`."""
        return self.setParams(numUserBlocks=value, numItemBlocks=value)
