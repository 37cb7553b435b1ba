"""`sparkfastals similar`."""

from typing import Any

import click

from sparkfastals.cli import serving
from sparkfastals.cli.job import CheckedJob, JobCommand, job_options
from sparkfastals.cli.session import Where
from sparkfastals.errors import InputError
from sparkfastals.options import EngineOptions


@click.command(cls=JobCommand)
@click.argument("path", metavar="MODEL")
@click.option("--top", default=10, show_default=True, metavar="K", help="Others for each id.")
@click.option(
    "--side",
    type=click.Choice(["items", "users"]),
    help="Which to compare: items, unless --user is given.",
)
@click.option("--item", metavar="ID", multiple=True, help="Only this item. May be repeated.")
@click.option("--user", metavar="ID", multiple=True, help="Only this user. May be repeated.")
@click.option(
    "--among",
    metavar="FILE",
    help="List only these: an id on each line, or a CSV or Parquet table with a column of them.",
)
@click.option("--min-count", type=int, metavar="N", help="List only ids with N ratings or more.")
@serving.out_option
@job_options
@serving.staging_option
@serving.collect_option
def similar(
    path: str,
    top: int,
    side: str | None,
    item: tuple[str, ...],
    user: tuple[str, ...],
    among: str | None,
    min_count: int | None,
    out: str,
    reading: Any,
    where: Where,
    staging: str | None,
    collect: str | None,
    as_json: bool,
) -> CheckedJob:
    """Write the most alike others of each item, or of each user, with their cosines."""
    from sparkfastals.io.write import format_of
    from sparkfastals.scoring.recommend import check_k, check_min_count

    side = _side_of(side, item, user)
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
        asked = serving.as_in_model(getattr(model, side), item or user)[0] if item or user else None
        allowed = None if among is None else read_list(among, as_fitted(model, reading), side[:-1])
        with where.session() as session:
            count, lists = results.similar(
                model, side, asked, top, allowed, min_count, session, engine
            )
            serving.write_result(lists, session, out)
        serving.announce({side: count, "top": top, "out": redact(out)}, as_json)

    return CheckedJob(run, reading, tables=[among], model=path, result=out, distributes=True)


def _side_of(side: str | None, item: tuple[str, ...], user: tuple[str, ...]) -> str:
    named = {name for name in (side, item and "items", user and "users") if name}
    if len(named) > 1:
        raise InputError(
            "Items are compared with items, and users with users. Make --side, --item and --user "
            "name the same side."
        )
    return named.pop() if named else "items"
