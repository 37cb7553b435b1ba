"""`sparkfastals path`."""

import time
from typing import Any

import click

from sparkfastals.cli import options as flags
from sparkfastals.cli.job import CheckedJob, JobCommand, job_options
from sparkfastals.cli.session import Where, engine_options
from sparkfastals.errors import InputError
from sparkfastals.options import EngineOptions, FitOptions

_STEPS = 10


@click.command(cls=JobCommand)
@click.argument("source", metavar="INPUT")
@click.option("--out", metavar="MODEL", help="Write the model with the least error to this folder.")
@click.option("--steps", type=int, help=f"How many λ, from λ_max down.  [default: {_STEPS}]")
@click.option("--lambdas", metavar="A,B,...", help="The values of λ, in place of --steps.")
@click.option("--holdout", type=float, help="The share of entries to judge on.  [default: 0.1]")
@click.option("--folds", type=int, help="Judge by k-fold cross-validation instead.")
@flags.fit_options
@job_options
@engine_options
@flags.progress_option
def path(
    source: str,
    out: str | None,
    steps: int | None,
    lambdas: str | None,
    holdout: float | None,
    folds: int | None,
    options: FitOptions,
    reading: Any,
    where: Where,
    engine: EngineOptions,
    progress: bool | None,
    as_json: bool,
) -> CheckedJob:
    """Fit at a falling series of λ, and show each one's rank and held-out error."""
    from sparkfastals.api import lambda_paths

    plan = lambda_paths.PathOptions(_grid(steps, lambdas), holdout, folds)
    lambda_paths.refuse_lambda(options)
    if out is not None and not plan.shares:
        raise InputError("--out needs held-out entries to choose a model. Raise --holdout.")

    def run() -> None:
        from sparkfastals.api.observing import observe, opened

        began = time.perf_counter()
        points, best, least = [], None, float("inf")
        with (
            where.suited(source, reading, engine, options).session() as session,
            observe(source, reading, engine, session, options=options) as data,
            opened(data, {}) as blocks,
        ):
            click.echo(f"Read {data}", err=True)
            for model, error, spread in lambda_paths.trace(blocks, options, plan, progress):
                points.append(
                    {
                        "lambda": model.lam,
                        "rank": model.rank,
                        "objective": model.objective,
                        "iterations": len(model.history),
                        "error": error,
                        "standard_error": spread,
                    }
                )
                if error is not None and error < least:
                    best, least = model, error
            if out is not None and best is not None:
                best.save(out)
        facts = {"best_lambda": best.lam if best else None, "seconds": time.perf_counter() - began}
        flags.emit(facts | {"path": points}, as_json)

    return CheckedJob(run, reading, entries=[source], new_model=out, options=options)


def _grid(steps: int | None, lambdas: str | None) -> int | list[float]:
    if lambdas is None:
        return _STEPS if steps is None else steps
    if steps is not None:
        raise InputError("--steps and --lambdas each give the values of λ. Give only one.")
    try:
        return [float(text) for text in lambdas.split(",")]
    except ValueError:
        raise InputError(f"--lambdas is {lambdas!r}. Write numbers, such as 20,8,3.") from None
