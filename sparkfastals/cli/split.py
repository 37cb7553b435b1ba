"""`sparkfastals split`."""

import contextlib
from typing import Any

import click

from sparkfastals.cli.job import CheckedJob, JobCommand, job_options
from sparkfastals.cli.options import emit
from sparkfastals.cli.serving import collect_option, places_of_parts, protect_inputs, write_result
from sparkfastals.cli.session import Where
from sparkfastals.options import EngineOptions, FitOptions

_NO_FIT = FitOptions(rank=1, implicit=True)  # which reads rows with no ratings too


@click.command(cls=JobCommand)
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
@job_options
@collect_option
def split(
    source: str,
    out: str,
    test: str,
    seed: int,
    out_format: str,
    overwrite: bool,
    reading: Any,
    where: Where,
    collect: str | None,
    as_json: bool,
) -> CheckedJob:
    """Cut INPUT into a train file and a test file, by time or by pairs."""
    from sparkfastals.api.splitting import check_size, split_input

    size: float | str = test
    with contextlib.suppress(ValueError):
        size = float(test)
    check_size(size, reading)

    def run() -> None:
        from sparkfastals.core.credentials import redact

        places = places_of_parts(out, out_format, overwrite)
        for place in places.values():
            protect_inputs(place, source)
        with where.suited(
            source, reading, EngineOptions(collect=collect), _NO_FIT
        ).session() as session:
            parts = split_input(source, size, seed, reading, session)
            for part, place in zip(parts, places.values(), strict=True):
                write_result(part, session, place, replacing=overwrite)
        emit({name: redact(place) for name, place in places.items()}, as_json)

    return CheckedJob(run, reading, entries=[source], folders=[out])
