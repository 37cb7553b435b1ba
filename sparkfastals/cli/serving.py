"""What the commands that use a model have in common."""

import os
from typing import Any
from urllib.parse import unquote

import click

from sparkfastals.cli.options import emit
from sparkfastals.errors import InputError
from sparkfastals.options import COLLECTS

staging_option = click.option(
    "--staging", metavar="DIR", help="On Spark: a folder shared with the cluster."
)
collect_option = click.option(
    "--collect",
    type=click.Choice(COLLECTS),
    help="On Spark: whether the driver does work that is small, as it does with auto. "
    "[default: $SPARKFASTALS_COLLECT, or else auto]",
)
out_option = click.option(
    "--out", required=True, metavar="FILE", help="Where to write: .csv, .tsv, .jsonl or .parquet."
)


def write_result(result: Any, session: Any, out: str, replacing: bool = False) -> None:
    """Write Arrow tables or, with a session, a DataFrame."""
    from sparkfastals.engines.spark.progress import watched
    from sparkfastals.io.spark.writing import write_frame
    from sparkfastals.io.write import write_table

    if session is None:
        return write_table(result, out)
    with watched(session):
        write_frame(result, out, replacing)


def read_pairs(model: Any, source: str, reading: Any, session: Any, all_pairs: bool = False) -> Any:
    from sparkfastals.api.inputs import as_fitted
    from sparkfastals.io.read import read_entries

    reading = as_fitted(model, reading)
    entries = read_entries(source, reading, session, ratings=False, all_pairs=all_pairs)
    click.echo(f"Read {entries.description}", err=True)
    return entries


def as_in_model(side: Any, given: tuple[str, ...]) -> tuple[Any, list[str]]:
    """The ids, in the side's own type if it has them all; and those that it lacks."""
    from sparkfastals.core.ids import as_ids

    rows, found = side.lookup(as_ids(given))
    unknown = [one for one, known in zip(given, found, strict=True) if not known]
    return given if unknown else rows.ids.cast(side.layout.arrow_type), unknown


def protect_inputs(out: str, *inputs: str | None, model: str | None = None) -> None:
    """Refuse a result that would take the place of an input, or of one of the model's files."""
    from sparkfastals.core.credentials import redact
    from sparkfastals.model.storage import is_model_file

    target = _resolved(out)
    folder, _, name = target.rpartition("/")
    if model and folder == _resolved(model) and (is_model_file(name) or name == "current.json"):
        raise InputError(f"--out would replace {name} in {redact(model)}. Name another file.")
    for given in filter(None, [*inputs, model]):
        if f"{_resolved(given)}/".startswith(f"{target}/") and not target.startswith("/dev/"):
            raise InputError(f"--out would replace {redact(given)}, an input. Name another file.")


def _resolved(path: str) -> str:
    """One name for a place, however it is spelled. No store is asked."""
    from sparkfastals.core.credentials import without_credentials
    from sparkfastals.core.locations import locate

    if "://" not in path or path.startswith(("file:", "dbfs:")):
        return os.path.realpath(locate(path).path)
    return unquote(without_credentials(path).partition("://")[2].partition("?")[0]).rstrip("/")


def places_of_parts(out: str, extension: str, overwrite: bool) -> dict[str, str]:
    """Where the train file and the test file go in a folder."""
    from sparkfastals.core.locations import locate

    folder = locate(out)
    names = {part: f"{part}.{extension}" for part in ("train", "test")}
    if not overwrite and any((folder / name).is_file() for name in names.values()):
        raise InputError(f"{folder} has data already. Name another folder, or add --overwrite.")
    stem, mark, query = out.partition("?") if "://" in out else (out, "", "")
    return {part: f"{stem.rstrip('/')}/{name}{mark}{query}" for part, name in names.items()}


def announce(facts: dict[str, Any], as_json: bool) -> None:
    """Say what was written. Only --json uses stdout, where the result itself may be going."""
    if as_json:
        emit(facts, as_json)
    else:
        click.echo(f"Wrote {facts['out']}", err=True)
