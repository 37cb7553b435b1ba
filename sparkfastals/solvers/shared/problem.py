"""The problem that solvers are given, and the form of their answers.

With x the standardised entries, b the biases and W the diagonal matrices of weights, it is

    ½ Σ (x − b_user − b_item − M)²  +  ½ Σ damping · b²  +  λ ‖W_user^½ M W_item^½‖_*

where M = ABᵀ. For balanced factors the last term is ½ λ (Σ w_user ‖a‖² + Σ w_item ‖b‖²).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from sparkfastals.core.arrays import SideArray, mean_count
from sparkfastals.core.distributed import kept, rowwise
from sparkfastals.engines.base import SIDES, USERS, Block, Engine
from sparkfastals.engines.views import Standardization
from sparkfastals.linalg import tall
from sparkfastals.options import FitOptions

# A bias is pulled towards zero as if its row had `damping` more entries, with no residual. This
# many suit ratings, and are where the estimate starts.
BIAS_DAMPING = 5.0
State = TypeVar("State")


@dataclass(frozen=True)
class Factors:
    """M = a bᵀ, and the biases. All in the problem's dtype; never changed in place."""

    a: SideArray  # (users, rank)
    b: SideArray  # (items, rank)
    user_bias: SideArray
    item_bias: SideArray
    state: object = None  # what a solver carries from step to step, in a class of its own

    @classmethod
    def zeros(cls, data: Engine, dtype: str) -> "Factors":
        """Of rank 0."""
        (a, user_bias), (b, item_bias) = (rowwise(_zeros, data.numbers(s), dtype) for s in SIDES)
        return cls(a, b, user_bias, item_bias)

    @property
    def rank(self) -> int:
        return self.a.shape[1]

    def state_as(self, kind: type[State]) -> State:
        assert isinstance(self.state, kind), f"these factors carry no {kind.__name__}"
        return self.state

    def of(self, side: int) -> tuple[SideArray, SideArray]:
        """The factor and the biases of one side."""
        return (self.a, self.user_bias) if side == USERS else (self.b, self.item_bias)

    def as_numpy(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """As `of`, typed for the methods that keep both sides on the driver."""
        factor, bias = self.of(side)
        return np.asarray(factor), np.asarray(bias)

    def updated(self, side: int, factor: SideArray, bias: SideArray) -> "Factors":
        if side == USERS:
            return replace(self, a=factor, user_bias=bias)
        return replace(self, b=factor, item_bias=bias)

    def leading(self, rank: int) -> "Factors":
        return self if rank >= self.rank else replace(self, a=self.a[:, :rank], b=self.b[:, :rank])


def _zeros(rows: np.ndarray, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((len(rows), 0), dtype), np.zeros(len(rows), dtype)


@dataclass(frozen=True)
class Problem:
    data: Engine  # the standardised entries
    standardization: Standardization
    counts: tuple[SideArray, SideArray]  # each row's entries, or the sum of their weights
    weights: tuple[SideArray, SideArray]
    options: FitOptions
    damping: tuple[float, float] | None  # of each side's biases; None where they are not learned
    mean_weight: float = 1.0  # of an entry
    features: tuple[SideArray | None, ...] = (None, None)  # side information

    @property
    def dtype(self) -> str:
        return self.options.dtype

    @cached_property
    def entries(self) -> float:
        return float(self.counts[self.smaller].sum())

    @cached_property
    def mean_counts(self) -> tuple[float, ...]:
        return tuple(map(mean_count, self.counts))

    @property
    def smaller(self) -> int:
        """The side with fewer rows."""
        return int(self.data.shape[1] <= self.data.shape[0])

    @property
    def rank_limit(self) -> int:
        return min(self.options.rank, *self.data.shape)

    @property
    def balancing(self) -> Callable[..., tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Non-negative factors may not be rotated."""
        return tall.scaling if self.options.nonnegative else tall.balancing

    def zeros(self) -> Factors:
        return Factors.zeros(self.data, self.dtype)

    def damping_of(self, side: int) -> float | None:
        return None if self.damping is None else self.damping[side]

    def bias_penalty(self, factors: Factors) -> float:
        biases = zip(self.damping or (), (factors.user_bias, factors.item_bias), strict=False)
        return sum(0.5 * damping * tall.inner(bias, bias) for damping, bias in biases)


def row_counts(block: Block) -> tuple[np.ndarray]:
    """Each row's entries; where those have weights, the sum of them."""
    return (np.diff(block.indptr) if block.weights is None else block.row_totals(block.weights),)


def weights_from(counts: SideArray, power: float) -> SideArray:
    """(count / mean count)^power. Empty rows are left out of the mean, and weigh as one entry."""
    return kept(rowwise(relative_counts, counts, mean_count(counts), power))


def relative_counts(counts: np.ndarray, mean: float, power: float) -> np.ndarray:
    return (np.where(counts > 0, counts, 1) / mean) ** power
