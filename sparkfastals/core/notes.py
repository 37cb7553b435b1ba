"""What each kind of model keeps of its fit, besides its rows: `model.training.notes`.

Code reads the fields. As a dictionary, the notes are what `model.json` and pickles hold.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, TypeVar

import numpy as np

N = TypeVar("N", bound="Notes")
# The other keys have spaces.
_STORED_AS_NAMED = ("mean_rating", "means_removed", "known_until", "time_col")
_LIFT_PRIOR = 0.1  # of the mean count: it keeps the lift of an item with few events near 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Notes(dict[str, Any]):
    mean_weight: float | None = None  # of an entry, if the fit had weights
    # The counts that λ's weights are relative to, where the rows' own counts do not give them.
    mean_count_of_users: float | None = None
    mean_count_of_items: float | None = None
    mean_rating: float | None = None  # from the Estimator, since an uncentred model's mean is zero
    # Of a fit with times: the latest, in ISO 8601, and the name of their column if it had one.
    known_until: str | None = None
    time_col: str | None = None
    # The input's columns for "user", "item" and "rating": by name or, with their number as "width",
    # by position. With event_values, also those "values", and the words that were "missing".
    columns: dict[str, Any] | None = None

    def mean_count(self, side: str) -> float | None:
        return self.mean_count_of_users if side == "users" else self.mean_count_of_items

    def narrowed(self, kind: type[N]) -> N:
        assert isinstance(self, kind)
        return self

    def __post_init__(self) -> None:
        self.update(self._by_key())

    def _by_key(self) -> dict[str, Any]:
        return {_key(name): value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class RatingsNotes(Notes):
    damping_of_users: float | None = None  # of learned biases
    damping_of_items: float | None = None
    unshrunk: str | None = None  # "diagonal" or "full"
    # As the fit left them, once rows have been folded in, and only if folding in needs them.
    fitted_singular_values: list[float] | None = None
    fitted_median_scales: list[float] | None = None  # of the users, and of the items
    fitted_bias_variances: list[float] | None = None


@dataclass(frozen=True)
class Blend:
    """What makes an item's scale and bias of its counts of users: see docs/times.md.

    Half-lives are in seconds, and at None nothing fades.
    """

    weight: float  # of the bias, beside the top of a list by the factors alone
    half_life: float | None  # of the count in the bias
    power: float  # of the lift, which is an item's share of the faded counts over its share of all
    lift_half_life: float | None
    unit: float  # the bias that one recent event gives
    floor: float  # how much of a recent event any event counts as well
    means: list[float]  # of the plain counts, and of those in the lift

    @property
    def half_lives(self) -> list[float]:
        return [math.inf, self.half_life or math.inf, self.lift_half_life or math.inf]

    @property
    def fades(self) -> bool:
        return bool(self.half_life or (self.power and self.lift_half_life))

    def applied(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scales and the biases, given a column of counts for each of `half_lives`."""
        plain, recent, lifted = counts.T
        lift = (lifted / self.means[1] + _LIFT_PRIOR) / (plain / self.means[0] + _LIFT_PRIOR)
        return lift**self.power, self.unit * (recent + self.floor * plain)

    def recent(self, bias: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The faded counts from which these biases were made."""
        return np.maximum(bias / self.unit - self.floor * counts, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class EventsNotes(Notes):
    alpha: float
    blend: Blend | None = None


@dataclass(frozen=True)
class RowPrior:
    """With no entries, a row z = [factors, bias] is normal around [1, features] · coefficients."""

    coefficients: list[list[float]]
    covariance: list[list[float]]
    variance: list[float]  # of z around zero, where the features are not known either
    noise: float
    encoding: list[dict[str, Any]] | None = None  # of the side's features, only in release 0.2


@dataclass(frozen=True, eq=False, kw_only=True)
class BayesNotes(Notes):
    newcomers: dict[str, RowPrior]  # of "users" and of "items"
    skews: dict[str, float] | None = None  # of each side's residuals, where the fit measured them

    def _by_key(self) -> dict[str, Any]:
        stored = super()._by_key()
        for prior in stored["newcomers"].values():
            if prior["encoding"] is None:
                del prior["encoding"]
        return stored


@dataclass(frozen=True, eq=False, kw_only=True)
class SvdNotes(Notes):
    complete: bool = True
    means_removed: str  # "none", "rows", "columns" or "both"


def parse_notes(stored: Mapping[str, Any]) -> Notes:
    """One key tells each kind from a fit to ratings. Keys that no field has are kept too."""
    marks = {"alpha": EventsNotes, "newcomers": BayesNotes, "complete": SvdNotes}
    kind: Any = next((kind for key, kind in marks.items() if key in stored), RatingsNotes)
    values = {f.name: stored[_key(f.name)] for f in fields(kind) if _key(f.name) in stored}
    if kind is BayesNotes:
        values["newcomers"] = {side: RowPrior(**one) for side, one in values["newcomers"].items()}
    if "blend" in values:
        values["blend"] = Blend(**values["blend"])
    (notes := kind(**values)).update(stored)
    return notes


def _key(name: str) -> str:
    return name if name in _STORED_AS_NAMED else name.replace("_", " ")
