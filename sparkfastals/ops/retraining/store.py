"""A store of published models: `versions/*/`, `runs/*.json` and the pointer `current.json`.

It needs no lock and no rename, so it works on object stores, and a killed run blocks nobody. Two
rules keep the pointer on a whole model however runs interleave:

1. A writer points only at a folder that it has just written itself. A rollback, too, writes a copy.
2. A folder is deleted only once it has been current and been replaced, or when it is a day old and
   was never listed. By rule 1 neither kind can become current.
"""

import contextlib
import hashlib
import json
import re
import uuid
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from typing import Any

from sparkfastals.core.locations import Location, locate
from sparkfastals.errors import InputError
from sparkfastals.model.data import ModelData
from sparkfastals.model.pointer import (
    FOLDER_NAME,
    POINTER,
    VERSIONS,
    Pointer,
    Version,
    read_pointer,
    write_pointer,
)
from sparkfastals.model.storage import load, save

RUNS = "runs"
_STAMP = "%Y%m%dT%H%M%SZ"
_ABANDONED_AFTER = timedelta(hours=24)
_PUBLISH_WITHIN = timedelta(hours=12)  # which leaves room for clocks that disagree


class Store:
    def __init__(self, path: str | Location) -> None:
        self.root = locate(path)
        foreign = [self.root.name] if self.root.is_file() else self.root.children()
        foreign = [name for name in foreign if not name.startswith((VERSIONS, RUNS, POINTER, "."))]
        if foreign and self.pointer() is None:
            raise InputError(
                f"{self.root} is not a store and is not empty (it holds {foreign[0]}), so nothing "
                "was written there. Set --store to a new folder."
            )

    def pointer(self) -> Pointer | None:
        return read_pointer(self.root)

    def published(self) -> tuple[Version, ModelData] | None:
        """The current version with its model."""
        while (pointer := self.pointer()) is not None:
            try:
                return pointer.current, load(self._folder(pointer.current.folder))
            except (InputError, OSError):
                if self.pointer() == pointer:
                    raise
        return None

    def stage(self, model: ModelData) -> str:
        """Write a model to a new folder, which readers do not see yet, and return its name."""
        name = f"{now():{_STAMP}}-{uuid.uuid4().hex[:12]}"
        save(model, self._folder(name))
        return name

    def publish(self, version: Version, previous: Pointer | None, keep: int) -> None:
        """Make a staged version current, and keep the `keep` newest."""
        older = previous.versions if previous else []
        kept = [version, *(other for other in older if other.run_id != version.run_id)][:keep]
        self._point(Pointer(version, kept))
        for dropped in {other.folder for other in older} - {other.folder for other in kept}:
            self.discard(dropped)
        with contextlib.suppress(OSError):
            self._sweep()

    def roll_back(self, run_id: str | None) -> Version:
        """Publish a kept version again: by default, the one that the current version replaced."""
        if (pointer := self.pointer()) is None:
            raise InputError(f"Nothing is published in {self.root}. Check --store.")
        if (target := pointer.find(run_id or pointer.current.replaced)) is None:
            wanted = f"of the run {run_id!r}" if run_id else f"before {pointer.current.run_id!r}"
            raise InputError(
                f"{self.root} keeps no version {wanted}. Give --rollback-to one of: "
                f"{', '.join(version.run_id for version in pointer.versions)}."
            )
        if target == pointer.current:
            return target
        copy = replace(target, folder=self.stage(load(self._folder(target.folder))))
        latest = (self.pointer() or pointer).versions
        if target not in latest:  # a run has published meanwhile
            latest = [*(other for other in latest if other.run_id != target.run_id), target]
        self._point(Pointer(copy, [copy if other == target else other for other in latest]))
        return copy

    def discard(self, folder: str) -> None:
        with contextlib.suppress(OSError):  # a later run sweeps up whatever this leaves
            self.root.filesystem.delete_dir(self._folder(folder).path)

    def read_run(self, run_id: str) -> dict[str, Any] | None:
        """What an earlier attempt at this run recorded."""
        pointer = self.pointer()
        if version := pointer and pointer.find(run_id):
            return version.record  # even if it was killed before it could write its own file
        file = self.root / RUNS / f"{file_name(run_id)}.json"
        if not file.is_file():
            return None
        try:
            return dict(json.loads(bytes(file.read())))
        except (ValueError, TypeError):
            raise InputError(f"{file} is damaged. Delete it, or give another --run-id.") from None

    def write_run(self, record: dict[str, Any]) -> None:
        (self.root / RUNS).make_folder()
        content = json.dumps(record, indent=1, allow_nan=False).encode()
        (self.root / RUNS / f"{file_name(record['run_id'])}.json").write(content)

    def _folder(self, name: str) -> Location:
        return self.root / VERSIONS / name

    def _point(self, pointer: Pointer) -> None:
        if _age(pointer.current.folder) > _PUBLISH_WITHIN:
            raise InputError("This run stood still for hours before publishing. Run it again.")
        write_pointer(self.root, pointer)

    def _sweep(self) -> None:
        """Delete what killed or overtaken runs left behind."""
        old = [name for name in (self.root / VERSIONS).children() if _age(name) > _ABANDONED_AFTER]
        if pointer := self.pointer():
            for name in set(old) - {version.folder for version in pointer.versions}:
                self.discard(name)


def now() -> datetime:
    return datetime.now(timezone.utc)


def file_name(run_id: str) -> str:
    """The id itself where it is safe on any filesystem, and else a form of it that is."""
    plain = re.sub(r"[^a-z0-9_.-]+", "-", run_id.lower()).strip(".-")[:80]
    if plain == run_id:
        return plain
    return f"{plain or 'run'}-{hashlib.sha256(run_id.encode(errors='replace')).hexdigest()[:12]}"


def _age(folder: str) -> timedelta:
    """Zero for a name that is not one of ours, so that it is never swept."""
    if not (match := FOLDER_NAME.fullmatch(folder)):
        return timedelta(0)
    return now() - datetime.strptime(match[1], _STAMP).replace(tzinfo=timezone.utc)
