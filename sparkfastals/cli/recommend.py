"""`sparkfastals recommend`."""

import warnings
from typing import Any

import click

from sparkfastals.cli import serving
from sparkfastals.cli.job import CheckedJob, JobCommand, job_options
from sparkfastals.cli.session import Where
from sparkfastals.errors import DataWarning
from sparkfastals.options import EngineOptions


@click.command(cls=JobCommand)
@click.argument("path", metavar="MODEL")
@click.option("--top", default=10, show_default=True, metavar="K", help="Items for each user.")
@click.option("--exclude", metavar="INPUT", help="Pairs to leave out, such as the training data.")
@click.option(
    "--user", "users", metavar="ID", multiple=True, help="Only this user. May be repeated."
)
@click.option(
    "--items",
    metavar="FILE",
    help="Rank only these: an id on each line, or a CSV or Parquet table with a column of items.",
)
@click.option("--min-count", type=int, metavar="N", help="Rank only items with N ratings or more.")
@serving.out_option
@job_options
@serving.staging_option
@serving.collect_option
def recommend(
    path: str,
    top: int,
    exclude: str | None,
    users: tuple[str, ...],
    items: str | None,
    min_count: int | None,
    out: str,
    reading: Any,
    where: Where,
    staging: str | None,
    collect: str | None,
    as_json: bool,
) -> CheckedJob:
    """Write user, item, rank and score for each user's best items."""
    from sparkfastals.io.write import format_of
    from sparkfastals.scoring.recommend import check_k, check_min_count

    check_k(top)
    check_min_count(min_count or 0)
    format_of(out)
    engine = EngineOptions(staging=staging, collect=collect)

    def run() -> None:
        from sparkfastals.api import results
        from sparkfastals.api.inputs import as_fitted
        from sparkfastals.core.credentials import redact
        from sparkfastals.io.read import read_list
        from sparkfastals.model.storage import load

        model = load(path, parted=True)
        asked = _as_in_model(model, users) if users else None
        allowed = None if items is None else read_list(items, as_fitted(model, reading), "item")
        with where.session() as session:
            seen = serving.read_pairs(model, exclude, reading, session) if exclude else None
            lists = results.recommendations(
                model, asked, top, seen, allowed, min_count, session, engine
            )
            serving.write_result(lists, session, out)
        count = len(set(users)) or model.users.rows
        serving.announce({"users": count, "top": top, "out": redact(out)}, as_json)

    return CheckedJob(
        run, reading, entries=[exclude], tables=[items], model=path, result=out, distributes=True
    )


def _as_in_model(model: Any, users: tuple[str, ...]) -> Any:
    asked, unknown = serving.as_in_model(model.users, users)
    if unknown:
        warnings.warn(
            f"The model does not know {len(unknown):,} of these users, such as {unknown[0]!r}. "
            f"They get the {model.kind.unknown_list}.",
            DataWarning,
            stacklevel=2,
        )
    return asked
