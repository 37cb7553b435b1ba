"""What the commands that use a model have in common."""

import os
import warnings
from typing import Any

import click

from sparkfastals.cli.jobfile import config_option
from sparkfastals.cli.options import emit, json_option, reading_options
from sparkfastals.cli.session import spark_options
from sparkfastals.errors import DataWarning, InputError

staging_option = click.option(
    "--staging", metavar="DIR", help="On Spark: a folder shared with the cluster."
)
out_option = click.option(
    "--out", required=True, metavar="FILE", help="Where to write: .csv, .tsv, .jsonl or .parquet."
)


def list_options(command: Any) -> Any:
    """Those that `recommend` and `similar` share."""
    shared = out_option, reading_options, spark_options, staging_option, config_option, json_option
    for option in reversed(shared):
        command = option(command)
    return command


def write_lists(frame: Any, session: Any, out: str) -> None:
    from sparkfastals.engines.spark.progress import watched
    from sparkfastals.io.spark.writing import write_frame

    with watched(session):
        write_frame(frame, out)


def read_pairs(model: Any, source: str, reading: Any, session: Any, whole: str = "") -> Any:
    """Entries in process, or SparkEntries if there is a session."""
    from sparkfastals.api.inputs import as_fitted
    from sparkfastals.io.read import read_local, read_spark

    reading = as_fitted(model, reading)
    if session is None:
        entries: Any = read_local(source, reading, ratings=False, whole=whole)
    else:
        entries = read_spark(source, reading, session, ratings=False, whole=whole)
    click.echo(f"Read {entries.description}", err=True)
    return entries


def as_in_model(side: Any, given: tuple[str, ...]) -> tuple[Any, list[str]]:
    """The ids, in the side's own type if it has them all; and those that it lacks."""
    from sparkfastals.core.ids import as_ids
    from sparkfastals.model.sides import picked

    rows, found = picked(side, as_ids(given))
    unknown = [one for one, known in zip(given, found, strict=True) if not known]
    return given if unknown else rows.ids.cast(side.layout.arrow_type), unknown


def protect_inputs(out: str, *inputs: str | None, model: str | None = None) -> None:
    """Refuse a result that would take the place of an input, or of one of the model's files."""
    from sparkfastals.core.locations import locate
    from sparkfastals.model.storage import is_model_file

    def resolved(path: Any) -> str:
        place = locate(path)
        return os.path.realpath(place.path) if place.is_local else place.path

    target = resolved(out)
    names = ["current.json", *filter(is_model_file, [target.rpartition("/")[2]]), "model.json"]
    kept: list[Any] = [*filter(None, inputs), *(locate(model) / name for name in names if model)]
    for given in kept:
        if f"{resolved(given)}/".startswith(f"{target}/") and not target.startswith("/dev/"):
            raise InputError(f"--out would replace {locate(given)}, an input. Name another file.")


def places_of_parts(out: str, extension: str, overwrite: bool) -> dict[str, str]:
    """Where the train file and the test file go in a folder."""
    from sparkfastals.core.locations import locate

    folder = locate(out)
    names = {part: f"{part}.{extension}" for part in ("train", "test")}
    if not overwrite and any((folder / name).is_file() for name in names.values()):
        raise InputError(f"{folder} has data already. Name another folder, or add --overwrite.")
    stem, mark, query = out.partition("?") if "://" in out else (out, "", "")
    return {part: f"{stem.rstrip('/')}/{name}{mark}{query}" for part, name in names.items()}


def warn_of_unknown(unknown: int, count: int) -> None:
    if unknown > count / 2:
        warnings.warn(
            f"{unknown:,} of the {count:,} pairs have a user or an item that the model does not "
            "know, and get only the mean and a known bias. Check the columns, and the model.",
            DataWarning,
            stacklevel=2,
        )


def announce(facts: dict[str, Any], as_json: bool) -> None:
    """Say what was written. Only --json uses stdout, where the result itself may be going."""
    if as_json:
        emit(facts, as_json)
    else:
        click.echo(f"Wrote {facts['out']}", err=True)
