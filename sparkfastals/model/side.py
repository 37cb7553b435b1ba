"""The users or the items of a model, behind one interface wherever their rows lie.

A `Side` has its rows in memory. Inside the package they may also lie on the executors of a fit
(`sharded.py`) or in stored parts (`parted.py`). Code for any side uses only these:

- to count: `rows`, `rank`, `layout`, `nbytes`, `mean_count`;
- to look up by id: `lookup`, `aligned`, `holding`;
- to go through in pieces: `pieces`, `pieces_with`, `firsts`, `piece`, `selected`, `held`,
  `gathered`;
- to write: `write_parts` and `tables`.

The pieces and rows that they give are in memory, and only such a side has arrays to index.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sparkfastals.core import distributed
from sparkfastals.core.arrays import mean_count
from sparkfastals.core.distributed import Tall
from sparkfastals.core.ids import lookup
from sparkfastals.core.locations import Location
from sparkfastals.engines.spark import access
from sparkfastals.model.layout import EXTRA, Layout

_GROUP_BYTES = 32 << 20  # of a row group's numbers

Places = np.ndarray | slice


@dataclass(frozen=True, eq=False)
class Side:
    """The users or the items: one element, or one row of `factors`, for each id."""

    ids: pa.Array  # ascending
    bias: np.ndarray  # float64
    scale: np.ndarray  # float64
    count: np.ndarray  # int64: entries in training
    factors: np.ndarray  # (ids, rank), in the fit's dtype
    # A method's further arrays, 1-D or 2-D.
    extra: dict[str, np.ndarray] | None = field(default=None, kw_only=True)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """Every array but the ids, by the name of its column in storage."""
        own = {"bias": self.bias, "scale": self.scale, "count": self.count, "factors": self.factors}
        return own | {EXTRA + name: array for name, array in (self.extra or {}).items()}

    @classmethod
    def of(cls, ids: pa.Array, columns: Mapping[str, Any]) -> "Side":
        """The inverse of `columns`."""
        extra = {k.removeprefix(EXTRA): v for k, v in columns.items() if k.startswith(EXTRA)}
        own = {k: v for k, v in columns.items() if not k.startswith(EXTRA)}
        return cls(ids, **own, extra=extra or None)

    def take(self, rows: Places) -> "Side":
        return Side.of(at(self.ids, rows), {k: array[rows] for k, array in self.columns.items()})

    @property
    def rows(self) -> int:
        return len(self.ids)

    @property
    def layout(self) -> Layout:
        columns = {name: (one.dtype.name, one.shape[1:]) for name, one in self.columns.items()}
        return Layout.parse(str(self.ids.type), columns)

    @property
    def rank(self) -> int:
        return self.factors.shape[1]

    @property
    def nbytes(self) -> int:
        """What it takes in memory, or would."""
        return self.ids.nbytes + self.rows * self.layout.record.itemsize

    def mean_count(self) -> float:
        return mean_count(self.count)

    def median_scales(self) -> list[tuple[float, int]]:
        """Of each piece, with its number of rows."""
        return distributed.by_shard(_median_and_length, self.scale)

    def id_range(self) -> tuple[Any, Any]:
        """The least and the greatest id."""
        return self.ids[0].as_py(), self.ids[-1].as_py()

    def lookup(self, ids: pa.Array) -> tuple["Side", np.ndarray]:
        """A row for each id, and which ids are known. It reads only the pieces that it needs.

        New ids get zeros and the median scale: of several pieces, the median of their medians.
        """
        result, found = Side.of(ids, self.layout.zeros(len(ids))), np.zeros(len(ids), bool)
        for piece, asked in self.pieces_with(ids) if len(ids) else ():
            rows = lookup(piece.ids, at(ids, asked))
            places = np.arange(len(ids))[asked][rows >= 0]
            for name, array in result.columns.items():
                array[places] = piece.columns[name][rows[rows >= 0]]
            found[places] = True
        if not found.all():
            scales, sizes = zip(*sorted(self.median_scales()), strict=True)
            totals = np.cumsum(sizes)
            result.scale[~found] = scales[np.searchsorted(totals, totals[-1] / 2)]
        return result, found

    def aligned(self, ids: Tall) -> "Side":
        """The arrays of `lookup`, which lie where the ids do: here, or on the executors."""
        if self.readable_by(access.on_shards(ids)):
            arrays = distributed.rowwise(functools.partial(_arrays, self), ids)
        else:
            shards, none = distributed.stream(distributed.same, ids), distributed.emptied(ids)
            arrays = distributed.place(
                ids, lambda _, end: _arrays(self, next(shards) if end else none)
            )
        kept = map(distributed.kept, arrays)
        return Side.of(ids, dict(zip(self.layout.columns, kept, strict=True)))

    def readable_by(self, workers: access.Workers) -> bool:
        """Whether Spark's workers can fetch the rows themselves."""
        return False

    def holding(self, ids: pa.Array) -> "Side":
        """A side with at least those of these distinct ids that this one has."""
        return self

    def pieces(self) -> Iterable["Side"]:
        """The rows in order, a bounded number at a time. This side is its own one piece."""
        return [self]

    def pieces_with(self, ids: pa.Array, every: bool = False) -> Iterable[tuple["Side", Places]]:
        """The pieces that may have any of these ids, or `every` piece, with the places of those."""
        return ((piece, slice(None)) for piece in self.pieces())

    def selected(self, select: Callable[["Side"], "Side"]) -> "Side":
        """A side with what `select` keeps of each piece. Of parts, `rows` still counts them all."""
        return select(self)

    def likeliest_piece(self, ids: pa.Array) -> tuple["Side", pa.Array]:
        """The piece that may have the most of these ids, and those."""
        return self, ids

    @property
    def held(self) -> "Side":
        """The rows that this process has without fetching any."""
        return self

    def gathered(self, check: Callable[[], None] = lambda: None) -> "Side":
        """All the rows. Before any is fetched, `check` may refuse."""
        return self

    @property
    def firsts(self) -> pa.Array:
        """The first id of each piece."""
        return self.ids[:1]

    def piece(self, number: int) -> "Side":
        return self

    def rewritten(self, function: Callable[..., "Side"], *beside: Tall) -> "Side | None":
        """Of a side being fitted: `function(shard, *beside)` for each shard, which may add ids.

        None if the shards' ids would then be of several types.
        """
        return function(self, *beside)

    def write_parts(self, name: str, folder: Location) -> "Side":
        """Write what is stored in parts, and return the side that reads those. This has none."""
        return self

    def tables(self, name: str) -> dict[str, pa.Buffer]:
        """The content of what is not stored in parts, by the name of its table."""
        return {name: self.encode()}

    def encode(self) -> pa.Buffer:
        """As a Parquet file."""
        table = pa.table({"id": self.ids} | {k: _column(v) for k, v in self.columns.items()})
        rows = max(1, _GROUP_BYTES // self.layout.record.itemsize)
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, use_dictionary=False, row_group_size=rows)
        return sink.getvalue()


class Remote(Side):
    """What the sides that are not in memory have in common."""

    def holding(self, ids: pa.Array) -> Side:
        some, found = self.lookup(ids)
        some = some.take(np.flatnonzero(found))
        some = replace(some, ids=some.ids.cast(self.layout.arrow_type))
        return some.take(pc.sort_indices(some.ids).to_numpy())

    @property
    def held(self) -> Side:
        return Side.of(pa.array([], self.layout.arrow_type), self.layout.zeros(0))

    def gathered(self, check: Callable[[], None] = lambda: None) -> Side:
        check()
        columns = self.layout.zeros(self.rows)
        ids, done = [], 0
        for piece in self.pieces():
            for name, array in piece.columns.items():
                columns[name][done : done + len(array)] = array
            ids.append(piece.ids)
            done += piece.rows
        return Side.of(pa.concat_arrays(ids), columns)

    def tables(self, name: str) -> dict[str, pa.Buffer]:
        return {}


def at(values: Any, places: Places) -> Any:
    """Some rows of an Arrow array or table."""
    return values[places] if isinstance(places, slice) else values.take(places)


def _column(array: np.ndarray) -> Any:
    if array.ndim == 1:
        return array
    offsets = np.arange(len(array) + 1, dtype=np.int64) * array.shape[1]
    return pa.LargeListArray.from_arrays(offsets, array.ravel())


def _median_and_length(values: np.ndarray) -> tuple[float, int]:
    return float(np.median(values)), len(values)


def _arrays(known: Side, ids: pa.Array) -> tuple[np.ndarray, ...]:
    return tuple(known.lookup(ids)[0].columns.values())
