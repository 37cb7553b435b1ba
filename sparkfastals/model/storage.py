"""Models on disk: `model.json`, `users.parquet` and `items.parquet`. See docs/model.md.

A save needs nothing of the filesystem except that one file appears whole, so it is safe on object
stores too. It writes each table under a name that has its checksum, then replaces `model.json`,
which lists the checksums, and only then gives the tables their plain names. A load takes whichever
of the two names has the listed checksum.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkfastals._version import __version__
from sparkfastals.core.locations import TEMPORARY_SUFFIX, Location, locate
from sparkfastals.errors import InputError
from sparkfastals.model.data import ModelData, Side, Training
from sparkfastals.model.pointer import follow
from sparkfastals.options import FitOptions

FORMAT = "sparkfastals model"
FORMAT_VERSION = 1
MANIFEST = "model.json"
_TABLES = ("users", "items")
_LEFTOVER = re.compile(
    r"(users|items)\.[0-9a-f]{16}\.pending|(users\.|items\.|model\.json).*"
    + re.escape(TEMPORARY_SUFFIX)
)
_LOAD_ATTEMPTS = 5

Path = str | os.PathLike[str] | Location


def check_destination(path: Path) -> Location:
    """Refuse a place where saving would destroy something that is not a model."""
    folder = locate(path)
    if folder.is_file():
        raise InputError(f"{folder} is a file, and a model is a folder. Choose another path.")
    names = [name for name in folder.children() if not _LEFTOVER.fullmatch(name)]
    if names and not (MANIFEST in names and FORMAT.encode() in bytes((folder / MANIFEST).read())):
        raise InputError(
            f"{folder} is not a model and is not empty (it holds {names[0]}), so nothing was "
            "written there. Choose a new folder, or empty this one."
        )
    if folder.is_local:
        existing = folder.path
        while not os.path.exists(existing):
            existing = os.path.dirname(existing)
        if not (os.path.isdir(existing) and os.access(existing, os.W_OK)):
            raise InputError(f"Cannot write {folder}: {existing} is not a writable folder.")
    return folder


def save(model: ModelData, path: Path) -> None:
    folder = check_destination(path)
    tables = dict(zip(_TABLES, map(_encode, (model.users, model.items)), strict=True))
    checksums = {name: _checksum(content) for name, content in tables.items()}
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "users": len(model.users.ids),
        "items": len(model.items.ids),
        "mean": model.mean,
        "rank": model.rank,
        "options": dataclasses.asdict(model.options) | {"weighting": model.options.power},
        "training": dataclasses.asdict(model.training),
        "tables": checksums,
    }
    manifest["checksum"] = _manifest_checksum(manifest)
    folder.make_folder()
    with _sole_writer(folder):
        for name, content in tables.items():
            _pending(folder, name, checksums[name]).write(content)
        (folder / MANIFEST).write(json.dumps(manifest, indent=1, allow_nan=False).encode())
        for name in tables:
            _pending(folder, name, checksums[name]).move(folder / f"{name}.parquet")
        for name in filter(_LEFTOVER.fullmatch, folder.children()):
            (folder / name).delete_file()


@contextlib.contextmanager
def _sole_writer(folder: Location) -> Iterator[None]:
    """Make saves to one local folder take turns, where the filesystem has locks."""
    with contextlib.ExitStack() as stack:
        if folder.is_local:
            with contextlib.suppress(ImportError, OSError):
                import fcntl

                handle = os.open(folder.path, os.O_RDONLY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def load(path: Path) -> ModelData:
    """A saved model, or the published version of a store."""
    return follow(locate(path), _load)


def _load(folder: Location) -> ModelData:
    for _ in range(_LOAD_ATTEMPTS):  # more than one only while another process is saving
        manifest = _read_manifest(folder)
        tables = {name: _read_table(folder, name, manifest["tables"][name]) for name in _TABLES}
        if missing := [name for name, content in tables.items() if content is None]:
            if _read_manifest(folder) == manifest:
                raise _damaged(folder, f"{missing[0]}.parquet is missing, cut short or altered")
            continue
        try:
            options = FitOptions(**manifest["options"])
            users, items = (_decode(t, manifest["rank"], options.dtype) for t in tables.values())
            return ModelData(
                users, items, manifest["mean"], options, Training(**manifest["training"])
            )
        except (KeyError, TypeError, ValueError, pa.ArrowException) as error:
            raise _damaged(folder, f"its content is not as expected ({error})") from None
    raise InputError(f"{folder} kept changing while it was read. Load it when saving has stopped.")


def _read_manifest(folder: Location) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        raise InputError(
            f"{folder} is not a model: it has no {MANIFEST}. Name the folder that a fit wrote."
        )
    try:
        manifest = json.loads(bytes((folder / MANIFEST).read()))
    except (ValueError, RecursionError):
        raise _damaged(folder, f"{MANIFEST} is cut short or is not JSON") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{folder} is not a sparkfastals model. Name the folder that a fit wrote.")
    version = manifest.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and sparkfastals {__version__} reads up to "
            f"version {FORMAT_VERSION}. Upgrade sparkfastals."
        )
    tables = manifest.get("tables")
    listed = isinstance(tables, dict) and all(isinstance(tables.get(t), str) for t in _TABLES)
    if not listed or manifest.get("checksum") != _manifest_checksum(manifest):
        raise _damaged(folder, f"{MANIFEST} was altered")
    return manifest


def _read_table(folder: Location, name: str, checksum: str) -> pa.Buffer | None:
    # A save moves the first to the second, so in this order the table cannot slip past.
    for file in (_pending(folder, name, checksum), folder / f"{name}.parquet"):
        with contextlib.suppress(FileNotFoundError):
            content = file.read()
            if _checksum(content) == checksum:
                return content
    return None


def _pending(folder: Location, name: str, checksum: str) -> Location:
    return folder / f"{name}.{checksum[:16]}.pending"


def _damaged(folder: Location, cause: str) -> InputError:
    return InputError(f"The model {folder} is damaged: {cause}. Restore a copy, or fit it again.")


def _checksum(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()


def _manifest_checksum(manifest: dict[str, Any]) -> str:
    rest = {key: value for key, value in manifest.items() if key != "checksum"}
    return _checksum(json.dumps(rest, sort_keys=True).encode())


def _encode(side: Side) -> pa.Buffer:
    rows, rank = side.factors.shape
    offsets = np.arange(rows + 1, dtype=np.int64) * rank
    factors = pa.LargeListArray.from_arrays(offsets, side.factors.ravel())
    columns = {"id": side.ids, "bias": side.bias, "scale": side.scale, "count": side.count}
    sink = pa.BufferOutputStream()
    table = pa.table(columns | {"factors": factors})
    pq.write_table(table, sink, use_dictionary=False, row_group_size=1 << 18)
    return sink.getvalue()


def _decode(content: pa.Buffer, rank: int, dtype: str) -> Side:
    table = pq.ParquetFile(pa.BufferReader(content)).read()
    bias, scale, count = (table[name].to_numpy() for name in ("bias", "scale", "count"))
    factors = table["factors"].combine_chunks().flatten().to_numpy().astype(dtype)
    return Side(table["id"].combine_chunks(), bias, scale, count, factors.reshape(len(table), rank))
