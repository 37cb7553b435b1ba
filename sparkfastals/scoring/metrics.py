"""Prediction errors, summed so that parts scored apart can be added up."""

import math
import operator
from dataclasses import astuple, dataclass

import numpy as np


@dataclass(frozen=True)
class Errors:
    count: int = 0
    unknown: int = 0  # entries whose user or item the model has not seen
    squares: float = 0.0
    absolute: float = 0.0
    covered: int = 0  # entries inside their interval, where the model has those
    early: int = 0  # entries from the time that the model knows

    @classmethod
    def of(
        cls, predicted: np.ndarray, actual: np.ndarray, unknown: int, covered: int = 0
    ) -> "Errors":
        errors = predicted - actual
        return cls(
            len(errors), unknown, float(errors @ errors), float(np.abs(errors).sum()), covered
        )

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*map(operator.add, astuple(self), astuple(other)))

    def report(self, span: float) -> dict[str, float | int | None]:
        """`span` is the width of the rating scale; NMAE has no meaning where it is 0."""
        mae = self.absolute / self.count
        return {
            "rmse": math.sqrt(self.squares / self.count),
            "mae": mae,
            "nmae": mae / span if span > 0 else None,
            "count": self.count,
            "unknown": self.unknown,
        }
