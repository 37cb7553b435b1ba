"""The options of a fit, and their checks."""

import difflib
import math
import numbers
import os
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any

from sparkfastals.errors import InputError

MAX_RANK = 1024
CENTERS = ("bias", "two-way", "users", "items", "mean", "none")
SCALES = ("none", "users", "items", "both")
SVD_CENTERS = ("none", "rows", "columns", "both")
LOSSES = ("squared", "absolute")
PROBINGS = ("columns", "rademacher", "gaussian")
CONFIDENCES = ("log", "linear")
_EVENTS_TOL = 1e-3  # lists stop improving well before the objective does
DTYPES = ("float32", "float64")


@dataclass(frozen=True)
class Method:
    solver: str  # "module.Class" in sparkfastals.solvers
    weighting: float = 0.0
    max_iter: int = 100
    tol: float = 1e-4
    losses: tuple[str, ...] = ("squared",)  # the first is the default
    takes: tuple[str, ...] = ("weighting", "accelerate")  # of the options in _PARTICULAR
    parts: bool = False  # can leave the larger side on the executors
    weighs: bool = False  # entries may have weights


METHODS = {
    "softimpute-als": Method(
        "softimpute_als.SoftImputeAls",
        weighting=0.5,
        max_iter=300,
        takes=("weighting", "accelerate", "implicit", "nonnegative"),
        parts=True,
        weighs=True,
    ),
    "als": Method("als.Als", weighting=0.5, max_iter=300, weighs=True),
    "soft-impute": Method(
        "soft_impute.SoftImpute", max_iter=500, tol=1e-6, takes=("accelerate", "gamma")
    ),
    "hard-impute": Method("soft_impute.HardImpute", max_iter=500, takes=("accelerate",)),
    "ssgd": Method("ssgd.Ssgd", max_iter=300, losses=LOSSES, takes=("probing", "nu", "delta")),
    "cd-l2": Method("coordinate.CdL2", max_iter=300, tol=1e-5, takes=("weighting",)),
    "cd-l1": Method("coordinate.CdL1", max_iter=300, losses=("absolute",), takes=("weighting",)),
    "bayes": Method("bayes.Bayes", tol=0.0, takes=(), parts=True),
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

    method: str = "softimpute-als"
    rank: int = 64
    lam: float | str = "auto"
    center: str = "bias"
    scale: str = "none"
    weighting: float | None = None
    accelerate: bool = True
    clip: tuple[float, float] | None = None
    dtype: str = "float32"
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    loss: str | None = None
    gamma: float | None = None
    probing: str | None = None
    nu: float | None = None
    delta: float | None = None
    implicit: bool = False
    alpha: float | str = "auto"
    confidence: str = "log"
    nonnegative: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("center", self.center, CENTERS)
        check_choice("scale", self.scale, SCALES)
        check_choice("confidence", self.confidence, CONFIDENCES)
        switches = "accelerate", "implicit", "nonnegative"
        for name in switches:
            check_choice(name, getattr(self, name), (True, False))
        checked: dict[str, Any] = {name: bool(getattr(self, name)) for name in switches} | {
            "rank": check_integer("rank", self.rank, 1, MAX_RANK),
            "seed": check_integer("seed", self.seed, 0, 2**63 - 1),
            "dtype": _check_dtype(self.dtype),
            "clip": _check_clip(self.clip),
        }
        if not (isinstance(self.lam, str) and self.lam == "auto"):
            checked["lam"] = check_number('lam (--lambda), unless "auto",', self.lam, 0)
        if not (isinstance(self.alpha, str) and self.alpha == "auto"):
            checked["alpha"] = check_number('alpha, unless "auto",', self.alpha, 0, 1e9)
        if self.implicit and self.center == "bias":  # the default; events have no level to learn
            checked["center"] = "none"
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
        if self.probing is not None:
            check_choice("probing", self.probing, PROBINGS)
        if self.loss is not None:
            check_choice("loss", self.loss, LOSSES)
        if self.loss not in (None, *method.losses):
            raise self._refusal("loss", [n for n, m in METHODS.items() if self.loss in m.losses])
        for name, neutral in _PARTICULAR.items():
            if name not in method.takes and getattr(self, name) not in neutral:
                raise self._refusal(name, [n for n, m in METHODS.items() if name in m.takes])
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

        if self.implicit:
            refuse("implicit=True", center="none", scale="none", clip=None, accelerate=True)
        elif (self.alpha, self.confidence) != ("auto", "log"):
            raise InputError(
                "alpha and confidence weigh events. Add implicit=True (--implicit), or drop them."
            )
        if self.method == "bayes":
            refuse('method="bayes"', lam="auto", center="bias", scale="none", tol=None)
        if self.nonnegative:
            refuse("nonnegative=True", accelerate=True)

    def _refusal(self, name: str, able: list[str]) -> InputError:
        return InputError(
            f"The method {self.method} cannot honour {name}={getattr(self, name)!r}. Leave that "
            f"option out, or choose one of these methods: {', '.join(able)}."
        )

    @property
    def bi_scaled(self) -> bool:
        """Whether rows or columns have centres or scales that are fixed before the fit."""
        return self.center in ("two-way", "users", "items") or self.scale != "none"

    @property
    def can_part(self) -> bool:
        """Whether the fit can leave the larger side on the executors."""
        return METHODS[self.method].parts and not self.bi_scaled

    @property
    def robust(self) -> bool:
        """Whether the loss is the absolute one."""
        return (self.loss or METHODS[self.method].losses[0]) == "absolute"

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
            return _EVENTS_TOL if self.implicit else METHODS[self.method].tol
        return self.tol


@dataclass(frozen=True)
class EngineOptions:
    blocks: int | None = None  # on each side; the model does not depend on it
    staging: str | os.PathLike[str] | None = None  # a shared folder; only Spark Connect uses it

    def __post_init__(self) -> None:
        named = isinstance(self.staging, str | os.PathLike) and os.fspath(self.staging)
        if self.staging is not None and not named:
            raise InputError(f"staging must be the path or URI of a folder, not {self.staging!r}.")
        if self.blocks is not None:
            check_integer("blocks", self.blocks, 1, 100_000)


def split_keywords(keywords: dict[str, Any], *kinds: type) -> list[Any]:
    """Build one of each options dataclass from the keywords that are its fields."""
    names = [{field.name for field in fields(kind)} for kind in kinds]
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


def check_weighable(options: FitOptions) -> None:
    if not METHODS[options.method].weighs:
        able = ", ".join(name for name, method in METHODS.items() if method.weighs)
        raise InputError(
            f"The method {options.method} cannot honour weight_col (--weight-col). Leave that "
            f"option out, or choose one of these methods: {able}."
        )
    published = options.method == "softimpute-als" and not options.accelerate
    if published or options.bi_scaled or options.implicit:
        name = "accelerate" if published else "scale" if options.scale != "none" else "center"
        name = "implicit" if options.implicit else name
        raise InputError(
            f"weight_col (--weight-col) cannot go with {name}={getattr(options, name)!r}. Leave "
            "one out."
        )


def check_features(options: FitOptions, users: Any, items: Any) -> None:
    if options.method != "bayes" and not (users is None and items is None):
        raise InputError(
            f"The method {options.method} cannot honour user_features or item_features. Leave "
            'them out, or set method="bayes" (--method bayes).'
        )


def refuse_constrained(options: FitOptions, what: str) -> None:
    """For what rests on the nuclear norm's geometry, or on errors in ratings."""
    for name, value in {"implicit": True, "nonnegative": True, "method": "bayes"}.items():
        if getattr(options, name) == value:
            raise InputError(f"{what} cannot go with {name}={value!r}. Use a plain fit for that.")


def check_unshrinkable(options: FitOptions) -> None:
    refuse_constrained(options, "Unshrinking")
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


def _check_dtype(dtype: Any) -> str:
    name = getattr(dtype, "__name__", str(dtype))
    check_choice("dtype", name, DTYPES)
    return name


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
