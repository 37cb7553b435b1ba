"""`sparkfastals split`."""

import contextlib
from typing import Any

import click

from sparkfastals.cli.jobfile import config_option
from sparkfastals.cli.options import emit, json_option, reading_options
from sparkfastals.cli.serving import places_of_parts, protect_inputs
from sparkfastals.cli.session import Where, spark_options


@click.command()
@click.argument("source", metavar="INPUT")
@click.option("--out", required=True, metavar="DIR", help="The folder for the two files.")
@click.option(
    "--test",
    default="0.1",
    show_default=True,
    metavar="SHARE|LENGTH",
    help="With --time-col the latest rows, as a share or a length such as 7d. Else random pairs.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Chooses the pairs.")
@click.option(
    "--out-format",
    type=click.Choice(["parquet", "csv"]),
    default="parquet",
    show_default=True,
    help="Of the two files.",
)
@click.option("--overwrite", is_flag=True, help="Replace train and test files that are there.")
@reading_options
@spark_options
@config_option
@json_option
def split(
    source: str,
    out: str,
    test: str,
    seed: int,
    out_format: str,
    overwrite: bool,
    reading: Any,
    where: Where,
    as_json: bool,
) -> None:
    """Cut INPUT into a train file and a test file, by time or by pairs."""
    from sparkfastals.api.splitting import check_size, split_input
    from sparkfastals.core.locations import redact
    from sparkfastals.io.spark.writing import write_frame
    from sparkfastals.io.write import write_table

    check_size(size := size_of(test), reading)
    places = places_of_parts(out, out_format, overwrite)
    for place in places.values():
        protect_inputs(place, source)
    with where.session() as session:
        parts = split_input(source, size, seed, reading, session)
        for part, place in zip(parts, places.values(), strict=True):
            if session is None:
                write_table(part, place)
            else:
                write_frame(part, place, replacing=overwrite)
    emit({name: redact(place) for name, place in places.items()}, as_json)


def size_of(text: str) -> float | str:
    with contextlib.suppress(ValueError):
        return float(text)
    return text
