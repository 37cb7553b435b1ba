"""`sparkfastals predict`."""

from typing import Any

import click

from sparkfastals.cli import serving
from sparkfastals.cli.job import CheckedJob, JobCommand, job_options
from sparkfastals.cli.session import Where
from sparkfastals.options import EngineOptions


@click.command(cls=JobCommand)
@click.argument("path", metavar="MODEL")
@click.argument("source", metavar="PAIRS")
@serving.out_option
@click.option(
    "--interval",
    type=float,
    metavar="LEVEL",
    help="A Bayesian model: add low and high, such as for 0.9.",
)
@job_options
@serving.staging_option
@serving.collect_option
def predict(
    path: str,
    source: str,
    out: str,
    interval: float | None,
    reading: Any,
    where: Where,
    staging: str | None,
    collect: str | None,
    as_json: bool,
) -> CheckedJob:
    """Write user, item and prediction for each row of PAIRS, in its order."""
    from sparkfastals.io.write import format_of

    format_of(out)
    engine = EngineOptions(staging=staging, collect=collect)

    def run() -> None:
        from sparkfastals.api import results
        from sparkfastals.core.credentials import redact
        from sparkfastals.model.storage import load
        from sparkfastals.scoring.intervals import reach

        model = load(path, parted=True)
        if interval is not None:
            reach(model, interval)
        with where.session() as session:
            pairs = serving.read_pairs(model, source, reading, session, all_pairs=True)
            count, result = results.predictions(model, pairs, interval, engine)
            serving.write_result(result, session, out)
        serving.announce({"count": count, "out": redact(out)}, as_json)

    return CheckedJob(run, reading, entries=[source], model=path, result=out, distributes=True)
