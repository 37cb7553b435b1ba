"""Where a task finds a fit's files: in its executor's cache, or in the staging folder.

Spark sends a cached partition to Python anew for every task, which costs more than the kernel. So
workers keep blocks and results in files, and map them. A file on an executor is only a cache:
Spark or the staging folder has the copy that counts.

A file's name is a *token*, a hyphen and the rest. The driver says which tokens are still needed.
"""

import contextlib
import mmap
import os
import shutil
import socket
import tempfile
import uuid
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sparkfastals.core.locations import Location
from sparkfastals.core.serializing import Runs, aligned, restore, serialize
from sparkfastals.engines.spark import wire_format
from sparkfastals.engines.spark.wire_format import FILE, Record


@dataclass(frozen=True)
class ExecutorCache:
    """A folder, such as one fit's, on each of an executor's scratch disks."""

    name: str
    prefix: str = "sparkfastals-"

    def folders(self) -> list[Path]:
        disks = list(filter(None, os.environ.get("SPARK_LOCAL_DIRS", "").split(",")))
        return [Path(disk, self.prefix + self.name) for disk in disks or [tempfile.gettempdir()]]

    def executor(self) -> str:
        """The same for all the workers that share this cache."""
        return f"{socket.gethostname()}:{self.folders()[0]}"

    def path(self, file: str) -> Path:
        folders = self.folders()
        return folders[zlib.crc32(file.encode()) % len(folders)] / file

    def write(self, file: str, content: Runs) -> bool:
        """False if there is no folder to write to, or no room in it."""
        path = self.path(file)
        partial = path.with_name(f"{file}.{uuid.uuid4().hex}")
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                with partial.open("wb") as opened:  # not flushed to the disk: a cache may be lost
                    opened.writelines(content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
            return True
        return False

    def read(self, file: str) -> Any:
        with contextlib.suppress(OSError):
            return mapped_file(self.path(file))
        return None

    def keep_only(self, tokens: frozenset[str]) -> None:
        for folder in self.folders():
            with contextlib.suppress(OSError):
                for file in os.listdir(folder):
                    if file.partition("-")[0] not in tokens:
                        (folder / file).unlink(missing_ok=True)

    def remove(self) -> None:
        """With this fit's folders of other executors on the disk: a dead one's may be left."""
        for folder in self.folders():
            for own in (folder, *folder.parents[1].glob(f"blockmgr-*/{folder.name}")):
                shutil.rmtree(own, ignore_errors=True)


@dataclass(frozen=True)
class StagingFolder:
    """One fit's folder, shared by all. Only the driver makes it, so no late task can revive it."""

    folder: Location

    def write(self, file: str, content: Runs) -> None:
        (self.folder / file).write(b"".join(content))

    def read(self, file: str) -> Any:
        with contextlib.suppress(FileNotFoundError):
            if self.folder.is_local:
                return mapped_file(Path(self.folder.path, file))
            return (self.folder / file).read()
        return None

    def discard(self, tokens: list[str]) -> None:
        with contextlib.suppress(OSError):  # never hide the error that is being handled
            for file in self.folder.children():
                if file.partition("-")[0] in tokens:
                    (self.folder / file).delete_file()

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            self.folder.filesystem.delete_dir(self.folder.path)


@dataclass
class TaskFiles:
    """A task's files. What the cache cannot take goes to the staging folder, or stays in memory."""

    cache: ExecutorCache | None
    staging: StagingFolder | None
    key: bytes | None = field(repr=False)  # under which all of them are encrypted
    live: frozenset[str] = frozenset()  # the tokens that the fit still needs
    blocks: set[int] = field(default_factory=set)  # that this task has been sent
    outbox: list[tuple[str, Runs]] = field(default_factory=list)  # files for Spark to keep
    unwritten: dict[str, Any] = field(default_factory=dict)  # files that found no place

    def put(self, file: str, value: Any, keep: bool = False) -> None:
        """With `keep`, the value outlives this executor."""
        content = serialize(value, self.key)
        self.write(file, content, keep)
        if keep and self.staging is None:
            self.outbox.append((file, content))

    def write(self, file: str, content: Runs, keep: bool = False) -> None:
        cached = self.cache is not None and self.cache.write(file, content)
        if self.staging and (keep or not cached):
            self.staging.write(file, content)
        elif not cached:
            self.unwritten[file] = aligned(content)

    def get(self, file: str) -> Any:
        """The stored value, or None."""
        content = self.unwritten.get(file) or (self.cache and self.cache.read(file))
        if not content and self.staging:
            content = self.staging.read(file)
            if content and self.cache:
                self.cache.write(file, [content])
        return restore(content, self.key) if content else None

    def receive(self, sent: Iterable[Record]) -> Iterator[tuple[int, str, Any]]:
        """Read a task's input. Stores each live file in it, and yields block, name and content."""

        def files() -> Iterator[Record]:
            for record in sent:
                self.blocks.add(record.block)
                if record.tag == FILE:
                    yield record

        if self.cache:
            self.cache.keep_only(self.live)
        for _, block, file, content in wire_format.assembled(files()):
            if file.partition("-")[0] in self.live:
                if not (self.cache and self.cache.read(file)):
                    self.write(file, [content])
                yield block, file, content


def mapped_file(path: str | Path) -> Any:
    with open(path, "rb") as file:
        # Copy-on-write keeps arrays writable, so that numba reuses the in-process compilation.
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
