"""The arrays of a checkpoint that lie on the executors: an `.npz` file for each shard."""

import functools
import io
import uuid
from typing import Any

import numpy as np

from sparkfastals.core import distributed
from sparkfastals.core.distributed import Tall
from sparkfastals.core.locations import Location
from sparkfastals.engines.base import Engine
from sparkfastals.training.checkpoint_keys import side_of

SUFFIX = ".checkpoint-part.npz"
Listing = dict[str, Any]  # the arrays' "keys", the "files", and the "cuts" between their rows


def write(folder: Location, slot: str, arrays: dict[str, Tall], engine: Engine) -> list[Listing]:
    """Take the executors' arrays out of `arrays` and write them, with a listing for each side.

    They get new names, so that the last checkpoint stays whole meanwhile.
    """
    return [_write(folder, slot, arrays, side, engine.numbers(side)) for side in engine.layout]


def _write(
    folder: Location, slot: str, arrays: dict[str, Tall], side: int, numbers: Tall
) -> Listing:
    keys = [key for key in arrays if side_of(key) == side]
    large = [arrays.pop(key) for key in keys]
    cuts, stamp = numbers.owner.cuts, uuid.uuid4().hex[:12]
    files = {first: f"{slot}.{stamp}.{first}{SUFFIX}" for first in cuts[:-1]}
    mark = folder / f"{slot}.{stamp}.mark{SUFFIX}"
    mark.write(b"")
    if not all(distributed.by_shard(_write_if_shared, mark, folder, files, numbers, *large)):
        for name, content in zip(files.values(), distributed.stream(encoded, *large), strict=True):
            (folder / name).write(content)
    return {"keys": keys, "files": list(files.values()), "cuts": cuts}


def placed(
    folder: Location, arrays: dict[str, np.ndarray], listings: list[Listing], engine: Engine
) -> dict[str, Tall]:
    """All the arrays, each where this engine wants it, whichever engine wrote them."""
    result = dict(arrays)
    for key, array in arrays.items():
        side = side_of(key)
        if side in engine.layout:
            result[key] = distributed.place(engine.numbers(side), functools.partial(_cut, array))
    for listing in listings:
        like = engine.numbers(side_of(listing["keys"][0]) or 0)
        found = distributed.place(like, functools.partial(_rows, folder, listing))
        result |= zip(listing["keys"], found, strict=True)
    return result


def _cut(array: np.ndarray, first: int, last: int) -> np.ndarray:
    return array[first:last]


def encoded(*arrays: Any, **named: Any) -> bytes:
    content = io.BytesIO()
    np.savez(content, *arrays, **named)
    return content.getvalue()


def decoded(place: Location) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(place.read()), allow_pickle=False) as file:
        return dict(file)


def _write_if_shared(
    mark: Location,
    folder: Location,
    files: dict[int, str],
    numbers: np.ndarray,
    *arrays: np.ndarray,
) -> bool:
    try:
        shared = mark.is_file()
        if shared:
            (folder / files[numbers[0]]).write(encoded(*arrays))
    except OSError:
        return False
    return shared


def _rows(folder: Location, listing: Listing, first: int, last: int) -> tuple[np.ndarray, ...]:
    pieces = []
    for name, start, stop in zip(
        listing["files"], listing["cuts"], listing["cuts"][1:], strict=False
    ):
        if start < max(last, 1) and stop > first:
            rows = slice(max(first - start, 0), last - start)
            pieces.append([array[rows] for array in decoded(folder / name).values()])
    return tuple(map(np.concatenate, zip(*pieces, strict=True)))
