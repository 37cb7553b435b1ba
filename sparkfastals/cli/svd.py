"""`sparkfastals svd`."""

from typing import Any

import click

from sparkfastals.cli.job import CheckedJob, JobCommand, job_options
from sparkfastals.cli.options import emit
from sparkfastals.cli.session import Where, engine_options
from sparkfastals.options import DTYPES, SVD_CENTERS, EngineOptions, FitOptions


@click.command(cls=JobCommand, context_settings={"show_default": True})
@click.argument("source", metavar="INPUT")
@click.option("--out", metavar="MODEL", help="Write the decomposition to this folder, as a model.")
@click.option("--rank", default=10, help="The upper limit of the rank.")
@click.option(
    "--lambda", "lam", type=click.FloatRange(0), default=0, help="Taken off each singular value."
)
@click.option("--center", type=click.Choice(SVD_CENTERS), default="none", help="Means to remove.")
@click.option("--dtype", type=click.Choice(DTYPES), default="float64", help="The precision.")
@click.option("--max-iter", default=500, help="The most iterations.")
@click.option("--tol", default=1e-7, help="Stop at this relative change.")
@click.option("--seed", default=0, help="Seeds the start.")
@job_options
@engine_options
def svd(
    source: str,
    out: str | None,
    center: Any,
    reading: Any,
    where: Where,
    engine: EngineOptions,
    as_json: bool,
    **settings: Any,
) -> CheckedJob:
    """The soft SVD of the complete matrix in INPUT, where an absent entry is zero."""
    options = FitOptions("soft-impute", center="none", **settings)

    def run() -> None:
        from sparkfastals.api import decomposing
        from sparkfastals.api.observing import observe
        from sparkfastals.model.data import summary

        with (
            where.suited(source, reading, engine, options).session() as session,
            observe(source, reading, engine, session, options=options) as data,
        ):
            click.echo(f"Read {data}", err=True)
            if reading.wide:
                decomposing.refuse_gaps(data.entries, data.shape)
            model = decomposing.soft_svd(data, center=center, **settings)
            if out is not None:
                model.save(out)
        emit(summary(model) | {"singular_values": model.d.tolist()}, as_json)

    return CheckedJob(run, reading, entries=[source], new_model=out, options=options)
