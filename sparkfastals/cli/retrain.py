"""`sparkfastals retrain`."""

import contextlib
import dataclasses
from typing import Any

import click

from sparkfastals.cli import options as flags
from sparkfastals.cli.jobfile import config_option, use_job_file
from sparkfastals.cli.reading import reading_options
from sparkfastals.cli.session import Where, engine_options, spark_options
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.ops.retraining.policy import METRICS, Policy
from sparkfastals.options import EngineOptions, FitOptions

NOT_PUBLISHED = 3


def _flag(name: str, **settings: Any) -> Any:
    default = getattr(Policy, name.partition("/")[0].lstrip("-").replace("-", "_"))
    return click.option(name, default=default, show_default=bool(default), **settings)


policy_options = flags.grouped(
    "policy",
    Policy,
    _flag("--holdout", type=float, help="The share of pairs kept out of training, to compare on."),
    _flag("--metric", type=click.Choice(METRICS), help="The error that is compared."),
    _flag("--margin", type=float, help="By what share the new model's error may be higher."),
    _flag("--max-error", type=float, help="Never publish a model with a higher held-out error."),
    _flag("--min-entries", type=int, help="Never publish a model trained on fewer entries."),
    _flag("--keep", type=int, help="How many versions to keep."),
    _flag("--warm-start/--no-warm-start", help="Start from the published model."),
)


@click.command()
@click.argument("job", required=False, is_eager=True, expose_value=False, callback=use_job_file)
@click.option("--store", "path", required=True, metavar="DIR", help="Where models are published.")
@click.option("--input", "source", metavar="INPUT", help="All the ratings, old and new.")
@click.option("--run-id", help="Repeating a finished run changes nothing. [default: a new one]")
@policy_options
@click.option("--rollback", is_flag=True, help="Publish the previous version again, and stop.")
@click.option("--rollback-to", metavar="RUN_ID", help="Publish that kept version again, and stop.")
@flags.fit_options
@flags.checkpoint_option
@reading_options
@spark_options
@engine_options
@config_option
@flags.progress_option
@flags.json_option
def retrain(
    path: str,
    run_id: str | None,
    rollback: bool,
    rollback_to: str | None,
    as_json: bool,
    **training: Any,
) -> None:
    """Fit again as the job file JOB says, and publish the model if it is good enough.

    Exits with 0 if the model was published, and with 3 if the old one stays.
    """
    from sparkfastals.ops.retraining import run as runs
    from sparkfastals.ops.retraining.store import Store

    store = Store(path)
    if rollback or rollback_to:
        flags.emit(
            {"status": "rolled back", "run_id": store.roll_back(rollback_to).run_id}, as_json
        )
        return
    if not training["source"]:
        raise InputError("There is no input. Set `input` in the job file's [fit], or give --input.")
    if run_id == "":
        raise InputError("--run-id is empty. Give the run a name, or leave the flag out.")
    run_id = run_id or runs.new_run_id()
    if record := runs.finished(store, run_id):
        click.echo(f"The run {run_id} has already finished, so nothing is done again.", err=True)
    else:
        try:
            record = _run(store, run_id, **training)
        except Exception as error:
            runs.record_failure(store, run_id, error)
            raise
    flags.emit(record if as_json else _brief(record), as_json)
    if record["status"] == runs.REJECTED:
        click.echo(f"The new model is not published: {record['reason']}.", err=True)
        click.get_current_context().exit(NOT_PUBLISHED)


def _run(
    store: Any,
    run_id: str,
    source: str,
    policy: Policy,
    options: FitOptions,
    checkpoint: str | None,
    reading: ReadOptions,
    where: Where,
    engine: EngineOptions,
    progress: bool | None,
) -> dict[str, Any]:
    from sparkfastals.api import fitting
    from sparkfastals.api.observing import observe, read_entries
    from sparkfastals.core.locations import locate
    from sparkfastals.ops.retraining import run as runs
    from sparkfastals.ops.retraining.store import file_name
    from sparkfastals.tuning.checkpoint import retained

    # A folder for each run, so that what a failed run left cannot stop the next one.
    folder = locate(checkpoint) / file_name(run_id) if checkpoint else None

    def fit(entries: Any, start: Any) -> Any:
        with observe(entries, reading, engine) as data:
            click.echo(f"Training on {data}", err=True)
            settings = dataclasses.asdict(options)
            return fitting.fit(
                data, warm_start=start, checkpoint=kept, progress=progress, **settings
            )

    with retained(folder) as kept, where.session() as session:
        entries = read_entries(source, reading, session)
        record = runs.retrain(store, run_id, entries, fit, policy, engine.staging)
    if folder and not folder.children():
        with contextlib.suppress(OSError):
            folder.filesystem.delete_dir(folder.path)
    return record


def _brief(record: dict[str, Any]) -> dict[str, Any]:
    metric, new, old = record["metric"], record["new"], record["old"]
    return {key: record[key] for key in ("run_id", "status", "compared_with")} | {
        f"new {metric}": new[metric],
        f"old {metric}": old and old[metric],
        "held out": new["count"],
        "seconds": record["seconds"],
    }
