"""`sparkfastals recommend`."""

import warnings
from typing import Any

import click

from sparkfastals.cli import serving
from sparkfastals.cli.jobfile import config_option
from sparkfastals.cli.options import json_option
from sparkfastals.cli.reading import reading_options
from sparkfastals.cli.session import Where, spark_options
from sparkfastals.errors import DataWarning


@click.command()
@click.argument("path", metavar="MODEL")
@click.option("--top", default=10, show_default=True, metavar="K", help="Items for each user.")
@click.option("--exclude", metavar="INPUT", help="Pairs to leave out, such as the training data.")
@click.option(
    "--user", "users", metavar="ID", multiple=True, help="Only this user. May be repeated."
)
@serving.out_option
@reading_options
@spark_options
@serving.staging_option
@config_option
@json_option
def recommend(
    path: str,
    top: int,
    exclude: str | None,
    users: tuple[str, ...],
    out: str,
    reading: Any,
    where: Where,
    staging: str | None,
    as_json: bool,
) -> None:
    """Write user, item, rank and score for each user's best items."""
    from sparkfastals.core.locations import redact
    from sparkfastals.engines.spark.workers import explain_failures
    from sparkfastals.io.spark.writing import write_frame
    from sparkfastals.io.write import kind_of, write_table
    from sparkfastals.model.storage import load
    from sparkfastals.scoring.recommend import check_k, recommend_tables
    from sparkfastals.scoring.spark.recommend import recommend_frame

    check_k(top)
    kind_of(out)
    serving.protect_inputs(out, exclude, model=path)
    model = load(path)
    asked = _as_in_model(model, users) if users else None
    with where.session() as session, explain_failures():
        seen = serving.read_input(exclude, reading, session, ratings=False) if exclude else None
        if session is None:
            write_table(recommend_tables(model, asked, top, seen and seen.table), out)
        else:
            frame = recommend_frame(
                model, session, top, subset=asked, exclude=seen and seen.frame, staging=staging
            )
            write_frame(frame, out)
    count = len(set(users)) or len(model.users.ids)
    serving.announce({"users": count, "top": top, "out": redact(out)}, as_json)


def _as_in_model(model: Any, users: tuple[str, ...]) -> Any:
    """The ids in the model's own type, unless some are not in it."""
    from sparkfastals.core.ids import lookup

    rows = lookup(model.users.ids, users)
    if rows.min() >= 0:
        return model.users.ids.take(rows)
    warnings.warn(
        f"The model does not know {(rows < 0).sum():,} of these users, such as "
        f"{users[rows.argmin()]!r}. They get the items with the highest bias.",
        DataWarning,
        stacklevel=2,
    )
    return users
