"""The files that a path, a folder or a glob stands for."""

import contextlib
import fnmatch
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

from pyarrow import fs

from sparkfastals.core.locations import TEMPORARY_SUFFIX, Location, locate
from sparkfastals.errors import InputError
from sparkfastals.io.columns import listing
from sparkfastals.io.packing import is_data_name
from sparkfastals.io.streams import Stream

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_GLOB = re.compile(r"[*?\[]")


def exists(place: Location) -> bool:
    if place.is_local:
        return os.path.exists(place.path)
    return place.filesystem.get_file_info(place.path).type != fs.FileType.NotFound


def expand(path: Any) -> tuple[Location, list[Location]]:
    """The place that a path names, and its files in order of their names; perhaps none."""
    place = locate(path)
    if exists(place) or not _GLOB.search(place.path):
        return place, _within(place) if exists(place) else []
    steps = place.path.split("/")
    fixed = next(at for at, step in enumerate(steps) if _GLOB.search(step))
    name = "/".join(place.name.split("/")[: fixed - len(steps)]) or "."
    root = Location(place.filesystem, "/".join(steps[:fixed]) or "/", name)
    found = {file.path: file for match in _glob(root, steps[fixed:]) for file in _within(match)}
    return place, [found[path] for path in sorted(found)]


def _glob(place: Location, steps: list[str]) -> Iterator[Location]:
    if not steps:
        yield place
    elif place.is_folder():
        if steps[0] == "**":
            yield from _glob(place, steps[1:])
        for child in place.children():
            if child == steps[0] or (is_wanted(child) and fnmatch.fnmatchcase(child, steps[0])):
                yield from _glob(place / child, steps if steps[0] == "**" else steps[1:])


def is_wanted(name: str) -> bool:
    return (is_data_name(name) or re.match("_[^=]*=", name) is not None) and not name.endswith(
        TEMPORARY_SUFFIX
    )


def is_delta(place: Location) -> bool:
    return place.is_folder() and (place / "_delta_log").is_folder()


def _within(place: Location) -> list[Location]:
    if not place.is_folder():
        return [place]
    found = place.filesystem.get_file_info(fs.FileSelector(place.path, recursive=True))
    inner = (info.path[len(place.path) :].lstrip("/") for info in found if info.size)
    names = sorted(name for name in inner if all(map(is_wanted, name.split("/"))))
    refuse_mixed(str(place), names)
    return [place / name for name in names]


def refuse_mixed(folder: str, names: Sequence[str]) -> None:
    """A folder is one table, so its files must be of one kind."""
    stems = (re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", name.lower()) for name in names)
    kinds = {re.sub(r"[0-9]", "", os.path.splitext(stem)[1]) for stem in stems}
    if len(kinds) > 1:
        raise InputError(
            f"The folder {folder} holds files of several kinds: {listing(names)}. Name one file, "
            f"or those of one kind with a pattern such as '{folder}/*{max(kinds)}'."
        )


def partition_of(path: str, root: str) -> dict[str, str | None]:
    """The columns that folders such as `item=17` give, below the part that the user typed out."""
    typed = _GLOB.split(root)[0].count("/") + (not _GLOB.search(root))
    pairs = (step.split("=", 1) for step in path.split("/")[typed:-1] if "=" in step)
    return {
        unquote(key): None if value == _NULL_PARTITION else unquote(value) for key, value in pairs
    }


def not_found(place: Location) -> InputError:
    if place.is_folder():
        return InputError(f"The folder {place} holds no data files. Check the path.")
    if _GLOB.search(place.path):
        return InputError(f"No file matches {place}. Check the pattern.")
    hint = ""
    if re.fullmatch(r"\w+(\.\w+){1,2}", place.name):
        hint = " A table in Spark's catalog is read only on Spark (--master or --remote)."
    return InputError(f"{place} does not exist. Check the path.{hint}")


@contextlib.contextmanager
def opened(place: Location) -> Iterator[Stream]:
    if place.is_local and not os.path.isfile(place.path):  # a pipe
        with open(place.path, "rb") as pipe:
            yield Stream.of(pipe)
    else:
        with place.filesystem.open_input_file(place.path) as file:
            yield Stream.of(file, seekable=True)
