"""What `launch` finds out about a job before it starts anything: is it valid, and how large?"""

import json
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import pyarrow.compute as pc

from sparkfastals.cli import rehearsal
from sparkfastals.cli.jobfile import JOB_FILE
from sparkfastals.core import memory
from sparkfastals.core.kinds import kind_of
from sparkfastals.core.locations import Location, locate, redact
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.model.pointer import follow
from sparkfastals.ops.launching.sizing import GIB, Workload

_SCRIPTS = {"train.py": "fit", "score.py": "predict", "retrain.py": "retrain"}  # those of jobs/
_WRAPPER = b"from sparkfastals.cli.main import main"
_PATHS = ("INPUT", "MODEL", "PAIRS", "FILE", "DIR", "TABLE", "TRAIN")  # the metavars of paths
_LARGEST_COUNTED = GIB
# Any other job, such as a script, may hold a whole model on the driver.
_DISTRIBUTED_FITS = ("fit", "retrain")
_SCORE_IN_PARTS = ("predict", "evaluate", "recommend", "similar")


@dataclass(frozen=True)
class Launched:
    command: str | None  # None for a script of the user's own
    arguments: list[str]  # as given, and the launcher's job file if the job has none
    values: dict[str, Any]  # the command's parameters
    paths: dict[str, str]  # those of them that are paths, by metavar or flag
    job_file: str | None

    def problem(self, shape: tuple[int, int] | None, entries: int | None = None) -> Workload | None:
        """The size of the job. Raises `Unmeasured` if that takes a `shape`, and none is given."""
        if "rank" not in self.values and "MODEL" in self.paths and shape is None:
            problem = follow(locate(self.paths["MODEL"]), _model_size)
            return replace(
                problem, distributed=problem.distributed and self.command in _SCORE_IN_PARTS
            )
        options = rehearsal.fit_options(self.command, self.values)
        source = self.values.get("source") if "rank" in self.values else None
        if shape is None and source is not None:
            shape, counted = _count(source, self.values, kind_of(options).reads_events)
            entries = entries or counted
        if shape is None:
            return None
        distributed = self.command in _DISTRIBUTED_FITS and not self.values.get("unshrink")
        return Workload(
            *shape,
            options.rank,
            options.dtype,
            distributed and options.can_distribute,
            entries or 0,
        )


class Unmeasured(InputError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"Cannot size the job from here. {cause.rstrip('.')}. Give the numbers of users and "
            "items as --shape USERS ITEMS."
        )


def examine(arguments: list[str], job_file: str | None, commands: Any) -> Launched:
    """Parse the job's command line as the job itself will, so that a mistake costs no cluster."""
    name = _command_name(arguments[0])
    if name is None:
        return Launched(None, arguments, {}, {}, None)
    root = click.Context(commands, info_name="sparkfastals")
    command = commands.get_command(root, name)
    flags = {flag for parameter in command.params for flag in parameter.opts} if command else set()
    if command is None or "--master" not in flags:
        raise InputError(
            f"{name!r} is not a job for Spark. Give a command such as fit, predict, evaluate or "
            "retrain, or a .py script."
        )
    if job_file and "--config" in flags:
        trial = command.make_context(name, arguments[1:], root, resilient_parsing=True)
        own = trial.meta.pop(JOB_FILE, None)
        arguments = arguments if own else [arguments[0], "--config", job_file, *arguments[1:]]
    ctx = command.make_context(name, arguments[1:], root)
    if ctx.params.get("master") or ctx.params.get("remote"):
        raise InputError(
            "The launcher chooses the cluster, so the job cannot set `master` or `remote`. Remove "
            "that from the job; `launch local --master URL` submits to an existing cluster."
        )
    with ctx:
        rehearsal.check_options(name, ctx.params)
    paths = {
        parameter.opts[0] if isinstance(parameter, click.Option) else metavar: value
        for parameter in command.params
        if (metavar := (parameter.metavar or parameter.name or "").upper().strip("[]")) in _PATHS
        and isinstance(value := ctx.params.get(parameter.name or ""), str)
    }
    return Launched(name, arguments, ctx.params, paths, ctx.meta.get(JOB_FILE))


def _command_name(job: str) -> str | None:
    """The command that the job is or wraps."""
    if not job.endswith(".py"):
        return job
    script = Path(job)
    if not script.is_file():
        raise InputError(f"The script {redact(job)} does not exist. Name a file on this machine.")
    return _SCRIPTS.get(script.name) if _WRAPPER in script.read_bytes() else None


def _model_size(folder: Location) -> Workload:
    from sparkfastals.model.storage import MANIFEST

    try:
        manifest = json.loads(bytes((folder / MANIFEST).read()))
        shape = manifest["users"], manifest["items"], max(manifest["rank"], 1)
        distributed = any(isinstance(table, dict) for table in manifest["tables"].values())
        return Workload(*shape, manifest["options"]["dtype"], distributed)
    except (OSError, AttributeError, ValueError, KeyError, TypeError):
        raise Unmeasured(f"{folder} does not open as a model") from None


def _count(source: str, values: dict[str, Any], events: bool) -> tuple[tuple[int, int], int]:
    """The shape and the entries."""
    from sparkfastals.io.files import expand
    from sparkfastals.io.read import read_local

    reading = rehearsal.build(ReadOptions, values)
    try:
        place, files = expand(source)
        found = place.filesystem.get_file_info([file.path for file in files])
        if (size := sum(info.size or 0 for info in found)) > _LARGEST_COUNTED:
            raise InputError(f"The input has {memory.format_bytes(size)}, too much to count here")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the job gives them
            table = read_local(source, reading, events=events).table
    except (InputError, OSError) as error:
        raise Unmeasured(str(error)) from None
    return (len(pc.unique(table["user"])), len(pc.unique(table["item"]))), len(table)
