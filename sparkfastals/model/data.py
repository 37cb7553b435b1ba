"""A fitted model as data."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.linalg.tall import product_svd
from sparkfastals.options import FitOptions


@dataclass(frozen=True, eq=False)
class Side:
    """The users or the items: one element, or one row of `factors`, for each id."""

    ids: pa.Array  # ascending
    bias: np.ndarray  # float64
    scale: np.ndarray  # float64
    count: np.ndarray  # int64: entries in training
    factors: np.ndarray  # (ids, rank), in the fit's dtype


@dataclass(frozen=True)
class Training:
    """How the fit went. Objectives, λ and errors are in the units of the ratings."""

    lam: float
    objective: float
    converged: bool
    history: list[float]  # the objective at each iteration of the final fit
    iteration_seconds: list[float]
    seconds: float  # of the whole fit
    engine: str
    entries: int
    low: float  # the least and the greatest rating
    high: float
    unit: float  # by which the solver divided the ratings
    damping: float | None  # of learned biases
    path: list[dict[str, float]] = field(default_factory=list)  # lam, error, rank, iterations
    notes: dict[str, Any] = field(default_factory=dict)  # particular to a method; suits JSON


@dataclass(frozen=True, eq=False, repr=False)
class ModelData:
    """Both sides, and how they were fitted. `sparkfastals.ModelData` adds the methods."""

    users: Side
    items: Side
    mean: float
    options: FitOptions
    training: Training

    @property
    def user_ids(self) -> np.ndarray:
        return ids.to_numpy(self.users.ids)

    @property
    def item_ids(self) -> np.ndarray:
        return ids.to_numpy(self.items.ids)

    @property
    def rank(self) -> int:
        return self.users.factors.shape[1]

    @property
    def lam(self) -> float:
        return self.training.lam

    @property
    def objective(self) -> float:
        return self.training.objective

    @property
    def history(self) -> list[float]:
        return list(self.training.history)

    @property
    def converged(self) -> bool:
        return self.training.converged

    @functools.cached_property
    def _svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return product_svd(self.users.factors, self.items.factors)

    @property
    def u(self) -> np.ndarray:
        return self._svd[0]

    @property
    def d(self) -> np.ndarray:
        return self._svd[1]

    @property
    def v(self) -> np.ndarray:
        return self._svd[2]


def rating_span(model: ModelData) -> float:
    """The width of the rating scale: that of `clip`, or else of the training ratings."""
    low, high = model.options.clip or (model.training.low, model.training.high)
    return high - low


def summary(model: ModelData) -> dict[str, Any]:
    """The facts that `fit --json` and `inspect` print."""
    training = model.training
    return {
        "method": "soft-svd" if training.notes.get("complete") else model.options.method,
        "users": len(model.users.ids),
        "items": len(model.items.ids),
        "entries": training.entries,
        "rank": model.rank,
        "lambda": training.lam,
        "objective": training.objective,
        "iterations": len(training.history),
        "converged": training.converged,
        "engine": training.engine,
        "seconds": training.seconds,
    }
