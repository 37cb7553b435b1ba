"""The options of a fit, and their checks. `option` says how one is declared."""

import difflib
import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from sparkfastals.core.kinds import Kind, kind_of
from sparkfastals.core.times import duration
from sparkfastals.errors import InputError

MAX_RANK = 1024
CENTERS = ("bias", "two-way", "users", "items", "mean", "none")
SCALES = ("none", "users", "items", "both")
SVD_CENTERS = ("none", "rows", "columns", "both")
LOSSES = ("squared", "absolute")
_EVENTS_TOL = 1e-3  # lists stop improving well before the objective does
DTYPES = ("float32", "float64")
COLLECTS = ("auto", "never", "always")


def option(
    default: Any, help: str, choices: Collection[str] = (), accepts: str = "", **flag: Any
) -> Any:
    """Declare a field that is also a keyword, a flag and a key of the job file.

    `choices` are the texts that it may be. `accepts` is the keyword's type, where that is wider
    than the field's. `flag` has the `name` or `metavar` of the flag. After a change, run
    scripts/write_keywords.py, which writes the keywords' types for editors.
    """
    facts = {"choices": tuple(choices), "accepts": accepts, "flag": {"help": help, **flag}}
    return field(default=default, metadata=facts)


def check_choices(options: Any) -> None:
    """Check the fields that must be one of their choices, True or False, or else None."""
    for declared in fields(options):
        value = getattr(options, declared.name)
        if declared.type is bool:
            check_choice(declared.name, value, (True, False))
            object.__setattr__(options, declared.name, bool(value))
        elif declared.type is str or (declared.type == str | None and value is not None):
            check_choice(declared.name, value, declared.metadata["choices"] or [value])


@dataclass(frozen=True)
class Method:
    solvers: dict[str, str]  # "module.Class" in `solvers/`, by loss; the first is the default
    weighting: float = 0.0
    max_iter: int = 100
    tol: float = 1e-4
    takes: tuple[str, ...] = ("weighting", "accelerate")  # of the options in _PARTICULAR
    distributes: bool = False  # can leave large sides on the executors
    weighs: bool = False  # entries may have weights


METHODS = {
    "softimpute-als": Method(
        {"squared": "softimpute_als.SoftImputeAls"},
        weighting=0.5,
        max_iter=300,
        takes=("weighting", "accelerate", "implicit", "nonnegative"),
        distributes=True,
        weighs=True,
    ),
    "als": Method({"squared": "als.Als"}, weighting=0.5, max_iter=300, weighs=True),
    "soft-impute": Method(
        {"squared": "soft_impute.SoftImpute"}, max_iter=500, tol=1e-6, takes=("accelerate", "gamma")
    ),
    "hard-impute": Method(
        {"squared": "soft_impute.HardImpute"}, max_iter=500, takes=("accelerate",)
    ),
    "ssgd": Method(
        {"squared": "ssgd.Ssgd", "absolute": "ssgd.AbsoluteSsgd"},
        max_iter=300,
        takes=("probing", "nu", "delta"),
    ),
    "cd-l2": Method({"squared": "coordinate.CdL2"}, max_iter=300, tol=1e-5, takes=("weighting",)),
    "cd-l1": Method({"absolute": "coordinate.CdL1"}, max_iter=300, takes=("weighting",)),
    "bayes": Method({"squared": "bayes.Bayes"}, tol=0.0, takes=(), distributes=True),
}

# The options that only some methods take, and the values that ask nothing of the others.
_PARTICULAR: dict[str, tuple[Any, ...]] = {
    "weighting": (None, 0),
    "accelerate": (True,),
    "gamma": (None,),
    "probing": (None,),
    "nu": (None,),
    "delta": (None,),
    "implicit": (False,),
    "nonnegative": (False,),
}


@dataclass(frozen=True)
class FitOptions:
    """All that decides which model the data gives. `None` stands for the method's default."""

    method: str = option("softimpute-als", "The algorithm.", METHODS)
    rank: int = option(64, "The upper limit of the rank.")
    lam: float | str = option(
        "auto", "Regularisation; auto chooses by validation.", ["auto"], name="lambda"
    )
    center: str = option("bias", "What is subtracted from the ratings.", CENTERS)
    scale: str = option("none", "Which side is scaled to unit variance.", SCALES)
    weighting: float | None = option(None, "p in λ·(count / mean count)^p. [default: by method]")
    accelerate: bool = option(True, "--no-accelerate takes the paper's exact update.")
    clip: tuple[float, float] | None = option(
        None,
        "Limit predictions; an end may be inf.",
        accepts="Sequence[float | None] | np.ndarray | None",
        metavar="LO HI",
    )
    dtype: str = option(
        "float32", "The precision of the factors.", DTYPES, "str | type[np.floating] | np.dtype"
    )
    max_iter: int | None = option(None, "The most iterations at one λ. [default: by method]")
    tol: float | None = option(None, "Stop at this relative change of the objective.")
    seed: int = option(0, "Seeds the start and the validation split.")
    loss: str | None = option(None, "ssgd: the loss. [default: squared]", LOSSES)
    gamma: float | None = option(None, "soft-impute: use the concave MC+ penalty; above 1.")
    probing: str | None = option(
        None, "ssgd: the probes. [default: columns]", ["columns", "rademacher", "gaussian"]
    )
    nu: float | None = option(None, "ssgd: the scale-free step size. [default: by shape]")
    delta: float | None = option(None, "ssgd: sets λ by the penalty's share of the first loss.")
    implicit: bool = option(False, "The rows are events: clicks, plays, purchases.")
    alpha: float | str = option(
        "auto", "Events: how much more one counts than an empty cell.", ["auto"]
    )
    confidence: str = option("log", "Events: how repeats add to that.", ["log", "linear"])
    nonnegative: bool = option(False, "Keep every factor at or above zero.")
    half_life: str = option(
        "auto",
        "Events with times: how fast trends fade, such as 12h or 3d.",
        accepts="str | timedelta",
        metavar="LENGTH|auto",
    )
    trend: float | str = option(
        "auto", "Events: how much trending items count beside a user's tastes; 0 for not.", ["auto"]
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "dtype", getattr(self.dtype, "__name__", str(self.dtype)))
        if not (isinstance(self.half_life, str) and self.half_life == "auto"):
            seconds = duration('half_life (--half-life), unless "auto",', self.half_life)
            if not isinstance(self.half_life, str):
                object.__setattr__(self, "half_life", f"{seconds!r}s")
        check_choices(self)
        checked: dict[str, Any] = {
            "rank": check_integer("rank", self.rank, 1, MAX_RANK),
            "seed": check_integer("seed", self.seed, 0, 2**63 - 1),
            "clip": _check_clip(self.clip),
        }
        for name, high in (("lam", math.inf), ("alpha", 1e9), ("trend", 1000)):
            value, called = getattr(self, name), "lam (--lambda)" if name == "lam" else name
            if not (isinstance(value, str) and value == "auto"):
                checked[name] = check_number(f'{called}, unless "auto",', value, 0, high)
        if kind_of(self).reads_events and self.center == "bias":
            checked["center"] = "none"  # "bias" is the default, but events have no level to learn
        if self.weighting is not None:
            checked["weighting"] = check_number("weighting", self.weighting, 0, 1)
        if self.max_iter is not None:
            checked["max_iter"] = check_integer("max_iter", self.max_iter, 1, 10**9)
        if self.tol is not None:
            checked["tol"] = check_number("tol", self.tol, 0, 1)
        for name, low in (("gamma", 1), ("nu", 0), ("delta", 0)):
            if getattr(self, name) is not None:
                checked[name] = _check_above(name, getattr(self, name), low)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._refuse_what_the_method_cannot_honour()
        self._refuse_what_cannot_go_together()

    def _refuse_what_the_method_cannot_honour(self) -> None:
        method = METHODS[self.method]
        if self.loss not in (None, *method.solvers):
            raise _refusal(self, f"loss={self.loss!r}", lambda other: self.loss in other.solvers)
        for name, neutral in _PARTICULAR.items():
            if name not in method.takes and getattr(self, name) not in neutral:
                asked = f"{name}={getattr(self, name)!r}"
                raise _refusal(self, asked, lambda other: name in other.takes)  # noqa: B023
        if self.delta is not None and self.lam != "auto":
            raise InputError("delta and lam (--lambda) each set λ. Give only one.")
        if self.robust and self.bi_scaled:
            raise InputError(
                "Fixed centres and scales use means and variances, which one gross error can "
                "ruin. With the absolute loss, set center to bias, mean or none, and scale to none."
            )

    def _refuse_what_cannot_go_together(self) -> None:
        def refuse(option: str, **plain: Any) -> None:
            for name, value in plain.items():
                if getattr(self, name) != value:
                    raise InputError(
                        f"{option} cannot go with {name}={getattr(self, name)!r}. Leave one out."
                    )

        kind = kind_of(self)
        if not kind.reads_events and (self.alpha, self.confidence) != ("auto", "log"):
            raise InputError(
                "alpha and confidence weigh events. Add implicit=True (--implicit), or drop them."
            )
        if not kind.reads_events and (self.half_life, self.trend) != ("auto", "auto"):
            raise InputError(
                "half_life and trend shape lists from events. Add implicit=True (--implicit), or "
                "drop them."
            )
        if self.trend == 0:
            refuse("trend=0", half_life="auto")
        refuse(kind.asked_by, **kind.requires)
        if self.nonnegative:
            refuse("nonnegative=True", accelerate=True)

    @property
    def bi_scaled(self) -> bool:
        """Whether rows or columns have centres or scales that are fixed before the fit."""
        return self.center in ("two-way", "users", "items") or self.scale != "none"

    @property
    def can_distribute(self) -> bool:
        """Whether the fit can leave large sides on the executors."""
        return METHODS[self.method].distributes and not self.bi_scaled

    @property
    def robust(self) -> bool:
        """Whether the loss is the absolute one."""
        return (self.loss or next(iter(METHODS[self.method].solvers))) == "absolute"

    @property
    def concave(self) -> bool:
        """Whether the penalty is. A fit can then stay the same over a stretch of λ."""
        return self.method == "hard-impute" or self.gamma is not None

    @property
    def power(self) -> float:
        """p in the weights (count / mean count)^p."""
        return METHODS[self.method].weighting if self.weighting is None else self.weighting

    @property
    def iteration_limit(self) -> int:
        return METHODS[self.method].max_iter if self.max_iter is None else self.max_iter

    @property
    def tolerance(self) -> float:
        if self.tol is None:
            return _EVENTS_TOL if kind_of(self).reads_events else METHODS[self.method].tol
        return self.tol


@dataclass(frozen=True)
class EngineOptions:
    blocks: int | None = option(None, "Row blocks on each side. [default: by size]")
    staging: str | os.PathLike[str] | None = option(
        None,
        "On Spark: a folder that this machine and the cluster share. It keeps large sides' "
        "factors safe, and takes what cannot be cached or sent.",
        metavar="FOLDER",
    )
    collect: str | None = option(
        None,
        "On Spark: whether to fetch the entries and work on the driver; auto does if they are few. "
        "[default: $SPARKFASTALS_COLLECT, or else auto]",
        COLLECTS,
    )

    def __post_init__(self) -> None:
        check_choices(self)
        named = isinstance(self.staging, str | os.PathLike) and os.fspath(self.staging)
        if self.staging is not None and not named:
            raise InputError(f"staging must be the path or URI of a folder, not {self.staging!r}.")
        if self.blocks is not None:
            check_integer("blocks", self.blocks, 1, 100_000)


def collect_mode(collect: str | None) -> str:
    """The option `collect`, or its default."""
    mode = collect or os.environ.get("SPARKFASTALS_COLLECT") or "auto"
    check_choice("collect" if collect else "SPARKFASTALS_COLLECT", mode, COLLECTS)
    return mode


def split_keywords(keywords: Mapping[str, Any], *kinds: type) -> list[Any]:
    """Build one of each options dataclass from the keywords that are its fields."""
    names = [{declared.name for declared in fields(kind)} for kind in kinds]
    for key in keywords.keys() - set().union(*names):
        close = difflib.get_close_matches(key, set().union(*names), 1)
        raise InputError(
            f"There is no option {key!r} here. "
            + (f"Did you mean {close[0]!r}?" if close else "Remove it.")
        )
    return [
        kind(**{key: keywords[key] for key in own & keywords.keys()})
        for kind, own in zip(kinds, names, strict=True)
    ]


def _refusal(options: FitOptions, asked: str, able: Callable[[Method], bool]) -> InputError:
    others = ", ".join(name for name, method in METHODS.items() if able(method))
    return InputError(
        f"The method {options.method} cannot honour {asked}. Leave that option out, or choose one "
        f"of these methods: {others}."
    )


def check_weighable(options: FitOptions) -> None:
    if not METHODS[options.method].weighs:
        raise _refusal(options, "weight_col (--weight-col)", lambda other: other.weighs)
    published = options.method == "softimpute-als" and not options.accelerate
    events = kind_of(options).reads_events
    if events or published or options.bi_scaled:
        name = "accelerate" if published else "scale" if options.scale != "none" else "center"
        name = "implicit" if events else name
        raise InputError(
            f"weight_col (--weight-col) cannot go with {name}={getattr(options, name)!r}. Leave "
            "one out."
        )


def check_timed(options: FitOptions, timed: bool) -> None:
    if not timed and (options.half_life != "auto" or options.trend not in ("auto", 0)):
        raise InputError(
            "half_life and trend need the events' times. Name their column with time_col "
            "(--time-col)."
        )


def check_unshrinkable(options: FitOptions, kind: Kind | None = None) -> None:
    """`kind` is that of the model, once there is one."""
    why = (kind or kind_of(options)).why_no_unshrinking
    if why:
        raise InputError(why)
    if options.nonnegative:
        raise InputError("Unshrinking cannot go with nonnegative=True. Use a plain fit for that.")
    if options.robust:
        raise InputError(
            "Unshrinking is a least-squares fit, which would undo the robustness of the absolute "
            "loss. Lower λ instead."
        )


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise InputError(f"{name} is {value!r}. Choose one of: {', '.join(map(str, choices))}.")


def check_integer(name: str, value: Any, low: int, high: int) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and low <= value <= high):
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def check_number(name: str, value: Any, low: float, high: float = math.inf) -> float:
    if not (_is_finite(value) and low <= value <= high):
        bounds = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise InputError(f"{name} must be a finite number {bounds}, not {value!r}.")
    return float(value)


def _check_above(name: str, value: Any, low: float) -> float:
    if not (_is_finite(value) and value > low):
        raise InputError(f"{name} must be a finite number above {low}, not {value!r}.")
    return float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_finite(value: Any) -> bool:
    return _is_number(value) and math.isfinite(value)


def _check_clip(clip: Any) -> tuple[float, float] | None:
    if clip is None:
        return None
    ends = list(clip) if hasattr(clip, "__len__") else []
    if len(ends) == 2:
        low, high = (
            -math.inf if ends[0] is None else ends[0],
            math.inf if ends[1] is None else ends[1],
        )
        if all(_is_number(end) for end in (low, high)) and low < high:
            return (float(low), float(high)) if math.isfinite(low) or math.isfinite(high) else None
    raise InputError(
        f"clip must be two numbers, the lower first, not {clip!r}. None or inf leaves an end open."
    )
