"""Logs models, and retraining runs, with their params and metrics."""

import contextlib
import dataclasses
import inspect
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

import mlflow

from sparkfastals.core.locations import redact
from sparkfastals.errors import InputError
from sparkfastals.mlflow import flavor
from sparkfastals.model.data import ModelData, blend_in, summary

_LONGEST_TEXT = 500  # of a param or a tag, on the strictest servers


def log_model(
    model: Any, name: str = "model", *, k: int | None = None, exclude: bool = False, **keywords: Any
) -> Any:
    """Log a model, its options and its training figures to the active run, or to a new one.

    Takes what `save_model` does, and `registered_model_name`. Returns MLflow's `ModelInfo`, whose
    `model_uri` loads it.
    """
    data, k = flavor.checked(model, k, exclude)
    options = dataclasses.asdict(data.options) | {"weighting": data.options.power}
    notes = data.training.notes
    options |= {"time_col": notes.time_col, "known_until": notes.known_until}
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
        blend = blend_in(data)
        facts = summary(data) | {"half_life_seconds": blend and blend.half_life}
        mlflow.log_metrics(_numbers({name: facts}))
        now = round(time.time() * 1000)
        steps = enumerate(data.training.history, 1)
        curve = [mlflow.entities.Metric(f"{name}.history", y, now, x) for x, y in steps]
        client.log_batch(run_id, metrics=curve)
        log = mlflow.models.Model.log
        if "name" in inspect.signature(log).parameters:  # from MLflow 3
            keywords |= {"artifact_path": None, "name": name}
        else:
            keywords["artifact_path"] = name
        return log(flavor=flavor, model=data, k=k, exclude=exclude, **keywords)


def _log_run(
    experiment: str, record: Mapping[str, Any], options: Mapping[str, Any], model: ModelData | None
) -> str:
    """Log a retraining run: the record's numbers as metrics, and the rest as tags. Gives its id."""
    client = mlflow.MlflowClient()
    found: Any = client.get_experiment_by_name(experiment)
    if found is None:
        try:
            client.create_experiment(experiment)
        except mlflow.MlflowException as error:  # an overlapping run may have made it
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        found = client.get_experiment_by_name(experiment)
    metrics = _numbers(record)
    tags = {key: _text(value) for key, value in _leaves(record) if key not in metrics}
    where: dict[str, Any] = {
        "experiment_id": found.experiment_id,
        "nested": mlflow.active_run() is not None,
    }
    with (
        contextlib.redirect_stdout(sys.stderr),  # MLflow prints links, and stdout may be JSON
        mlflow.start_run(run_name=record.get("run_id"), tags=tags, **where) as run,
    ):
        mlflow.log_params({key: _text(value) for key, value in _leaves(options)})
        mlflow.log_metrics(metrics)
        mlflow.log_dict(dict(record), "record.json")
        if model is not None:
            lists = not model.kind.predicts_ratings
            log_model(model, k=10 if lists else None, exclude=lists)
    if record.get("status") == "failed":
        client.set_terminated(run.info.run_id, "FAILED")
    return run.info.run_id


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
