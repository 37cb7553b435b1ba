"""`sparkfastals predict`."""

from collections.abc import Iterator
from typing import Any

import click

from sparkfastals.cli import serving
from sparkfastals.cli.jobfile import config_option
from sparkfastals.cli.options import json_option, reading_options
from sparkfastals.cli.session import Where, spark_options


@click.command()
@click.argument("path", metavar="MODEL")
@click.argument("source", metavar="PAIRS")
@serving.out_option
@click.option(
    "--interval",
    type=float,
    metavar="LEVEL",
    help="A Bayesian model: add low and high, such as for 0.9.",
)
@reading_options
@spark_options
@serving.staging_option
@config_option
@json_option
def predict(
    path: str,
    source: str,
    out: str,
    interval: float | None,
    reading: Any,
    where: Where,
    staging: str | None,
    as_json: bool,
) -> None:
    """Write user, item and prediction for each row of PAIRS, in its order."""
    from sparkfastals.core.locations import redact
    from sparkfastals.engines.spark.workers import explain_failures
    from sparkfastals.io.spark.writing import write_frame
    from sparkfastals.io.write import format_of
    from sparkfastals.model.sides import whole
    from sparkfastals.model.storage import load
    from sparkfastals.scoring.intervals import reach
    from sparkfastals.scoring.spark.predictions import count_pairs, predict_frame

    format_of(out)
    serving.protect_inputs(out, source, model=path)
    model = load(path, parted=True)
    if interval is not None:
        reach(model, interval)
    with where.session() as session, explain_failures():
        pairs = serving.read_pairs(model, source, reading, session, whole="pairs")
        if session is None:
            count = _write_in_process(whole(model), pairs, out, interval)
        else:
            count = count_pairs(pairs)
            write_frame(predict_frame(model, pairs, staging, interval), out)
    serving.announce({"count": count, "out": redact(out)}, as_json)


def _write_in_process(model: Any, pairs: Any, out: str, level: float | None) -> int:
    from sparkfastals.io.write import write_table
    from sparkfastals.scoring.predictions import predict_tables

    unknown = []

    def tables() -> Iterator[Any]:
        for table, count in predict_tables(model, pairs, level):
            unknown.append(count)
            yield table

    write_table(tables(), out)
    serving.warn_of_unknown(sum(unknown), len(pairs.table))
    return len(pairs.table)
