"""The checks that a command would make on the cluster, made before one is started."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

from sparkfastals.cli.serving import protect_inputs
from sparkfastals.core.kinds import check_features, kind_of
from sparkfastals.core.locations import locate, redact
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.options import (
    EngineOptions,
    FitOptions,
    check_integer,
    check_timed,
    check_unshrinkable,
    check_weighable,
)

OUTPUTS = ("--out", "--store", "--checkpoint", "--staging")  # every other path must exist
_MODELS = ("MODEL", "--warm-start")
_WRITE_MODELS = ("fit", "path", "svd")

T = TypeVar("T")
Values = Mapping[str, Any]


def build(kind: type[T], values: Values) -> T:
    """The options of this kind among a command's parameters."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: values[name] for name in names if values.get(name) not in (None, ())})


def fit_options(command: str | None, values: Values) -> FitOptions:
    if command == "svd":
        given = {key: value for key, value in values.items() if value is not None}
        own = {"method": "soft-impute", "center": "none"}
        return build(FitOptions, {"rank": 10, "dtype": "float64"} | given | own)
    return build(FitOptions, values if "method" in values else {})


def check_options(command: str, values: Values) -> None:
    """Refuse what the command would refuse without a look at any file. Call it in its context."""
    reading = build(ReadOptions, values)
    build(EngineOptions, values)
    options = fit_options(command, values)
    if values.get("unshrink"):
        check_unshrinkable(options)
    check_features(options, values.get("user_features"), values.get("item_features"))
    if reading.weight_col is not None and "method" in values:
        from sparkfastals.api.observing import rule_for_repeats

        rule_for_repeats(reading, kind_of(options).reads_events)
        check_weighable(options)
    check_timed(options, reading.time_col is not None)
    if values.get("min_count") is not None:
        check_integer("min_count (--min-count)", values["min_count"], 0, 2**62)
    if command == "similar":
        from sparkfastals.cli.similar import side_of

        side_of(values["side"], values["item"], values["user"])
    if command == "retrain":
        _check_retrain(values, options)
    elif command == "split":
        from sparkfastals.api.splitting import check_size
        from sparkfastals.cli.split import size_of

        check_size(size_of(values["test"]), reading)
    elif command == "path":
        _check_path(values, options)
    elif values.get("top") is not None:
        from sparkfastals.scoring.recommend import check_k

        check_k(values["top"])
    if command in ("predict", "recommend", "similar"):
        from sparkfastals.io import write

        write.format_of(values["out"])


def _check_retrain(values: Values, options: FitOptions) -> None:
    from sparkfastals.cli.retrain import check_actions
    from sparkfastals.ops.retraining.policy import Policy

    policy = build(Policy, values)
    rollback = values["rollback"] or values["rollback_to"] is not None
    check_actions(
        force=values["force"], history=values["history"], check=values["check"], rollback=rollback
    )
    for name in ("run_id", "rollback_to"):
        if values[name] == "":
            raise InputError(f"--{name.replace('_', '-')} is empty. Name a run, or leave it out.")
    if values["history"] or values["check"] or rollback:
        return
    if not values["source"]:
        raise InputError("There is no input. Set `input` in the job file's [fit], or give --input.")
    policy.for_kind(kind_of(options))


def _check_path(values: Values, options: FitOptions) -> None:
    from sparkfastals.api import lambda_paths
    from sparkfastals.cli.path import _grid

    grid = _grid(values["steps"], values["lambdas"])
    plan = lambda_paths.PathOptions(grid, values["holdout"], values["folds"])
    lambda_paths.refuse_lambda(options)
    if values["out"] is not None and not plan.shares:
        raise InputError("--out needs held-out entries to choose a model. Raise --holdout.")


def check_buckets(command: str | None, paths: Mapping[str, str]) -> None:
    """Refuse a path on S3 that is surely wrong. The nodes may read what this machine may not."""
    places: dict[str, Any] = {}
    for flag, path in paths.items():
        if not path.startswith(("s3://", "s3a://", "s3n://")) or "{" in path:  # a glob of Spark's
            continue
        try:
            place = places[flag] = locate(path)
        except InputError as error:
            _unchecked(flag, error)
            continue
        try:
            _check_place(command, flag, place)
        except OSError as error:
            _unchecked(flag, error)
    if "--out" in places and command not in (*_WRITE_MODELS, "split"):
        inputs = (place for flag, place in places.items() if flag not in (*OUTPUTS, "MODEL"))
        protect_inputs(places["--out"], *inputs, model=places.get("MODEL"))


def _check_place(command: str | None, flag: str, place: Any) -> None:
    from sparkfastals.io import files
    from sparkfastals.model import pointer, storage

    def check_model(folder: Any) -> None:
        if not (folder / storage.MANIFEST).is_file():
            raise InputError(
                f"{folder} is not a model. Name a folder that a fit wrote, or a store."
            )

    if flag in _MODELS:
        pointer.follow(place, check_model)
    elif flag == "--store":
        pointer.read_pointer(place)
    elif flag == "--out" and command in _WRITE_MODELS:
        storage.refuse_other_data(place)
    elif flag not in OUTPUTS and not files.is_delta(place) and not files.expand(place)[1]:
        raise files.not_found(place)


def _unchecked(flag: str, error: Exception) -> None:
    cause = redact(str(error)).rstrip(".")
    warnings.warn(f"Cannot check {flag} from here, so the job will: {cause}.", stacklevel=1)
