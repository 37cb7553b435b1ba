"""`sparkfastals retrain`."""

import contextlib
import shlex
from collections.abc import Iterator
from typing import Any

import click
from click.core import ParameterSource

from sparkfastals.cli import options as flags
from sparkfastals.cli.job import CheckedJob, JobCommand, job_options
from sparkfastals.cli.jobfile import use_job_file
from sparkfastals.cli.session import Where, engine_options
from sparkfastals.errors import InputError, require
from sparkfastals.ops.retraining.policy import Policy

NOT_PUBLISHED, STALLED = 3, 1


@click.command(cls=JobCommand)
@click.argument("job", required=False, is_eager=True, expose_value=False, callback=use_job_file)
@click.option("--store", "path", required=True, metavar="DIR", help="Where models are published.")
@click.option("--input", "source", metavar="INPUT", help="All the ratings, old and new.")
@click.option("--run-id", help="An id is published at most once. [default: a new one]")
@flags.declared("policy", Policy)
@click.option("--force", is_flag=True, help="Publish despite the checks, and record that.")
@click.option("--history", is_flag=True, help="List the store's runs and rollbacks, and stop.")
@click.option("--check", is_flag=True, help="Exit with 1 if retraining has stalled, and stop.")
@click.option("--rollback", is_flag=True, help="Publish the previous version again, and stop.")
@click.option("--rollback-to", metavar="RUN_ID", help="Publish that kept version again, and stop.")
@click.option("--mlflow-experiment", metavar="NAME", help="Log each run to this experiment.")
@flags.fit_options
@flags.feature_options
@flags.checkpoint_option
@job_options
@engine_options
@flags.progress_option
def retrain(
    path: str,
    source: str | None,
    run_id: str | None,
    policy: Policy,
    force: bool,
    history: bool,
    check: bool,
    rollback: bool,
    rollback_to: str | None,
    mlflow_experiment: str | None,
    where: Where,
    as_json: bool,
    **fitting: Any,
) -> CheckedJob:
    """Fit again as the job file JOB says, and publish the model if it is good enough.

    Exits with 0 if the model was published, and with 3 if the old one stays.
    """
    from sparkfastals.ops.retraining.journal import new_run_id
    from sparkfastals.ops.retraining.store import Store

    rolling_back = rollback or rollback_to is not None
    _check_actions(force=force, history=history, check=check, rollback=rolling_back)
    if run_id == "":
        raise InputError("--run-id is empty. Give the run a name, or leave the flag out.")
    if rollback_to == "":
        raise InputError("--rollback-to is empty. Name a run that --history lists as kept.")
    if history:
        return CheckedJob(lambda: _list(Store(path), as_json), folders=[path])
    if check:
        return CheckedJob(lambda: _check(Store(path), policy, as_json), folders=[path])
    if rolling_back:
        return CheckedJob(lambda: _roll_back(Store(path), rollback_to, as_json), folders=[path])
    if not source:
        raise InputError("There is no input. Set `input` in the job file's [fit], or give --input.")

    from sparkfastals.ops.retraining.run import Retraining
    from sparkfastals.ops.retraining.training import TrainingJob

    training = TrainingJob(**fitting)
    policy.for_kind(training.kind)
    tables = training.user_features, training.item_features

    @contextlib.contextmanager
    def reader() -> Iterator[Any]:
        suited = where.suited(source, training.reading, training.engine, training.options, tables)
        with suited.session() as session:
            yield training.read(source, session)

    def run() -> None:
        if mlflow_experiment:
            require("mlflow", "mlflow")
        store = Store(path)
        retraining = Retraining(store, run_id or new_run_id(), training, policy, force)
        try:
            outcome = retraining.execute(reader)
        except Exception:
            _log(mlflow_experiment, retraining.failure, store)
            raise
        if outcome.repeated:
            click.echo(
                f"The run {run_id} has already finished, so nothing is done again.", err=True
            )
        else:
            _log(mlflow_experiment, outcome.record, store, outcome.folder)
        _report(outcome.record, policy, as_json)

    return CheckedJob(
        run,
        training.reading,
        entries=[source],
        tables=tables,
        folders=[path, training.checkpoint],
        options=training.options,
        distributes=training.options.can_distribute,
    )


def _roll_back(store: Any, run_id: str | None, as_json: bool) -> None:
    done = store.roll_back(run_id)
    facts = {"status": done["status"], "run_id": done["restored"], "withdrawn": done["withdrawn"]}
    flags.emit(facts, as_json)


def _report(record: dict[str, Any], policy: Policy, as_json: bool) -> None:
    from sparkfastals.ops.retraining.journal import PUBLISHED, UNCHANGED, was_overruled
    from sparkfastals.ops.retraining.verdict import stall

    flags.emit(record if as_json else _brief(record), as_json)
    reasons = "".join(f"\n- {one}" for one in record.get("objections") or [record["reason"]])
    if was_overruled(record):
        why = "by --force" if record["forced"] else "since the change has lasted"
        click.echo(f"The new model is published {why}, although:{reasons}", err=True)
    if record["status"] == PUBLISHED:
        return
    outlook = "If the data stays like this, the gate follows it by itself on the third night."
    if record["status"] == UNCHANGED:
        outlook = "Nothing was fitted. If there should be new data, check what exports it."
    elif record["needs_force"]:
        outlook = "The gate will not follow this by itself: it needs mending, or --force."
    remedy = f"To publish all the same, add --force --run-id {shlex.quote(record['run_id'])}."
    click.echo(f"The new model is not published:{reasons}\n{outlook}\n{remedy}", err=True)
    if "refusals_in_a_row" in record:
        alarm = stall(record["refusals_in_a_row"], record["published_age_hours"], policy)
        if alarm:
            click.echo(f"warning: {alarm}", err=True)
    click.get_current_context().exit(NOT_PUBLISHED)


def _check(store: Any, policy: Policy, as_json: bool) -> None:
    from sparkfastals.ops.retraining.verdict import age_in_hours, stall

    pointer = store.pointer()
    current = pointer and pointer.current
    refusals = store.journal.refusals(current and current.record)
    if not (current or refusals):
        raise InputError(f"Nothing was published or refused in {store.root}. Check --store.")
    hours = current and age_in_hours(current)
    alarm = stall(len(refusals), hours, policy)
    facts = {"refusals_in_a_row": len(refusals), "published_age_hours": hours}
    flags.emit({"current": current and current.run_id, **facts, "stalled": bool(alarm)}, as_json)
    if alarm:
        last = f" The last refusal: {refusals[-1]['reason']}." if refusals else ""
        click.echo(f"error: {alarm}{last}", err=True)
        click.get_current_context().exit(STALLED)


def _check_actions(**actions: bool) -> None:
    asked = [f"--{name}" for name, given in actions.items() if given]
    if len(asked) > 1:
        raise InputError(f"{' and '.join(asked)} do different things. Give only one.")
    source = click.get_current_context().get_parameter_source
    for name in ("force", "history", "check"):
        if actions[name] and source(name) == ParameterSource.DEFAULT_MAP:
            raise InputError(
                f"`{name}` in a job file would hold for every night. Remove it, and give --{name} "
                "on the command line."
            )


def _log(experiment: str | None, record: Any, store: Any, folder: str | None = None) -> None:
    """The verdict stands, whatever MLflow does."""
    if not (experiment and record):
        return
    from sparkfastals.core.credentials import redact

    try:
        from sparkfastals.mlflow import _log_run

        settings = {name: record[name] for name in ("options", "policy")}
        facts = {name: value for name, value in record.items() if name not in settings}
        _log_run(experiment, facts, settings, store.open(folder) if folder else None)
    except Exception as error:
        cause = redact(f"{type(error).__name__}: {error}")
        remedy = "Check MLFLOW_TRACKING_URI and the experiment; the store has the run's record."
        click.echo(f"warning: The run is not logged to MLflow ({cause}). {remedy}", err=True)


def _metrics(record: dict[str, Any]) -> dict[str, Any]:
    names = "new", "old", "baseline"
    return {name: (record.get(name) or {}).get(record.get("metric")) for name in names}


def _brief(record: dict[str, Any]) -> dict[str, Any]:
    facts = {key: record[key] for key in ("run_id", "status", "compared_with")}
    if "new" in record:  # a model was judged
        facts |= {f"{name} {record['metric']}": value for name, value in _metrics(record).items()}
        facts["held out"] = record["new"]["count"]
    return facts | {"seconds": record["seconds"]}


def _list(store: Any, as_json: bool) -> None:
    records, pointer = store.history(), store.pointer()
    if not records:
        raise InputError(f"No run is recorded in {store.root}. Check --store.")
    facts = {
        "current": pointer and pointer.current.run_id,
        "kept": [version.run_id for version in pointer.versions] if pointer else [],
    }
    flags.emit(facts | {"runs": records if as_json else list(map(_row, records))}, as_json)
    notes = [f"{record['run_id']}: {_note(record)}" for record in records if _note(record)]
    if notes and not as_json:
        click.echo("\n".join(["", *notes]))


def _row(record: dict[str, Any]) -> dict[str, Any]:
    return {
        "time (UTC)": record["time"][:19].replace("T", " "),
        "run": record["run_id"],
        "status": next(filter(record.get, ("forced", "followed")), record["status"]),
        "metric": record.get("metric"),
        **_metrics(record),
        **{name: record.get("fit", {}).get(name) for name in ("entries", "users", "items")},
    }


def _note(record: dict[str, Any]) -> str | None:
    if "restored" in record:
        return f"restored {record['restored']}, withdrew {', '.join(record['withdrawn']) or 'none'}"
    for how in filter(record.get, ("forced", "followed")):
        return f"{how}, although {'; '.join(record['objections'])}"
    return record["reason"] and f"{record['status']}: {record['reason']}"
