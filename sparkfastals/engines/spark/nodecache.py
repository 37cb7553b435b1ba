"""An executor's memory-mapped files, in Spark's own scratch folders.

Spark sends a cached partition to Python anew for every task, which costs more than the kernel. So
workers keep blocks and slabs in files and map them; the operating system holds what fits in memory
and pages the rest. A file is only a cache: whatever is missing is made again.
"""

import contextlib
import mmap
import os
import pickle
import shutil
import tempfile
import uuid
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sparkfastals.kernels.layout import aligned_empty

_ALIGNMENT = 64
_PREFIX = 8  # bytes that give the length of the header
_NONCE = 16
_OWNER = "owner"


@dataclass(frozen=True)
class NodeCache:
    """One fit's files, each under a token and a name. With a key, all are encrypted."""

    fit: str
    key: bytes | None = field(default=None, repr=False)

    def folders(self) -> list[Path]:
        """One on each of the executor's disks."""
        disks = filter(None, os.environ.get("SPARK_LOCAL_DIRS", "").split(","))
        return [
            Path(disk, f"sparkfastals-{self.fit}")
            for disk in list(disks) or [tempfile.gettempdir()]
        ]

    def _path(self, token: str, name: str) -> Path:
        folders, file = self.folders(), f"{token}-{name}"
        return folders[zlib.crc32(file.encode()) % len(folders)] / file

    def put(self, token: str, name: str, value: Any) -> None:
        path = self._path(token, name)
        if not path.parent.is_dir():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            (path.parent / f"{_OWNER}-{os.getppid()}").touch()
            _remove_orphans(path.parent.parent)
        write(path, value, self.key)

    def get(self, token: str, name: str) -> Any:
        """The stored value, or None."""
        return read(self._path(token, name), self.key)

    def discard(self, token: str) -> None:
        for folder in self.folders():
            for path in folder.glob(f"{token}-*"):
                path.unlink(missing_ok=True)

    def remove(self) -> None:
        for folder in self.folders():
            shutil.rmtree(folder, ignore_errors=True)
            _remove_orphans(folder.parent)


def _remove_orphans(disk: Path) -> None:
    """Under an external shuffle service, Spark leaves a dead executor's folder beside this one."""
    if not disk.name.startswith("blockmgr-") or os.name != "posix":
        return
    with contextlib.suppress(OSError):
        for mark in list(disk.parent.glob(f"blockmgr-*/sparkfastals-*/{_OWNER}-*")):
            try:
                os.kill(int(mark.name.partition("-")[2]), 0)  # signal 0 only asks
            except ProcessLookupError:
                if mark.parents[1] != disk:
                    shutil.rmtree(mark.parent, ignore_errors=True)


def write(path: Path, value: Any, key: bytes | None) -> None:
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    with partial.open("wb") as file:
        file.writelines(sealed(value, key))
    partial.replace(path)


def read(path: Path, key: bytes | None) -> Any:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        # Copy-on-write keeps arrays writable, so that numba reuses the in-process compilation.
        return unsealed(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), key)
    return None


def sealed(value: Any, key: bytes | None) -> list[Any]:
    """As `serialize`, but with a key under AES in counter mode, as Spark encrypts its own files."""
    if key is None:
        return serialize(value)
    nonce = os.urandom(_NONCE)
    return [nonce, *map(_cipher(key, nonce).encryptor().update, serialize(value))]


def unsealed(content: Any, key: bytes | None) -> Any:
    if key is None:
        return restore(content)
    content = memoryview(content).cast("B")
    clear = aligned_empty(1, len(content), "uint8")[0]
    _cipher(key, bytes(content[:_NONCE])).decryptor().update_into(content[_NONCE:], clear.data)
    return restore(clear)


def _cipher(key: bytes, nonce: bytes) -> Any:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.CTR(nonce))


def aligned(parts: list[Any]) -> Any:
    """The runs of bytes joined, writable and on a cache line, so that no array need be copied."""
    out, at = aligned_empty(1, sum(map(len, parts)), "uint8")[0].data, 0
    for part in parts:
        out[at : (at := at + len(part))] = part
    return out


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
