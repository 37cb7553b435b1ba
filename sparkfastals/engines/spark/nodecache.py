"""An executor's memory-mapped copies of blocks, in Spark's own scratch folder.

Spark sends a cached partition to Python anew for every task, which costs more than the kernel. So
workers keep blocks in files and map them; the operating system holds what fits in memory and pages
the rest. A copy is only a cache: whatever is missing is built again.
"""

import contextlib
import mmap
import os
import pickle
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import Any

_ALIGNMENT = 64
_PREFIX = 8  # bytes that give the length of the header


def folder(token: str) -> Path:
    """Inside the folder that Spark deletes when the executor exits."""
    scratch = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or tempfile.gettempdir()
    return Path(scratch, f"sparkfastals-{token}")


def put(token: str, name: str, value: Any) -> None:
    folder(token).mkdir(mode=0o700, parents=True, exist_ok=True)
    write(folder(token) / name, value)


def get(token: str, name: str) -> Any:
    """The stored value, or None."""
    return read(folder(token) / name)


def write(path: Path, value: Any) -> None:
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    with partial.open("wb") as file:
        file.writelines(serialize(value))
    partial.replace(path)


def read(path: Path) -> Any:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        # Copy-on-write keeps arrays writable, so that numba reuses the in-process compilation.
        return restore(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    return None


def serialize(value: Any) -> list[Any]:
    """Runs of bytes that, joined, lay out the value's arrays so that `restore` need not copy."""
    buffers: list[pickle.PickleBuffer] = []
    body = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    parts: list[Any] = [pickle.dumps((body, [buffer.raw().nbytes for buffer in buffers]))]
    parts.insert(0, len(parts[0]).to_bytes(_PREFIX, "little"))
    end = sum(map(len, parts))
    for buffer in buffers:
        parts += [bytes(-end % _ALIGNMENT), buffer.raw()]
        end += len(parts[-2]) + len(parts[-1])
    return parts


def restore(content: Any) -> Any:
    content = memoryview(content).cast("B")
    end = _PREFIX + int.from_bytes(content[:_PREFIX], "little")
    body, sizes = pickle.loads(content[_PREFIX:end])
    buffers = []
    for size in sizes:
        start = end + -end % _ALIGNMENT
        end = start + size
        buffers.append(content[start:end])
    return pickle.loads(body, buffers=buffers)


def discard(token: str) -> None:
    shutil.rmtree(folder(token), ignore_errors=True)
