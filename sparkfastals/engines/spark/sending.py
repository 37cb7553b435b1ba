"""The handles of values that the driver sends to every task.

A large value lies in one file on each executor, which all its Python workers map. What Spark asks
to have encrypted cannot be shared in that way: each worker decrypts its own copy into memory.
"""

import contextlib
import functools
import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sparkfastals.core.serializing import Runs, aligned, from_bytes, restore, serialize
from sparkfastals.engines.spark.task_files import ExecutorCache, mapped_file

LARGE_BYTES = 1 << 20  # anything smaller is not worth a file
LANDED = ExecutorCache("sent", "sparkfastals.")  # of all fits and models. A fit's end empties it.
_RECENT = 4  # values that a folder keeps, and a worker: a model's sides, and what is made of them
_lasting: dict[str, Any] = {}


class Sent(ABC):
    size = 0  # the bytes that travel with the task's function

    def __init__(self, lasting: bool) -> None:
        """With `lasting`, a worker's next tasks get the very same object."""
        self.name, self._lasting = uuid.uuid4().hex, lasting

    @functools.cached_property
    def value(self) -> Any:
        if not self._lasting:
            return self._read()
        if self.name not in _lasting:
            _lasting[self.name] = self._read()
            for name in list(_lasting)[:-_RECENT]:
                del _lasting[name]
        return _lasting[self.name]

    @abstractmethod
    def _read(self) -> Any: ...

    def destroy(self) -> None:  # noqa: B027
        pass


class Pickled(Sent):
    """A value that travels with the task's function. A `private` one is written to no file."""

    def __init__(self, runs: Runs, lasting: bool, private: bool) -> None:
        super().__init__(lasting)
        self._content = b"".join(runs)
        self.size, self._private = len(self._content), private

    def _read(self) -> Any:
        content, self._content = self._content, b""
        if self._private or self.size <= LARGE_BYTES:
            return from_bytes(content)
        return restore(landed(self.name, lambda: [content]))


def shared(name: str, build: Callable[[], Any], key: bytes | None) -> Any:
    """In a task: what `build` gives, built once on this executor. `name` is unique to that."""
    return build() if key else restore(landed(name, lambda: serialize(build())))


def landed(name: str, fetch: Callable[[], Runs]) -> Any:
    """The content, mapped from a file that the first worker to come writes while others wait.

    Such a file may be deleted at any time: those that have mapped it keep it, and the next to come
    writes it again. Without a scratch folder, or room in it, each worker has a copy of its own.
    """
    fetch = functools.cache(fetch)
    with contextlib.suppress(OSError, ImportError):
        import fcntl

        if "SPARK_LOCAL_DIRS" in os.environ:  # which, unlike /tmp, no other user can write to
            path = LANDED.path(name)
            path.parent.mkdir(mode=0o700, exist_ok=True)
            with open(f"{path}.lock", "w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                if not path.exists():
                    _remove_oldest(path.parent)
                    LANDED.write(name, fetch())
                return mapped_file(path)
    return aligned(fetch())


def _remove_oldest(folder: Path) -> None:
    with contextlib.suppress(OSError):  # another worker is at it too
        for lock in sorted(folder.glob("*.lock"), key=os.path.getmtime)[:-_RECENT]:
            for path in folder.glob(f"{lock.stem}*"):
                path.unlink()
