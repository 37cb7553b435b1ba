"""How a model and its inputs reach Spark's Python workers, on classic and Connect sessions."""

import atexit
import contextlib
import functools
import os
import pickle
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pyarrow as pa

from sparkfastals.core.entries import is_connect
from sparkfastals.core.locations import Location, locate, redact
from sparkfastals.core.memory import format_bytes
from sparkfastals.errors import InputError
from sparkfastals.model.data import ModelData, with_side
from sparkfastals.model.parts import parted_name
from sparkfastals.model.storage import load, save
from sparkfastals.model.tables import Layout, size
from sparkfastals.scoring.spark.buckets import in_lists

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


class _Pickled:
    """Unpickles as the model. An encrypted broadcast cannot take arrays, though it can bytes."""

    def __init__(self, model: ModelData) -> None:
        self._model = model

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (pickle.dumps(self._model, pickle.HIGHEST_PROTOCOL),)


def ship(model: ModelData, session: Any, staging: Staging = None) -> Any:
    """A handle for a worker's function to hold.

    Its `value` is the model, with no rows on a side that is not in memory.
    """
    sent = replace(model)  # without its cached SVD
    if name := parted_name(model):
        layout = Layout.of(getattr(model, name))
        sent = with_side(model, name, layout.zeros(pa.array([], layout.arrow_type)))
    total = size(sent.users) + size(sent.items)
    connect = is_connect(session)
    if total <= (MESSAGE_BYTES if connect and staging is None else SMALL_BYTES):
        return _Inline(sent)
    if connect and staging is None:
        raise InputError(
            f"The model takes {format_bytes(total)}, too much for a Spark Connect message. Name a "
            "folder that this machine and the cluster share with --staging (staging=)."
        )
    place: Any = os.fspath(staging or "") if connect else session.sparkContext
    if model not in _shipped or _shipped[model][0] != place:
        _shipped[model] = place, _stage(sent, place) if connect else place.broadcast(_Pickled(sent))
    return _shipped[model][1]


def _stage(model: ModelData, staging: str) -> _Staged:
    folder, name = scratch_folder(staging)
    save(model, folder)
    return _Staged(name)


def scratch_folder(staging: str | os.PathLike[str]) -> tuple[Location, str]:
    """A new folder in the staging folder, removed when Python exits, and its path or URI."""
    name = f"sparkfastals-model-{uuid.uuid4().hex}"
    folder = locate(staging) / name

    @atexit.register
    def remove() -> None:
        with contextlib.suppress(OSError):
            folder.filesystem.delete_dir(folder.path)

    base, mark, query = os.fspath(staging).partition("?")
    return folder, folder.path if folder.is_local else f"{base.rstrip('/')}/{name}{mark}{query}"


def gathered(
    batches: Iterable[T], model: ModelData, size: Callable[[Any], int] = len
) -> Iterator[list[T]]:
    """Spark's small batches in lists long enough to repay hashing the model's ids for each."""
    wanted = min(max(len(model.users.ids), len(model.items.ids), 1 << 18), 1 << 21)
    return in_lists(batches, wanted, size)
