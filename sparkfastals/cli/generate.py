"""`sparkfastals generate`."""

import click

from sparkfastals.cli.options import emit, json_option
from sparkfastals.cli.serving import places_of_parts
from sparkfastals.errors import InputError
from sparkfastals.options import check_number

_SIZE = click.IntRange(1, 2**31 - 1)


@click.command(context_settings={"show_default": True})
@click.option("--out", required=True, metavar="DIR", help="The folder for the two files.")
@click.option("--events", is_flag=True, help="Write a log of timed clicks, for fit --implicit.")
@click.option("--users", type=_SIZE, default=2000)
@click.option("--items", type=_SIZE, default=500)
@click.option("--entries", type=click.IntRange(10), default=100_000, help="A tenth are for test.")
@click.option("--rank", type=click.IntRange(1, 1024), default=8, help="The true rank.")
@click.option("--noise", type=float, help="The ratings' noise, as a deviation. [default: 0.6]")
@click.option("--format", "extension", type=click.Choice(["parquet", "csv"]), default="parquet")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--overwrite", is_flag=True, help="Replace train and test files that are there.")
@json_option
def generate(
    out: str,
    events: bool,
    users: int,
    items: int,
    entries: int,
    rank: int,
    noise: float | None,
    extension: str,
    seed: int,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Write made-up ratings from 0.5 to 5, or events, as a train file and a test file."""
    from sparkfastals.core import synthetic
    from sparkfastals.core.locations import locate
    from sparkfastals.io.write import write_table

    train, test = map(locate, places_of_parts(out, extension, overwrite).values())
    if events and noise is not None:
        raise InputError("Events have no ratings to add noise to. Leave out --noise.")
    if events:
        parts = synthetic.events(users, items, entries, rank, seed)
    else:
        noise = check_number("noise", 0.6 if noise is None else noise, 0)
        table, cut = synthetic.ratings(users, items, entries, rank, noise, seed), entries * 9 // 10
        parts = table[:cut], table[cut:]
    write_table(parts[0], train)
    write_table(parts[1], test)
    emit({"train": str(train), "test": str(test), "entries": entries}, as_json)
