"""Transforms for `Engine.view`."""

from dataclasses import dataclass, replace

import numpy as np

from sparkfastals.engines.base import Block, Transform
from sparkfastals.kernels import values as loops
from sparkfastals.kernels.hashing import Share, mark_cells


@dataclass(frozen=True)
class Cells:
    """A random share of the entries, the same in X and Xᵀ and on every engine."""

    seed: int
    low: float
    high: float
    inside: bool = True

    @property
    def rest(self) -> "Cells":
        return replace(self, inside=not self.inside)

    def __call__(self, block: Block) -> Block:
        return block.only(*self.marks(block))

    def marks(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Which entries are kept, and their row pointers."""
        keep, indptr = np.empty(len(block.values), bool), np.zeros_like(block.indptr)
        share = Share(self.seed, float(self.low), float(self.high), self.inside)
        mark_cells(block.place, share, keep, indptr)
        return keep, indptr


@dataclass(frozen=True)
class Standardization:
    """x ↦ (x − mean − centers[i] − centers[j]) / (unit · scales[i] · scales[j]), cast to dtype.

    `unit` is near the size of the values, so solvers work on numbers near 1.
    """

    dtype: str
    mean: float = 0.0
    unit: float = 1.0
    centers: tuple[np.ndarray, np.ndarray] | None = None  # both given, or neither
    scales: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, block: Block) -> Block:
        out = np.empty(len(block.values), self.dtype)
        if self.centers is None or self.scales is None:
            loops.shift_and_scale(block.values, float(self.mean), 1 / self.unit, out)
        else:
            side, rows = block.side, block.selector
            own = self.centers[side][rows] + self.mean, self.scales[side][rows] * self.unit
            loops.standardize(
                block.csr(), own, (self.centers[1 - side], self.scales[1 - side]), out
            )
        weights = None if block.weights is None else block.weights.astype(self.dtype, copy=False)
        return replace(block, values=out, weights=weights, times=None)


@dataclass(frozen=True)
class Confidences(Standardization):
    """For events: the value becomes 1 if it is positive and else 0, and its size the weight."""

    log: bool = True

    def __call__(self, block: Block) -> Block:
        sizes = np.abs(block.values).astype(self.dtype, copy=False)
        weights = np.log2(1 + sizes) if self.log else sizes
        values = (block.values > 0).astype(self.dtype)
        return replace(block, values=values, weights=weights, times=None)


@dataclass(frozen=True)
class Until:
    """The pairs that had come by this time."""

    time: float

    def __call__(self, block: Block) -> Block:
        assert block.times is not None
        return replace(block, times=None).only(block.times <= self.time)


@dataclass(frozen=True)
class Chain:
    """One transform after another, without keeping what lies between."""

    first: Transform
    second: Transform

    def __call__(self, block: Block) -> Block:
        return self.second(self.first(block))
