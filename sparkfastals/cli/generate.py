"""`sparkfastals generate`."""

import click

from sparkfastals.cli.options import emit, json_option
from sparkfastals.errors import InputError
from sparkfastals.options import check_number

_SIZE = click.IntRange(1, 2**31 - 1)


@click.command(context_settings={"show_default": True})
@click.option("--out", required=True, metavar="DIR", help="The folder for the two files.")
@click.option("--users", type=_SIZE, default=2000)
@click.option("--items", type=_SIZE, default=500)
@click.option("--entries", type=click.IntRange(10), default=100_000, help="A tenth are for test.")
@click.option("--rank", type=click.IntRange(1, 1024), default=8, help="The true rank.")
@click.option("--noise", type=float, default=0.6, help="Its standard deviation.")
@click.option("--format", "extension", type=click.Choice(["parquet", "csv"]), default="parquet")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("--overwrite", is_flag=True, help="Replace train and test files that are there.")
@json_option
def generate(
    out: str,
    users: int,
    items: int,
    entries: int,
    rank: int,
    noise: float,
    extension: str,
    seed: int,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Write made-up ratings from 0.5 to 5, as a train file and a test file."""
    from sparkfastals.core.locations import locate
    from sparkfastals.core.synthetic import ratings
    from sparkfastals.io.write import write_table

    folder = locate(out)
    train, test = (folder / f"{name}.{extension}" for name in ("train", "test"))
    if not overwrite and (train.is_file() or test.is_file()):
        raise InputError(f"{folder} has ratings already. Name another folder, or add --overwrite.")
    table = ratings(users, items, entries, rank, check_number("noise", noise, 0), seed)
    cut = entries * 9 // 10
    folder.make_folder()
    write_table(table[:cut], train)
    write_table(table[cut:], test)
    emit({"train": str(train), "test": str(test), "entries": entries}, as_json)
