"""An MLflow flavour: the model's own folder, with a signature and no pickle. See docs/mlflow.md."""

import contextlib
import dataclasses
import importlib.metadata
import inspect
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals._version import __version__
from sparkfastals.api.model import Model, load
from sparkfastals.core import bundle, ids
from sparkfastals.core.locations import redact
from sparkfastals.errors import InputError, require
from sparkfastals.model import storage
from sparkfastals.model.data import ModelData, summary
from sparkfastals.options import check_integer

mlflow = require("mlflow", "mlflow")

import pandas as pd  # noqa: E402
from mlflow.types import ColSpec, DataType, ParamSchema, ParamSpec, Schema  # noqa: E402
from mlflow.types.schema import Array  # noqa: E402

__all__ = ["load_model", "log_model", "save_model"]

_FLAVOR = "sparkfastals"
_FORMAT_VERSION = 1
_DATA = "data/model"  # where MLflow copies a folder named "model"
_PINNED = ("mlflow", "numba", "numpy", "pandas", "pyarrow", "scipy")
_LONGEST_TEXT = 500  # of a param or a tag, on the strictest servers


def save_model(
    model: Any,
    path: str | os.PathLike[str],
    *,
    k: int | None = None,
    exclude: bool = False,
    **keywords: Any,
) -> None:
    """Write an MLflow model to a new local folder.

    Parameters
    ----------
    model : Model or SoftImputeALSModel
    k : int, optional
        Makes the pyfunc recommend so many items to each `user`. Without it, the pyfunc predicts
        each pair of `user` and `item`.
    exclude : bool, default False
        With `k`, the pyfunc also takes a column `exclude`: the items to leave out of each list.
    **keywords
        For `mlflow.pyfunc.save_model`, such as `metadata` and `extra_pip_requirements`.
    """
    data, k = _checked(model, k, exclude)
    if os.path.exists(path) and (not os.path.isdir(path) or os.listdir(path)):
        raise InputError(f"{os.fspath(path)} exists and is not an empty folder. Choose a new one.")
    if "://" in os.fspath(path):
        raise InputError(f"{redact(os.fspath(path))} is not a local path. Use log_model.")
    described = keywords.pop("mlflow_model", None) or mlflow.models.Model()
    described.add_flavor(
        _FLAVOR, format_version=_FORMAT_VERSION, written_by=__version__, data=_DATA, k=k
    )
    if not keywords.get("conda_env") and not keywords.get("pip_requirements"):
        extra = keywords.pop("extra_pip_requirements", None) or []
        keywords["pip_requirements"] = _requirements(extra)
    signature, example = _interface(data, k, exclude)
    with tempfile.TemporaryDirectory() as scratch:
        folder, wheel = Path(scratch, "model"), Path(scratch, bundle.WHEEL_NAME)
        storage.save(data, folder)
        wheel.write_bytes(bundle.build_wheel())
        keywords["code_paths"] = [str(wheel), *(keywords.get("code_paths") or [])]
        mlflow.pyfunc.save_model(
            os.fspath(path),
            loader_module=__name__,
            data_path=str(folder),
            mlflow_model=described,
            **{"signature": signature, "input_example": example} | keywords,
        )


def log_model(model: Any, name: str = "model", *, k: int | None = None, **keywords: Any) -> Any:
    """Log a model, its options and its training figures to the active run, or to a new one.

    Takes what `save_model` does, and `registered_model_name`. Returns MLflow's `ModelInfo`, whose
    `model_uri` loads it.
    """
    data, k = _checked(model, k, keywords.get("exclude", False))
    options = dataclasses.asdict(data.options) | {"weighting": data.options.power}
    params = {key: _text(value) for key, value in _leaves({name: options})}
    active = mlflow.active_run()
    with contextlib.nullcontext(active) if active else mlflow.start_run() as run:
        client, run_id = mlflow.MlflowClient(), run.info.run_id
        logged = client.get_run(run_id).data.params
        if any(logged.get(key, value) != value for key, value in params.items()):
            raise InputError(
                f"This run has a model named {name!r} with other options, and MLflow cannot "
                "change them. Choose another name, or start another run."
            )
        mlflow.log_params(params)
        mlflow.log_metrics(_numbers({name: summary(data)}))
        now = round(time.time() * 1000)
        steps = enumerate(data.training.history, 1)
        curve = [mlflow.entities.Metric(f"{name}.history", y, now, x) for x, y in steps]
        client.log_batch(run_id, metrics=curve)
        log = mlflow.models.Model.log
        if "name" in inspect.signature(log).parameters:  # from MLflow 3
            keywords |= {"artifact_path": None, "name": name}
        else:
            keywords["artifact_path"] = name
        return log(flavor=sys.modules[__name__], model=data, k=k, **keywords)


def load_model(uri: str | os.PathLike[str]) -> Model:
    """The `Model` at an MLflow URI, such as `models:/name/1`. Nothing in it is run as code."""
    uri = os.fspath(uri)
    with tempfile.TemporaryDirectory() as scratch:
        local = uri if os.path.isdir(uri) else None
        folder = Path(local or mlflow.artifacts.download_artifacts(uri, dst_path=scratch))
        _flavor(folder, redact(uri))
        return load(folder / _DATA)


def _log_run(
    experiment: str, record: Mapping[str, Any], options: Mapping[str, Any], model: ModelData | None
) -> str:
    """Log a retraining run: the record's numbers as metrics, and the rest as tags. Gives its id."""
    client = mlflow.MlflowClient()
    if (found := client.get_experiment_by_name(experiment)) is None:
        try:
            client.create_experiment(experiment)
        except mlflow.MlflowException as error:  # an overlapping run may have made it
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        found = client.get_experiment_by_name(experiment)
    metrics = _numbers(record)
    tags = {key: _text(value) for key, value in _leaves(record) if key not in metrics}
    where = {"experiment_id": found.experiment_id, "nested": mlflow.active_run() is not None}
    with (
        contextlib.redirect_stdout(sys.stderr),  # MLflow prints links, and stdout may be JSON
        mlflow.start_run(run_name=record.get("run_id"), tags=tags, **where) as run,
    ):
        mlflow.log_params({key: _text(value) for key, value in _leaves(options)})
        mlflow.log_metrics(metrics)
        mlflow.log_dict(dict(record), "record.json")
        if model is not None:
            lists = model.options.implicit
            log_model(model, k=10 if lists else None, exclude=lists)
    if record.get("status") == "failed":
        client.set_terminated(run.info.run_id, "FAILED")
    return run.info.run_id


def _load_pyfunc(path: str) -> "_Pyfunc":
    """What `mlflow.pyfunc.load_model` calls, with the folder `_DATA`."""
    root = Path(path).parents[1]
    return _Pyfunc(k=_flavor(root, str(root))["k"], model=load(path))


@dataclasses.dataclass(frozen=True)
class _Pyfunc:
    """One row out for each row in, as `spark_udf` needs."""

    model: Model
    k: int | None

    def get_raw_model(self) -> Model:
        return self.model

    def predict(self, frame: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        if self.k is None:
            columns = {"prediction": self.model.predict(frame["user"], frame["item"])}
        else:
            columns = self._lists(frame, (params or {}).get("k", self.k))
        return pd.DataFrame(columns, index=frame.index)

    def _lists(self, frame: pd.DataFrame, k: int) -> dict[str, Any]:
        k, users = _check_k(k), ids.as_ids(frame["user"], "user id")
        unwanted = [row if np.ndim(row) else () for row in frame.get("exclude", [()] * len(frame))]
        # Rows of one user may exclude different items. Its j-th distinct request waits for turn j.
        asked: dict[Any, dict[tuple[Any, ...], int]] = {}
        turns: dict[int, dict[Any, tuple[Any, ...]]] = {}
        keys = []
        for user, row in zip(users.to_pylist(), map(tuple, unwanted), strict=True):
            earlier = asked.setdefault(user, {})
            turn = earlier.setdefault(row, len(earlier))
            turns.setdefault(turn, {})[user] = row
            keys.append((turn, user))
        best = {turn: self._best(requests, k) for turn, requests in turns.items()}
        lists = [best[turn].get(user, ([], [])) for turn, user in keys]
        return {"items": [row[0] for row in lists], "scores": [row[1] for row in lists]}

    def _best(self, requests: dict[Any, tuple[Any, ...]], k: int) -> dict[Any, tuple[list, list]]:
        from sparkfastals.scoring.recommend import recommend  # loads numba, which pairs do without

        users = ids.as_ids(list(requests))
        items = ids.as_ids([item for row in requests.values() for item in row], "item id")
        owners = users.take(np.repeat(np.arange(len(users)), list(map(len, requests.values()))))
        known = pa.array(ids.lookup(self.model.items.ids, items) >= 0)
        seen = pa.table({"user": owners, "item": items}).filter(known)
        table = recommend(self.model, users, k, seen)
        columns = table["user"], _served(table["item"]), table["score"]
        best: dict[Any, tuple[list, list]] = {}
        for user, item, score in zip(*(column.to_pylist() for column in columns), strict=True):
            found, scores = best.setdefault(user, ([], []))
            found.append(item)
            scores.append(score)
        return best


def _checked(model: Any, k: int | None, exclude: bool) -> tuple[ModelData, int | None]:
    data = model if isinstance(model, ModelData) else getattr(model, "model", None)
    if not isinstance(data, ModelData):
        raise InputError(
            f"This is a {type(model).__name__}, not a sparkfastals model. Pass what sf.fit, "
            "sf.load or SoftImputeALS.fit returns. For a Pipeline, use mlflow.spark."
        )
    if exclude and k is None:
        raise InputError("exclude leaves items out of recommendations. Set k too, such as k=10.")
    return data, None if k is None else _check_k(k)


def _check_k(k: Any) -> int:
    return check_integer("k", k, 1, ids.MAX_IDS)


def _flavor(folder: Path, name: str) -> dict[str, Any]:
    if not (folder / "MLmodel").is_file():
        raise InputError(
            f"{name} is not an MLflow model: it has no MLmodel file. Open a folder that a fit "
            "wrote with sparkfastals.load."
        )
    flavors = mlflow.models.Model.load(str(folder)).flavors
    if _FLAVOR not in flavors:
        raise InputError(f"{name} has the flavours {', '.join(flavors)}. Load it with one of them.")
    if flavors[_FLAVOR]["format_version"] > _FORMAT_VERSION:
        raise InputError(f"{name} was saved by a newer sparkfastals. Upgrade sparkfastals.")
    return flavors[_FLAVOR]


def _requirements(extra: str | list[str]) -> list[str]:
    """The wheel that is saved with the model, the versions in use, and a list or file of more."""
    pins = []
    for name in _PINNED:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):  # mlflow-skinny
            pins.append(f"{name}=={importlib.metadata.version(name).partition('+')[0]}")
    more = [f"-r {extra}"] if isinstance(extra, str) else extra
    return [*pins, f"code/{bundle.WHEEL_NAME}", *more]


def _served(known: pa.Array) -> pa.Array:
    """MLflow has no unsigned type, and an integer's decimal text is the same id."""
    return known if known.type == pa.int64() else known.cast(pa.large_string())


def _interface(model: ModelData, k: int | None, exclude: bool) -> tuple[Any, pd.DataFrame]:
    """The signature, and an example of made-up ids: a real one may be personal data."""
    user, item = (
        "long" if side.ids.type == pa.int64() else "string" for side in (model.users, model.items)
    )
    made_up = {"long": 0, "string": "example"}
    example = pd.DataFrame({"user": [made_up[user]], "item": [made_up[item]]})
    if k is None:
        inputs = Schema([ColSpec(user, "user"), ColSpec(item, "item")])
        outputs = Schema([ColSpec("double", "prediction")])
        return mlflow.models.ModelSignature(inputs, outputs), example
    items = Array(DataType[item])
    # Only on request: spark_udf fills an omitted column with NaN, which the signature then refuses.
    unwanted = [ColSpec(items, "exclude", required=False)] if exclude else []
    inputs = Schema([ColSpec(user, "user"), *unwanted])
    outputs = Schema([ColSpec(items, "items"), ColSpec(Array(DataType.double), "scores")])
    params = ParamSchema([ParamSpec("k", "long", k)])
    return mlflow.models.ModelSignature(inputs, outputs, params), example[["user"]]


def _leaves(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def _numbers(tree: Mapping[str, Any]) -> dict[str, float]:
    return {
        key: float(value)
        for key, value in _leaves(tree)
        if isinstance(value, int | float) and not isinstance(value, bool)
    }


def _text(value: Any) -> str:
    return redact(str(value))[:_LONGEST_TEXT]
