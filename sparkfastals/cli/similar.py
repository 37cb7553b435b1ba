"""`sparkfastals similar`."""

from typing import Any

import click

from sparkfastals.cli import serving
from sparkfastals.cli.session import Where
from sparkfastals.errors import InputError


@click.command()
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
@serving.list_options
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
    as_json: bool,
) -> None:
    """Write the most alike others of each item, or of each user, with their cosines."""
    from sparkfastals.api.inputs import as_fitted
    from sparkfastals.core.locations import redact
    from sparkfastals.engines.spark.workers import explain_failures
    from sparkfastals.io.read import read_list
    from sparkfastals.io.write import format_of, write_table
    from sparkfastals.model.sides import side_elsewhere
    from sparkfastals.model.storage import load
    from sparkfastals.scoring.similar import Search
    from sparkfastals.scoring.spark.keeping import reachable
    from sparkfastals.scoring.spark.similar import similar_frame

    side = side_of(side, item, user)
    format_of(out)
    serving.protect_inputs(out, among, model=path)
    model = load(path, parted=True)
    asked = serving.as_in_model(getattr(model, side), item or user)[0] if item or user else None
    allowed = None if among is None else read_list(among, as_fitted(model, reading), side[:-1])
    with where.session() as session, explain_failures():
        if session is not None and side_elsewhere(model) == side:
            model = reachable(model, session, staging)
        search = Search.of(model, side, asked, top, allowed, min_count)
        if session is None:
            write_table(search.tables(), out)
        else:
            serving.write_lists(similar_frame(search, session, staging, packed=True), session, out)
    serving.announce({side: search.model.users.rows, "top": top, "out": redact(out)}, as_json)


def side_of(side: str | None, item: tuple[str, ...], user: tuple[str, ...]) -> str:
    named = {name for name in (side, item and "items", user and "users") if name}
    if len(named) > 1:
        raise InputError(
            "Items are compared with items, and users with users. Make --side, --item and --user "
            "name the same side."
        )
    return named.pop() if named else "items"
