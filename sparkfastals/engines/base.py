"""The interface between solvers and engines.

An engine holds X and Xᵀ, each cut into row blocks. With users {0, 1, 2} and two blocks::

    X = [5 . 3]   USERS, block 0: rows [0, 1]  indptr [0, 2, 3]  indices [0, 2, 1]  values [5, 3, 4]
        [. 4 .]   USERS, block 1: rows [2]     indptr [0, 1]     indices [0]        values [1]
        [1 . .]   ITEMS holds the rows of Xᵀ in the same way.

A row lies whole in one block, with its columns ascending, so a kernel's result for a row depends
neither on the engine nor on the number of blocks.

A solver calls `by_row` or `by_block`, which give a task its arguments by name::

    def shifted_totals(block, bias, scale):
        return (block.row_totals(block.values) - scale * bias,)

    (totals,) = engine.by_row(USERS, shifted_totals, {"bias": user_bias}, scale=2.0)

Each array in the dictionary is cut to the block's rows. The keywords are passed whole, but one of
the other side's arrays may be cut to the rows that the block refers to: its indices follow suit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparkfastals.core import memory
from sparkfastals.core.arrays import SideArray
from sparkfastals.core.distributed import mapped
from sparkfastals.core.threads import parallel_map
from sparkfastals.kernels.bundles import Csr, Weights
from sparkfastals.kernels.csr import compress
from sparkfastals.kernels.hashing import Place
from sparkfastals.kernels.layout import aligned_empty

USERS, ITEMS = 0, 1
SIDES = (USERS, ITEMS)

Rows = slice | np.ndarray


@dataclass(frozen=True)
class Block:
    side: int
    rows: np.ndarray  # int32, ascending: which rows of X (or Xᵀ) these are
    indptr: np.ndarray  # int64, from 0
    indices: np.ndarray  # uint32
    values: np.ndarray  # float32 or float64
    weights: np.ndarray | None = None  # of the entries in the loss, in the dtype of `values`
    first_column: int = 0  # which `indices` count from
    times: np.ndarray | None = None  # float64: of each pair's first event
    columns: np.ndarray | None = None  # uint32: if `indices` count only some columns, their numbers

    def csr(self, scale: float = 1.0, background: float = 0.0) -> Csr:
        """As kernels take it. See `Weights`."""
        if self.weights is None:
            return Csr(self.indptr, self.indices, self.values)
        real = self.values.dtype.type
        weights = Weights(self.weights, real(scale), real(background))
        return Csr(self.indptr, self.indices, self.values, weights)

    @property
    def column_numbers(self) -> np.ndarray:
        """Of each entry. `indices` are only places in the other side's arrays that a task gets."""
        if self.columns is not None:
            return self.columns[self.indices]
        return self.indices + np.uint32(self.first_column) if self.first_column else self.indices

    @property
    def place(self) -> Place:
        return Place(self.indptr, self.indices, self.rows, self.column_numbers, self.side == ITEMS)

    def row_totals(self, numbers: np.ndarray) -> np.ndarray:
        """For each row, the sum of a number of each of its entries, in float64."""
        totals, filled = np.zeros(len(self.rows)), np.diff(self.indptr) > 0
        totals[filled] = np.add.reduceat(numbers, self.indptr[:-1][filled], dtype=np.float64)
        return totals

    def only(self, keep: np.ndarray, indptr: np.ndarray | None = None) -> "Block":
        """The entries where `keep` is true. `indptr` saves counting them."""
        if indptr is None:
            indptr = np.concatenate([[0], np.cumsum(keep)])[self.indptr]
        arrays: dict[str, Any] = {
            name: compress(array, keep, indptr[-1])
            for name in ("indices", "values", "weights", "times")
            if (array := getattr(self, name)) is not None
        }
        return replace(self, indptr=indptr, **arrays)

    @property
    def selector(self) -> Rows:
        """The rows as a slice where they are consecutive, which saves a copy."""
        rows = self.rows
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
            return slice(int(rows[0]), int(rows[-1]) + 1)
        return rows


Task = Callable[..., Any]
Transform = Callable[[Block], Block]
ByRow = Mapping[str, SideArray | tuple[SideArray | None, ...] | None]


class Engine(ABC):
    """X and Xᵀ as row blocks. Tasks and transforms are picklable, and change no input."""

    name: str
    shape: tuple[int, int]
    width: int = 0  # the least to which factors are padded
    layout: memory.Layout = ()  # the sides with `Distributed` arrays: see `spark.matrix`

    @property
    def distributed_side(self) -> int | None:
        """The side that is alone on the executors, so that passes over the other must be sums."""
        return self.layout[0] if len(self.layout) == 1 else None

    @abstractmethod
    def by_block(self, side: int, task: Task, own: ByRow | None = None, /, **shared: Any) -> list:
        """The results of `task(block, **own, **shared)` on each block of a side.

        Each array of `own` has an element for each row of the side, and is cut to the block's rows.
        """

    @abstractmethod
    def view(self, transform: Transform) -> "Engine":
        """An engine on `transform(block)` for each block. Close it before this one."""

    @abstractmethod
    def close(self) -> None:
        """Release the blocks. Closing twice is harmless."""

    def by_row(
        self, side: int, task: Task, own: ByRow | None = None, /, **shared: Any
    ) -> tuple[SideArray, ...]:
        """As `by_block`, for a task that returns arrays with an element a row: joins them."""
        parts = self.by_block(side, partial(_with_rows, task), own, **shared)
        if len(parts) == 1:
            return tuple(parts[0][1])
        joined = tuple(empty_like(array, self.shape[side]) for array in parts[0][1])

        def place(part: tuple[Rows, Any]) -> None:
            for whole, array in zip(joined, part[1], strict=True):
                whole[part[0]] = array

        parallel_map(place, parts)
        return joined

    def numbers(self, side: int) -> SideArray:
        """Each row's number."""
        return np.arange(self.shape[side])

    def needs(self, rank: int, dtype: str) -> memory.Needs:
        return memory.needs(*self.shape, rank, dtype, self.layout)

    def check_capacity(self, rank: int, dtype: str) -> None:
        """Refuse, before it starts, a fit whose factors cannot fit."""
        memory.refuse_beyond_memory(
            self.needs(rank, dtype).driver,
            f"A {dtype} fit of {self.shape[0]:,} users and {self.shape[1]:,} items at rank {rank}",
            "Lower the rank, use float32, or run the driver on a larger machine.",
        )

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def on_block(task: Task, own: ByRow | None, shared: Mapping[str, Any], block: Block) -> Any:
    rows = block.selector
    cut = mapped(lambda array: None if array is None else array[rows], dict(own or {}))
    return task(block, **cut, **shared)


def _with_rows(task: Task, block: Block, /, **named: Any) -> tuple[Rows, Any]:
    return block.selector, task(block, **named)


def empty_like(array: np.ndarray, rows: int) -> np.ndarray:
    if array.ndim == 2:
        return aligned_empty(rows, array.shape[1], array.dtype)
    return np.empty((rows, *array.shape[1:]), array.dtype)
