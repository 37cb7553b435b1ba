"""Matrix completion by softImpute-ALS, in process and on Spark.

Only the names in `__all__`, `sparkfastals.ml`, `sparkfastals.mlflow` and `sparkfastals.sklearn` are
public. They load on first use, so importing this package loads neither numba nor pyspark.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sparkfastals import messages
from sparkfastals._version import __version__
from sparkfastals.errors import ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from sparkfastals.api.decomposing import soft_svd
    from sparkfastals.api.diagnosing import certify, largest_residuals
    from sparkfastals.api.evaluating import evaluate
    from sparkfastals.api.fitting import fit
    from sparkfastals.api.lambda_paths import fit_path, lambda_max
    from sparkfastals.api.model import Model, load
    from sparkfastals.api.observing import mult_by_xstar, mult_by_xstar_transpose, observed
    from sparkfastals.api.splitting import split
    from sparkfastals.api.standardizing import bi_scale
    from sparkfastals.api.unshrinking import unshrink

    multByXstar = mult_by_xstar
    multByXstarTranspose = mult_by_xstar_transpose

messages.show_by_default()

_HOMES = {
    "fit": "fitting.fit",
    "evaluate": "evaluating.evaluate",
    "split": "splitting.split",
    "certify": "diagnosing.certify",
    "largest_residuals": "diagnosing.largest_residuals",
    "unshrink": "unshrinking.unshrink",
    "soft_svd": "decomposing.soft_svd",
    "bi_scale": "standardizing.bi_scale",
    "fit_path": "lambda_paths.fit_path",
    "lambda_max": "lambda_paths.lambda_max",
    "load": "model.load",
    "Model": "model.Model",
    "observed": "observing.observed",
    "mult_by_xstar": "observing.mult_by_xstar",
    "mult_by_xstar_transpose": "observing.mult_by_xstar_transpose",
    "multByXstar": "observing.mult_by_xstar",
    "multByXstarTranspose": "observing.mult_by_xstar_transpose",
}

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "Model",
    "__version__",
    "bi_scale",
    "certify",
    "evaluate",
    "fit",
    "fit_path",
    "lambda_max",
    "largest_residuals",
    "load",
    "multByXstar",
    "multByXstarTranspose",
    "mult_by_xstar",
    "mult_by_xstar_transpose",
    "observed",
    "soft_svd",
    "split",
    "unshrink",
]


def _load(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, _, attribute = _HOMES[name].rpartition(".")
    return getattr(importlib.import_module(f"{__name__}.api.{module}"), attribute)


if not TYPE_CHECKING:  # a checker that saw it would accept any name
    __getattr__ = _load


def __dir__() -> list[str]:
    return list(__all__)
