"""What the driver knows about the entries without holding them."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkfastals.core.distributed import Tall
from sparkfastals.core.entries import UNNAMED, Naming
from sparkfastals.core.times import Timeline
from sparkfastals.engines.base import Engine
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.kernels.values import moments

EVENTS = "events"  # a rule for repeats: they add up, as is expected


@dataclass(frozen=True)
class Moments:
    count: int = 0
    mean: float = 0.0
    squares: float = 0.0  # Σ weight · (x − mean)²
    low: float = math.inf
    high: float = -math.inf
    mass: float = 0.0  # Σ weight
    weighted: bool = False
    unliked: int = 0  # values of zero or less, counted only where there are no weights

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None = None) -> "Moments":
        if len(values) == 0:
            return cls()
        ends = float(values.min()), float(values.max())
        if weights is None:
            mean, squares = moments(values)
            unliked = int(np.count_nonzero(values <= 0)) if ends[0] <= 0 else 0
            return cls(len(values), mean, squares, *ends, len(values), unliked=unliked)
        mean = float(np.average(values, weights=weights))
        squares = float(weights @ np.square(values - mean))
        return cls(len(values), mean, squares, *ends, float(weights.sum()), True)

    @classmethod
    def total(cls, parts: Iterable["Moments"]) -> "Moments":
        parts = [part for part in parts if part.count]
        if not parts:
            return cls()
        mass, origin = sum(part.mass for part in parts), parts[0].mean
        mean = origin + sum(part.mass * (part.mean - origin) for part in parts) / mass
        squares = sum(p.squares + p.mass * (p.mean - mean) * (p.mean - mean) for p in parts)
        ends = min(p.low for p in parts), max(p.high for p in parts)
        count, unliked = sum(p.count for p in parts), sum(p.unliked for p in parts)
        return cls(count, mean, squares, *ends, mass, parts[0].weighted, unliked)


@dataclass(frozen=True)
class Ingested:
    """An engine with its ids, which ascend; a row's number is the position of its id."""

    engine: Engine
    ids: tuple[Tall, Tall]
    counts: tuple[Tall, Tall]
    moments: Moments
    averaged: bool = False  # repeated pairs were, which would lose events
    timeline: Timeline | None = None  # of all rows, the repeats among them
    naming: Naming = UNNAMED

    @property
    def shape(self) -> tuple[int, int]:
        return self.engine.shape

    def arranged(self, *_: Any) -> "Ingested":
        """In process there is one arrangement. See `spark.matrix.SparkMatrix`."""
        return self

    def index(self, side: int) -> tuple[Tall, Tall]:
        return self.ids[side], self.counts[side]

    def close(self) -> None:
        self.engine.close()


def refuse_empty(description: str) -> InputError:
    return InputError(
        f"There are no ratings in {description}. Check the input, and any filter applied to it."
    )


def report_repeats(rule: str, removed: int, user: Any, item: Any) -> None:
    """Warn of merged pairs, or refuse them."""
    if rule == EVENTS:
        return
    found = f"{removed:,} entries repeat a (user, item) pair, such as ({user!r}, {item!r})"
    if rule == "error":
        raise InputError(f"{found}. Remove them, or set --duplicates to mean, last or sum.")
    done = {"mean": "were averaged", "sum": "were summed", "last": "keep their last rating"}[rule]
    message = f"{found}. Repeated pairs {done}; --duplicates (duplicates=) changes that."
    warnings.warn(message, DataWarning, stacklevel=2)
