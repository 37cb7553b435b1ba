"""How a model and its inputs reach Spark's Python workers, on classic and Connect sessions."""

import atexit
import contextlib
import functools
import os
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from sparkfastals.core.entries import is_connect
from sparkfastals.core.locations import locate, redact
from sparkfastals.core.memory import format_bytes
from sparkfastals.errors import InputError
from sparkfastals.model.data import ModelData
from sparkfastals.model.storage import load, save

MESSAGE_BYTES = 100 << 20  # of the 128 MiB that a Connect message may have
SMALL_BYTES = 1 << 20  # a model that simply travels with the function

Staging = str | os.PathLike[str] | None
T = TypeVar("T")

# A DataFrame is lazy and may outlive its model, so nothing here is destroyed along with a model.
# Spark drops a broadcast once no plan refers to it, and a staged copy goes when Python exits.
_shipped: "weakref.WeakKeyDictionary[ModelData, tuple[Any, Any]]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class _Inline:
    value: ModelData


@dataclass(frozen=True)
class _Staged:
    folder: str

    @property
    def value(self) -> ModelData:
        return _load_staged(self.folder)


@functools.lru_cache(1)
def _load_staged(folder: str) -> ModelData:
    if not locate(folder).is_folder():
        raise InputError(
            f"Spark's workers cannot see {redact(folder)}. Name a staging folder that this machine "
            "and the cluster share, such as a volume or a bucket."
        )
    return load(folder)


def ship(model: ModelData, session: Any, staging: Staging = None) -> Any:
    """A handle for a worker's function to hold. Its `value` is the model."""
    sides = model.users, model.items
    size = sum(array.nbytes for side in sides for array in vars(side).values())
    connect = is_connect(session)
    if size <= (MESSAGE_BYTES if connect and staging is None else SMALL_BYTES):
        return _Inline(replace(model))  # without its cached SVD
    if connect and staging is None:
        raise InputError(
            f"The model takes {format_bytes(size)}, too much for a Spark Connect message. Name a "
            "folder that this machine and the cluster share with --staging (staging=)."
        )
    place: Any = os.fspath(staging or "") if connect else session.sparkContext
    if model not in _shipped or _shipped[model][0] != place:
        _shipped[model] = (
            place,
            _stage(model, place) if connect else place.broadcast(replace(model)),
        )
    return _shipped[model][1]


def _stage(model: ModelData, staging: str) -> _Staged:
    name = f"sparkfastals-model-{uuid.uuid4().hex}"
    folder = locate(staging) / name

    @atexit.register
    def remove() -> None:
        with contextlib.suppress(OSError):
            folder.filesystem.delete_dir(folder.path)

    save(model, folder)
    base, mark, query = staging.partition("?")
    return _Staged(folder.path if folder.is_local else f"{base.rstrip('/')}/{name}{mark}{query}")


def gathered(
    batches: Iterable[T], model: ModelData, size: Callable[[Any], int] = len
) -> Iterator[list[T]]:
    """Spark's small batches in lists long enough to repay hashing the model's ids for each."""
    wanted = min(max(len(model.users.ids), len(model.items.ids), 1 << 18), 1 << 21)
    held: list[T] = []
    count = 0
    for batch in batches:
        held.append(batch)
        count += size(batch)
        if count >= wanted:
            yield held
            held, count = [], 0
    if count:
        yield held
