"""What every search for settings shares: its record of tried fits, and its steps on a grid."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

from sparkfastals.solvers.shared.base import Run
from sparkfastals.solvers.shared.problem import Factors
from sparkfastals.training.monitor import FitMonitor
from sparkfastals.training.trends.trials import Choice

Point = dict[str, float]  # a fit's settings, its measure, "rank" and "iterations"


@dataclass(frozen=True)
class Tuned:
    """What a search hands to the final fit."""

    lam: float  # in the problem's units
    factors: Factors  # of the best point, to start from
    path: list[Point]  # in the units of the ratings
    settings: dict[str, Any] = field(default_factory=dict)  # other options that were chosen
    popular: Choice | None = None  # for a thin log of events
    iterations: int | None = None  # that are enough from `factors`, if no tolerance is asked for


class Search:
    """The points that have been tried, and the factors of the best. A checkpoint keeps both.

    `judge` measures a fit on held-out entries, and `better` is `min` or `max`.
    """

    def __init__(
        self,
        monitor: FitMonitor,
        measure: str,
        judge: Callable[[Factors], float],
        better: Callable[..., Point],
    ) -> None:
        self._monitor, self._measure, self._judge, self._better = monitor, measure, judge, better
        facts, self.factors = monitor.recall("path") or ({"points": []}, {})
        self.points: list[Point] = facts["points"]

    @property
    def best(self) -> Point:
        """The earliest, among equals."""
        return self._better(self.points, key=itemgetter(self._measure))

    def add(self, settings: Point, run: Run, **kept: Factors) -> None:
        """`kept` are further factors that the search needs in order to go on."""
        found = {"rank": run.factors.rank, "iterations": len(run.history)}
        self.points.append(settings | {self._measure: self._judge(run.factors)} | found)
        if self.best is self.points[-1]:
            kept["best"] = run.factors
        self.factors |= kept
        if run.history:
            self._monitor.remember("path", {"points": self.points}, self.factors)


def climb(score: Callable[[Any], float], spot: Any, axes: Mapping[str, Sequence[float]]) -> Any:
    """Move a named tuple along each field's values in turn, for as long as its score rises."""
    before = None
    while spot != before:
        before = spot
        for name, values in axes.items():
            for way in (1, -1):
                at = values.index(getattr(spot, name)) + way
                while 0 <= at < len(values):
                    moved = spot._replace(**{name: values[at]})
                    if score(spot) >= score(moved):
                        break
                    spot, at = moved, at + way
    return spot


def lowest(places: Sequence[float], losses: Sequence[float]) -> float:
    """Where the parabola through three points is least, or else the middle one, which is at 0."""
    left, right = ((losses[end] - losses[1]) / places[end] for end in (0, 2))
    bend = (right - left) / (places[2] - places[0])
    return (places[2] - right / bend) / 2 if 0 < bend < math.inf else 0.0
