"""The problem that solvers are given, and the form of their answers.

With x the standardised entries, b the biases and W the diagonal matrices of weights, it is

    ½ Σ (x − b_user − b_item − M)²  +  ½ damping · ‖b‖²  +  λ ‖W_user^½ M W_item^½‖_*

where M = ABᵀ. For balanced factors the last term is ½ λ (Σ w_user ‖a‖² + Σ w_item ‖b‖²).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sparkfastals.engines.base import USERS, Engine
from sparkfastals.engines.views import Standardization
from sparkfastals.options import FitOptions

# A bias is pulled towards zero as if its row had this many more entries, with no residual.
BIAS_DAMPING = 5.0


@dataclass(frozen=True)
class Factors:
    """M = a bᵀ, and the biases. All in the problem's dtype; never changed in place."""

    a: np.ndarray  # (users, rank)
    b: np.ndarray  # (items, rank)
    user_bias: np.ndarray
    item_bias: np.ndarray
    memo: dict[str, np.ndarray] = field(default_factory=dict)  # a solver's own, between steps

    @classmethod
    def zeros(cls, shape: tuple[int, int], dtype: str) -> "Factors":
        m, n = shape
        return cls(*(np.zeros(size, dtype) for size in ((m, 0), (n, 0), m, n)))  # type: ignore[arg-type]

    @property
    def rank(self) -> int:
        return self.a.shape[1]

    def of(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The factor and the biases of one side."""
        return (self.a, self.user_bias) if side == USERS else (self.b, self.item_bias)

    def updated(self, side: int, factor: np.ndarray, bias: np.ndarray) -> "Factors":
        if side == USERS:
            return replace(self, a=factor, user_bias=bias)
        return replace(self, b=factor, item_bias=bias)

    def leading(self, rank: int) -> "Factors":
        return replace(self, a=self.a[:, :rank], b=self.b[:, :rank])


@dataclass(frozen=True)
class Problem:
    data: Engine  # the standardised entries
    standardization: Standardization
    counts: tuple[np.ndarray, np.ndarray]
    weights: tuple[np.ndarray, np.ndarray]
    options: FitOptions

    @property
    def dtype(self) -> str:
        return self.options.dtype

    @cached_property
    def entries(self) -> int:
        return int(self.counts[USERS].sum())

    @property
    def rank_limit(self) -> int:
        return min(self.options.rank, *self.data.shape)

    @property
    def damping(self) -> float | None:
        """None where biases are not learned."""
        learned = self.options.center == "bias" and self.standardization.centers is None
        return BIAS_DAMPING if learned else None

    def bias_penalty(self, bias: np.ndarray) -> float:
        return 0.5 * (self.damping or 0.0) * float(np.square(bias, dtype=np.float64).sum())

    def __enter__(self) -> "Problem":
        return self

    def __exit__(self, *_: object) -> None:
        self.data.close()


def weights_from(counts: np.ndarray, power: float) -> np.ndarray:
    """(count / mean count)^power. Empty rows are left out of the mean, and weigh as one entry."""
    return (np.maximum(counts, 1) / mean_count(counts)) ** power


def mean_count(counts: np.ndarray) -> float:
    return max(float(counts.sum()), 1.0) / max(int(np.count_nonzero(counts)), 1)
