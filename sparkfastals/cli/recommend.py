"""`sparkfastals recommend`."""

import warnings
from typing import Any

import click

from sparkfastals.cli import serving
from sparkfastals.cli.session import Where
from sparkfastals.errors import DataWarning


@click.command()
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
@serving.list_options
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
    as_json: bool,
) -> None:
    """Write user, item, rank and score for each user's best items."""
    from sparkfastals.api.inputs import as_fitted
    from sparkfastals.core.locations import redact
    from sparkfastals.engines.spark.workers import explain_failures
    from sparkfastals.io.read import read_list
    from sparkfastals.io.write import format_of, write_table
    from sparkfastals.model.storage import load
    from sparkfastals.scoring.recommend import check_k, recommend_tables, warn_of_thin_lists
    from sparkfastals.scoring.spark.recommend import recommend_frame

    check_k(top)
    format_of(out)
    serving.protect_inputs(out, exclude, items, model=path)
    model = load(path, parted=True)
    asked = _as_in_model(model, users) if users else None
    only: dict[str, Any] = {
        "items": None if items is None else read_list(items, as_fitted(model, reading), "item"),
        "min_count": min_count or 0,
    }
    if items is None and min_count is None:
        warn_of_thin_lists(model, top)
    with where.session() as session, explain_failures():
        seen = serving.read_pairs(model, exclude, reading, session) if exclude else None
        if session is None:
            write_table(recommend_tables(model, asked, top, seen and seen.table, **only), out)
        else:
            only |= {"exclude": seen and seen.frame, "staging": staging, "packed": True}
            frame = recommend_frame(model, session, top, subset=asked, **only)
            serving.write_lists(frame, session, out)
    count = len(set(users)) or model.users.rows
    serving.announce({"users": count, "top": top, "out": redact(out)}, as_json)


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
