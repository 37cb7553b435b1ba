"""Flags that several commands share, and how results are printed."""

import dataclasses
import functools
import json
from collections.abc import Callable
from typing import Any

import click

from sparkfastals.options import (
    CENTERS,
    CONFIDENCES,
    DTYPES,
    LOSSES,
    METHODS,
    PROBINGS,
    SCALES,
    FitOptions,
)

Command = Callable[..., Any]


def grouped(name: str, build: Callable[..., Any], *flags: Callable[[Command], Command]) -> Any:
    """A decorator that adds `flags` and passes the command one dataclass of their values."""
    keys = [field.name for field in dataclasses.fields(build)]  # type: ignore[arg-type]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gather(*args: Any, **values: Any) -> Any:
            given = {key: values.pop(key) for key in keys if key in values}
            given = {key: value for key, value in given.items() if value not in (None, ())}
            return command(*args, **values, **{name: build(**given)})

        decorated: Command = gather
        for flag in reversed(flags):
            decorated = flag(decorated)
        return decorated

    return decorate


class _Lambda(click.ParamType):
    name = "number|auto"

    def convert(self, value: Any, param: Any, ctx: Any) -> float | str:
        return value if value == "auto" else click.FLOAT.convert(value, param, ctx)


def _flag(*names: str, **settings: Any) -> Callable[[Command], Command]:
    """A flag whose default is that of the FitOptions field."""
    field = names[-1].partition("/")[0].lstrip("-").replace("-", "_")
    default = getattr(FitOptions, field)
    return click.option(*names, default=default, show_default=default is not None, **settings)


fit_options = grouped(
    "options",
    FitOptions,
    _flag("--method", type=click.Choice(list(METHODS)), help="The algorithm."),
    _flag("--rank", type=int, help="The upper limit of the rank."),
    _flag("--lambda", "lam", type=_Lambda(), help="Regularisation; auto chooses by validation."),
    _flag("--implicit", is_flag=True, help="The rows are events: clicks, plays, purchases."),
    _flag("--alpha", type=_Lambda(), help="Events: how much more one counts than an empty cell."),
    _flag("--confidence", type=click.Choice(CONFIDENCES), help="Events: how repeats add to that."),
    _flag("--nonnegative", is_flag=True, help="Keep every factor at or above zero."),
    _flag("--center", type=click.Choice(CENTERS), help="What is subtracted from the ratings."),
    _flag("--scale", type=click.Choice(SCALES), help="Which side is scaled to unit variance."),
    _flag("--weighting", type=float, help="p in λ·(count / mean count)^p. [default: by method]"),
    _flag("--accelerate/--no-accelerate", help="--no-accelerate takes the paper's exact update."),
    _flag(
        "--clip", type=float, nargs=2, metavar="LO HI", help="Limit predictions; an end may be inf."
    ),
    _flag("--dtype", type=click.Choice(DTYPES), help="The precision of the factors."),
    _flag("--max-iter", type=int, help="The most iterations at one λ. [default: by method]"),
    _flag("--tol", type=float, help="Stop at this relative change of the objective."),
    _flag("--seed", type=int, help="Seeds the start and the validation split."),
    _flag("--loss", type=click.Choice(LOSSES), help="ssgd: the loss. [default: squared]"),
    _flag("--gamma", type=float, help="soft-impute: use the concave MC+ penalty; above 1."),
    _flag("--probing", type=click.Choice(PROBINGS), help="ssgd: the probes. [default: columns]"),
    _flag("--nu", type=float, help="ssgd: the scale-free step size. [default: by shape]"),
    _flag("--delta", type=float, help="ssgd: sets λ by the penalty's share of the first loss."),
)


def feature_options(command: Command) -> Command:
    for side in ("item", "user"):
        text = f"bayes: a table of side information, with the {side}'s id in its first column."
        command = click.option(f"--{side}-features", metavar="TABLE", help=text)(command)
    return command


checkpoint_option = click.option(
    "--checkpoint", metavar="DIR", help="Keep progress here, and resume from it after a crash."
)
progress_option = click.option(
    "--progress/--no-progress", default=None, help="Show a progress bar. [default: on a terminal]"
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


def emit(facts: dict[str, Any], as_json: bool) -> None:
    """Print a command's result on stdout."""
    if as_json:
        click.echo(json.dumps(facts, allow_nan=False))
        return
    width = max(map(len, facts))
    for name, value in facts.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            click.echo(f"\n{_table(value)}")
        else:
            click.echo(f"{name:<{width}}  {_readable(value)}")


def _table(records: list[dict[str, Any]]) -> str:
    rows = [list(records[0]), *([_readable(v) for v in record.values()] for record in records)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def _readable(value: Any) -> str:
    if isinstance(value, bool) or value is None:
        return {True: "yes", False: "no", None: "-"}[value]
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        return " ".join(map(_readable, value[:8])) + (" ..." if len(value) > 8 else "") or "-"
    return str(value)
