"""A side that is not in memory: Parquet parts, each of a range of ids, in a folder or on Spark.

A part is small enough to be read whole, checked against its checksum, by any process. The driver
holds only the list of them.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from sparkfastals.core.locations import Location
from sparkfastals.core.ranges import range_of
from sparkfastals.engines.spark import access
from sparkfastals.errors import InputError
from sparkfastals.model import tables
from sparkfastals.model.layout import Layout
from sparkfastals.model.side import Places, Remote, Side

PART_BYTES = 16 << 20


@dataclass(frozen=True)
class Part:
    checksum: str
    rows: int
    first: int | str  # its least and its greatest id
    last: int | str
    id_bytes: int
    entries: int  # the sum of the counts
    rated: int  # the rows whose count is not zero
    scale: float  # the median

    def file(self, name: str) -> str:
        return f"{name}.{self.checksum[:16]}.parquet"


def cut(side: Side) -> Iterator[tuple[Part, pa.Buffer]]:
    """Rows that are in memory as parts, each with its content."""
    rows = len(side.ids)
    step = math.ceil(rows / math.ceil(side.nbytes / PART_BYTES)) if rows else 1
    for start in range(0, rows, step):
        some = side.take(slice(start, start + step))
        content = some.encode()
        ids = *some.id_range(), some.ids.nbytes
        counts = int(some.count.sum()), int(np.count_nonzero(some.count))
        scale = float(np.median(some.scale))
        yield Part(tables.checksum(content), len(some.ids), *ids, *counts, scale), content


def write(name: str, folder: Location, contents: Iterable[tuple[Part, Any]]) -> list[Part]:
    written = []
    for part, content in contents:
        (folder / part.file(name)).write(content)
        written.append(part)
    return written


class Source(Protocol):
    """Where the parts are. `str()` names it for the user."""

    def read(self, files: Sequence[str]) -> Iterable[pa.Buffer | bytes | None]:
        """The content of each in turn, or None where there is none."""


@dataclass(frozen=True)
class Folder:
    place: Location

    def __str__(self) -> str:
        return str(self.place)

    def read(self, files: Sequence[str]) -> Iterator[pa.Buffer | None]:
        for file in files:
            try:
                yield (self.place / file).read()
            except FileNotFoundError:
                yield None


class Parted(Remote):
    """It has no arrays, and answers from the list of its parts, or by reading some of them."""

    __repr__ = object.__repr__

    def __init__(self, name: str, layout: Layout, parts: Sequence[Part], source: Source) -> None:
        self.name, self._layout, self.parts, self.source = name, layout, tuple(parts), source
        self._select: Callable[[Side], Side] | None = None

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def rank(self) -> int:
        return self.layout.columns["factors"][1][0]

    @property
    def nbytes(self) -> int:
        return sum(part.id_bytes for part in self.parts) + self.rows * self.layout.record.itemsize

    def mean_count(self) -> float:
        rated = sum(part.rated for part in self.parts)
        return sum(part.entries for part in self.parts) / rated if rated else 1.0

    def median_scales(self) -> list[tuple[float, int]]:
        return [(part.scale, part.rows) for part in self.parts]

    def id_range(self) -> tuple[Any, Any]:
        return self.parts[0].first, self.parts[-1].last

    def pieces_with(self, ids: pa.Array, every: bool = False) -> Iterable[tuple[Side, Places]]:
        numbers = range_of(self.firsts, ids).astype(np.min_scalar_type(len(self.parts)))
        sizes = np.bincount(numbers, minlength=len(self.parts))
        places = np.split(np.argsort(numbers, kind="stable"), np.cumsum(sizes))
        needed = np.flatnonzero(sizes + every)
        return zip(self.pieces(needed), (places[number] for number in needed), strict=True)

    def likeliest_piece(self, ids: pa.Array) -> tuple[Side, pa.Array]:
        numbers = range_of(self.firsts, ids)
        fullest = int(np.bincount(numbers).argmax())
        return self.piece(fullest), ids.take(np.flatnonzero(numbers == fullest))

    def readable_by(self, workers: access.Workers) -> bool:
        source = self.source
        return isinstance(source, Folder) and access.can_read(workers, source.place / self.files[0])

    def piece(self, number: int) -> Side:
        (side,) = self.pieces([number])
        return side

    def write_parts(self, name: str, folder: Location) -> Side:
        return Parted(name, self.layout, write(name, folder, self.contents()), Folder(folder))

    def at(self, source: Source) -> "Parted":
        moved = copy.copy(self)
        moved.source = source
        return moved

    def selected(self, select: Callable[[Side], Side]) -> Side:
        limited = copy.copy(self)
        limited._select = select
        return limited

    @property
    def files(self) -> list[str]:
        return [part.file(self.name) for part in self.parts]

    @property
    def firsts(self) -> pa.Array:
        return pa.array([part.first for part in self.parts], self.layout.arrow_type)

    def contents(self, numbers: Iterable[int] | None = None) -> Iterator[tuple[Part, Any]]:
        """These parts, by default all, each with its checked content."""
        parts = self.parts if numbers is None else [self.parts[number] for number in numbers]
        files = [part.file(self.name) for part in parts]
        for part, file, content in zip(parts, files, self.source.read(files), strict=True):
            if content is None or tables.checksum(content) != part.checksum:
                raise damaged(self.source, f"{file} is missing, cut short or altered", REPLACED)
            yield part, content

    def pieces(self, numbers: Iterable[int] | None = None) -> Iterator[Side]:
        """These parts, by default all, one at a time."""
        for part, content in self.contents(numbers):
            try:
                side = tables.decode(content, self.rank, self.layout.columns["factors"][0])
                if len(side.ids) != part.rows or side.layout != self.layout:
                    raise ValueError(f"{part.file(self.name)} has other rows than are listed")
            except (KeyError, TypeError, ValueError, pa.ArrowException) as error:
                raise damaged(self.source, f"its content is not as expected ({error})") from None
            yield self._select(side) if self._select else side


REPLACED = " If another model was saved there meanwhile, open it again."


def damaged(where: object, cause: str, more: str = "") -> InputError:
    remedy = "Restore a copy, or fit it again."
    return InputError(f"The model {where} is damaged: {cause}. {remedy}{more}")
