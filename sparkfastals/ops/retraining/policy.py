"""When a retrained model is good enough to publish."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sparkfastals.options import check_choice, check_integer, check_number

METRICS = ("rmse", "mae")


@dataclass(frozen=True)
class Policy:
    holdout: float = 0.05
    metric: str = "rmse"
    margin: float = 0.01
    max_error: float | None = None
    min_entries: int = 0
    keep: int = 5
    warm_start: bool = True

    def __post_init__(self) -> None:
        check_number("--holdout", self.holdout, 0.0001, 0.5)
        check_choice("--metric", self.metric, METRICS)
        check_number("--margin", self.margin, -1)
        if self.max_error is not None:
            check_number("--max-error", self.max_error, 0)
        check_integer("--min-entries", self.min_entries, 0, 2**63 - 1)
        check_integer("--keep", self.keep, 1, 1000)

    def objection(
        self, new: Mapping[str, Any], old: Mapping[str, Any] | None, entries: int
    ) -> str | None:
        """Why not to publish a model with the held-out errors `new`, or None."""
        error, name = new[self.metric], self.metric.upper()
        if entries < self.min_entries:
            return f"it was trained on {entries:,} entries, fewer than {self.min_entries:,}"
        if self.max_error is not None and not error <= self.max_error:
            return f"its {name} of {error:.5g} is above the limit of {self.max_error:g}"
        if old is not None and not error <= old[self.metric] * (1 + self.margin):
            return (
                f"its {name} is {error:.5g} and the published model's is {old[self.metric]:.5g}, "
                f"with a margin of {100 * self.margin:g}%"
            )
        return None
