"""`sparkfastals evaluate`."""

from typing import Any

import click

from sparkfastals.cli.job import CheckedJob, JobCommand, job_options
from sparkfastals.cli.options import emit
from sparkfastals.cli.serving import collect_option, read_pairs, staging_option
from sparkfastals.cli.session import Where
from sparkfastals.options import EngineOptions


@click.command(cls=JobCommand)
@click.argument("path", metavar="MODEL")
@click.argument("source", metavar="INPUT")
@click.option(
    "--top",
    type=int,
    metavar="K",
    help="Also judge each user's K best items. [default: 10 with --exclude or an implicit model]",
)
@click.option("--exclude", metavar="TRAIN", help="Pairs to leave out of the lists.")
@job_options
@staging_option
@collect_option
def evaluate(
    path: str,
    source: str,
    top: int | None,
    exclude: str | None,
    reading: Any,
    where: Where,
    staging: str | None,
    collect: str | None,
    as_json: bool,
) -> CheckedJob:
    """Measure a model's errors, or its lists, on the held-out data in INPUT."""
    from sparkfastals.scoring.recommend import check_k

    if top is not None:
        check_k(top)
    engine = EngineOptions(staging=staging, collect=collect)

    def run() -> None:
        from sparkfastals.api.evaluating import BASELINES, measure
        from sparkfastals.model.storage import load
        from sparkfastals.scoring.ranking import METRICS

        with where.session() as session:
            model = load(path, parted=session is not None)
            test = read_test(model, source, reading, session)
            seen = read_pairs(model, exclude, reading, session) if exclude else None
            facts = measure(model, test, top, seen, engine)
        if "k" in facts and not as_json:
            lists = {title: f"{key}_" for key, title in BASELINES.items() if f"{key}_ndcg" in facts}
            facts["lists"] = [
                {"metric": name}
                | {k: facts.pop(key + name) for k, key in ({"model": ""} | lists).items()}
                for name in METRICS
            ]
        emit(facts, as_json)

    return CheckedJob(run, reading, entries=[source, exclude], model=path, distributes=True)


def read_test(model: Any, source: str, reading: Any, session: Any) -> Any:
    """Ratings or events, as the model was fitted to."""
    from sparkfastals.api.inputs import read_for

    entries = read_for(model, source, reading, session)
    click.echo(f"Read {entries.description}", err=True)
    return entries
