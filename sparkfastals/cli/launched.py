"""What `launch` finds out about a job before it starts anything: is it valid, and how large?"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pyarrow.compute as pc
from click.core import ParameterSource

from sparkfastals.cli.job import CheckedJob, JobCommand
from sparkfastals.cli.main import cli
from sparkfastals.core import memory
from sparkfastals.core.kinds import kind_of
from sparkfastals.core.locations import locate
from sparkfastals.errors import InputError
from sparkfastals.io.files import expand
from sparkfastals.io.read import read_local
from sparkfastals.model import manifest, pointer
from sparkfastals.model.sides import NAMES
from sparkfastals.ops.launching.sizing import GIB, Workload
from sparkfastals.options import FitOptions

_SCRIPTS = {"train.py": "fit", "score.py": "predict", "retrain.py": "retrain"}  # those of jobs/
_WRAPPER = b"from sparkfastals.cli.main import main"
_LARGEST_COUNTED = GIB


class Unmeasured(InputError):
    """The size of a job is not given, and cannot be found."""


@dataclass(frozen=True)
class Launched:
    arguments: list[str]  # all that the job needs: what a job file gave is among them
    values: dict[str, Any]  # the command's parameters
    job: CheckedJob  # of a user's script nothing is known, so its job is empty

    def problem(self, shape: tuple[int, int] | None, entries: int | None = None) -> Workload | None:
        """The size of the job. Raises `Unmeasured` if that takes a `shape`, and none is given."""
        job, counted = self.job, 0
        try:
            if shape is None and job.options:
                shape, counted = _count(job, kind_of(job.options).reads_events)
            elif shape is None and job.model:
                return _model_size(job.model, job.distributes)
        except (InputError, OSError) as error:
            raise Unmeasured(
                f"Cannot size the job from here. {str(error).rstrip('.')}. Give the numbers of "
                "users and items as --shape USERS ITEMS."
            ) from None
        if shape is None:
            return None
        options = job.options or FitOptions()
        distributed = job.distributes and job.options is not None  # a model may not be in parts
        return Workload(*shape, options.rank, options.dtype, distributed, entries or counted)


def examine(arguments: Sequence[str], job_file: str | None = None) -> Launched:
    """Parse the job's command line as the job itself will, so that a mistake costs no cluster."""
    first, *rest = arguments
    name = _command_name(first)
    if name is None:
        return Launched(list(arguments), {}, CheckedJob(lambda: None))
    root = click.Context(cli, info_name="sparkfastals")
    command = cli.get_command(root, name)
    if not isinstance(command, JobCommand):
        raise InputError(
            f"{name!r} is not a job for Spark. Give a command such as fit, predict, evaluate or "
            "retrain, or a .py script."
        )
    inherited = ["--config", job_file] if job_file else []  # a job's own comes later, and wins
    with command.make_context(name, inherited + rest, root) as ctx:
        if ctx.params["master"] or ctx.params["remote"]:
            raise InputError(
                "The launcher chooses the cluster, so the job cannot set `master` or `remote`. "
                "Remove that from the job; `launch local --master URL` submits to an existing one."
            )
        return Launched([first, *_spelled(ctx)], ctx.params, command.job(ctx))


def _command_name(job: str) -> str | None:
    """The command that the job is or wraps."""
    if not job.endswith(".py"):
        return job
    script = Path(job)
    if not script.is_file():
        raise InputError(f"The script {job} does not exist. Name a file on this machine.")
    return _SCRIPTS.get(script.name) if _WRAPPER in script.read_bytes() else None


def _spelled(ctx: click.Context) -> Iterator[str]:
    """The parsed command line again. A job file, which may hold much else, need not go with it."""
    arguments = []
    for parameter in ctx.command.params:
        name = parameter.name or ""
        value = ctx.params.get(name)
        if value is None or ctx.get_parameter_source(name) == ParameterSource.DEFAULT:
            continue
        if not isinstance(parameter, click.Option):
            arguments.append(value)
        elif parameter.is_flag:
            yield from parameter.opts if value else parameter.secondary_opts
        else:
            for one in value if parameter.multiple else [value]:
                yield parameter.opts[0]
                yield from map(str, one if parameter.nargs > 1 else [one])
    yield from ("--", *arguments)


def _model_size(path: str, distributes: bool) -> Workload:
    facts = pointer.follow(locate(path), manifest.read)
    tables = facts["tables"]
    parted = tuple(side for side, name in enumerate(NAMES) if isinstance(tables.get(name), dict))
    shape = facts["users"], facts["items"], max(facts["rank"], 1)
    return Workload(*shape, facts["options"]["dtype"], parted=parted if distributes else ())


def _count(job: CheckedJob, events: bool) -> tuple[tuple[int, int], int]:
    """The shape of a fit's input, and its entries."""
    place, files = expand(job.entries[0])
    found = place.filesystem.get_file_info([file.path for file in files])
    size = sum(info.size or 0 for info in found)
    if size > _LARGEST_COUNTED:
        raise InputError(f"The input has {memory.format_bytes(size)}, too much to count here")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the job gives them
        table = read_local(job.entries[0], job.reading, events=events).table
    return (len(pc.unique(table["user"])), len(pc.unique(table["item"]))), len(table)
