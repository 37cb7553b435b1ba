"""`sparkfastals evaluate`."""

from typing import Any

import click

from sparkfastals.cli.jobfile import config_option
from sparkfastals.cli.options import emit, json_option
from sparkfastals.cli.reading import reading_options
from sparkfastals.cli.serving import read_input, staging_option, warn_of_unknown
from sparkfastals.cli.session import Where, spark_options


@click.command()
@click.argument("path", metavar="MODEL")
@click.argument("source", metavar="INPUT")
@reading_options
@spark_options
@staging_option
@config_option
@json_option
def evaluate(
    path: str, source: str, reading: Any, where: Where, staging: str | None, as_json: bool
) -> None:
    """Measure a model's errors on the ratings in INPUT."""
    from sparkfastals.model.storage import load
    from sparkfastals.scoring import errors

    model = load(path)
    with where.session() as session:
        facts = errors.evaluate(model, read_input(source, reading, session), staging)
    warn_of_unknown(facts["unknown"], facts["count"])
    emit(facts, as_json)
