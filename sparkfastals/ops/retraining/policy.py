"""The settings of retraining."""

from dataclasses import dataclass, replace

from sparkfastals.core.kinds import Kind
from sparkfastals.core.times import duration
from sparkfastals.errors import InputError
from sparkfastals.options import check_choice, check_integer, check_number

ERRORS = ("rmse", "mae")  # lower is better
SCORES = ("ndcg", "recall", "precision", "map", "hit_rate")  # of lists; higher is better
METRICS = (*ERRORS, *SCORES)

# Lists are judged user by user on a few hits each, so their scores vary more than errors do.
_FOR_RATINGS = {"metric": "rmse", "margin": 0.01, "max_decay": 0.05, "max_mismatch": 0.25}
_FOR_EVENTS = {"metric": "ndcg", "margin": 0.1, "max_decay": 0.2, "max_mismatch": 0.5}
_LIMITS = (
    "max_error min_score max_decay max_gain_loss max_shrink max_growth max_unknown max_mismatch "
    "max_shift"
)


def flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


@dataclass(frozen=True)
class Policy:
    """See docs/retraining.md. Some defaults depend on the kind of model: `for_kind` sets them."""

    holdout: float = 0.05
    metric: str | None = None
    top: int = 20
    margin: float | None = None
    max_error: float | None = None
    min_score: float | None = None
    min_entries: int = 0
    max_decay: float | None = None
    max_gain_loss: float = 0.5
    max_shrink: float = 0.1
    max_unknown: float = 0.25
    max_mismatch: float | None = None
    max_shift: float = 0.2
    lookback: int = 30
    keep: int = 5
    warm_start: bool = True
    max_growth: float = 0.75
    max_refusals: int = 3
    max_age: str | None = None

    def __post_init__(self) -> None:
        check_number("--holdout", self.holdout, 0.0001, 0.5)
        if self.metric is not None:
            check_choice("--metric", self.metric, METRICS)
        check_integer("--top", self.top, 1, 1000)
        if self.margin is not None:
            check_number("--margin", self.margin, -1)
        for name in _LIMITS.split():
            if getattr(self, name) is not None:
                check_number(flag(name), getattr(self, name), 0)
        check_integer("--min-entries", self.min_entries, 0, 2**63 - 1)
        check_integer("--lookback", self.lookback, 0, 1000)
        check_integer("--keep", self.keep, 1, 1000)
        check_integer("--max-refusals", self.max_refusals, 1, 10**6)
        if self.max_age is not None:
            duration("--max-age", self.max_age)

    def for_kind(self, kind: Kind) -> "Policy":
        """With the defaults for this kind of model. Refuses the settings of the other kind."""
        lists = not kind.predicts_ratings
        what, metrics = ("An implicit model", SCORES) if lists else ("A fit to ratings", ERRORS)
        own, other = ("min_score", "max_error") if lists else ("max_error", "min_score")
        judged = f"{what} is judged by one of {', '.join(metrics)}"
        if self.metric not in (None, *metrics):
            raise InputError(f"{judged}, not by {self.metric}. Change --metric, or leave it out.")
        if getattr(self, other) is not None:
            raise InputError(f"{judged}, so {flag(other)} does not apply. Use {flag(own)}.")
        defaults: dict = _FOR_EVENTS if lists else _FOR_RATINGS
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})
