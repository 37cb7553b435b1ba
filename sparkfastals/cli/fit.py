"""`sparkfastals fit`."""

import time
from typing import Any

import click

from sparkfastals.cli import options as flags
from sparkfastals.cli.job import CheckedJob, JobCommand, job_options
from sparkfastals.cli.session import Where, engine_options
from sparkfastals.core.kinds import kind_of
from sparkfastals.options import EngineOptions, FitOptions, check_unshrinkable


@click.command(cls=JobCommand)
@click.argument("source", metavar="INPUT")
@click.option("--out", required=True, metavar="MODEL", help="The folder to write the model to.")
@flags.fit_options
@flags.feature_options
@click.option("--warm-start", metavar="MODEL", help="Start from this model's factors.")
@click.option(
    "--unshrink",
    type=click.Choice(["diagonal", "full"]),
    help="Afterwards refit the singular values, or a full core matrix, without the penalty.",
)
@flags.checkpoint_option
@job_options
@engine_options
@flags.progress_option
def fit(
    source: str,
    out: str,
    options: FitOptions,
    user_features: str | None,
    item_features: str | None,
    warm_start: str | None,
    unshrink: str | None,
    checkpoint: str | None,
    reading: Any,
    where: Where,
    engine: EngineOptions,
    progress: bool | None,
    as_json: bool,
) -> CheckedJob:
    """Fit a model to the ratings in INPUT."""
    tables, events = (user_features, item_features), kind_of(options).reads_events
    if unshrink:
        check_unshrinkable(options)

    def run() -> None:
        from sparkfastals.api import fitting, unshrinking
        from sparkfastals.api.features import check_tables
        from sparkfastals.api.observing import observe
        from sparkfastals.model.data import summary
        from sparkfastals.model.sides import whole
        from sparkfastals.training.checkpoint import retained

        began = time.perf_counter()
        check_tables(options, *tables)
        start = fitting.open_warm_start(warm_start)
        with (
            retained(checkpoint) as kept,
            where.suited(source, reading, engine, options, tables).session() as session,
            observe(source, reading, engine, session, events, options, tables) as data,
        ):
            click.echo(f"Read {data}", err=True)
            model = fitting.fit_distributed(
                data,
                warm_start=start,
                checkpoint=kept,
                progress=progress,
                user_features=user_features,
                item_features=item_features,
                **vars(options),
            )
            if unshrink:
                model = unshrinking.unshrink(whole(model), data, full=unshrink == "full")
            model.save(out)
        flags.emit(summary(model) | {"seconds": time.perf_counter() - began}, as_json)

    return CheckedJob(
        run,
        reading,
        entries=[source],
        tables=tables,
        model=warm_start,
        new_model=out,
        folders=[checkpoint],
        options=options,
        distributes=options.can_distribute and not unshrink,
    )
