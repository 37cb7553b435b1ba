"""The keywords of the public functions. Written by scripts/write_keywords.py: do not edit."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Literal, TypedDict

import numpy as np

if sys.version_info >= (3, 11):
    from typing import Unpack as Unpack
else:
    from typing_extensions import Unpack as Unpack

MethodChoice = Literal[
    "softimpute-als", "als", "soft-impute", "hard-impute", "ssgd", "cd-l2", "cd-l1", "bayes"
]
CenterChoice = Literal["bias", "two-way", "users", "items", "mean", "none"]
ScaleChoice = Literal["none", "users", "items", "both"]
DtypeChoice = Literal["float32", "float64"]
LossChoice = Literal["squared", "absolute"]
ProbingChoice = Literal["columns", "rademacher", "gaussian"]
ConfidenceChoice = Literal["log", "linear"]
DuplicatesChoice = Literal["mean", "last", "sum", "error"]
FormatChoice = Literal["csv", "parquet", "jsonl", "mtx", "netflix", "npy", "npz", "xlsx", "table"]
DecimalChoice = Literal[".", ","]
CollectChoice = Literal["auto", "never", "always"]


class ReadKeywords(TypedDict, total=False):
    user_col: str | int | None
    item_col: str | int | None
    rating_col: str | int | None
    weight_col: str | int | None
    duplicates: DuplicatesChoice
    skip_bad_rows: bool
    format: FormatChoice | None
    sheet: str | int | None
    delimiter: str | None
    header: bool | None
    encoding: str | None
    decimal: DecimalChoice | None
    missing: str | float | Iterable[str | float] | None
    wide: bool
    row_labels: bool | None
    skip_cols: str | int | Iterable[str | int] | None
    time_col: str | int | None
    day_first: bool | None
    event_values: Mapping[str, float] | Mapping[int, float] | str | None
    blocks: int | None
    staging: str | os.PathLike[str] | None
    collect: CollectChoice | None


class FitKeywords(ReadKeywords, total=False):
    method: MethodChoice
    rank: int
    lam: float | Literal["auto"]
    center: CenterChoice
    scale: ScaleChoice
    weighting: float | None
    accelerate: bool
    clip: Sequence[float | None] | np.ndarray | None
    dtype: DtypeChoice | type[np.floating] | np.dtype
    max_iter: int | None
    tol: float | None
    seed: int
    loss: LossChoice | None
    gamma: float | None
    probing: ProbingChoice | None
    nu: float | None
    delta: float | None
    implicit: bool
    alpha: float | Literal["auto"]
    confidence: ConfidenceChoice
    nonnegative: bool
    half_life: str | timedelta
    trend: float | Literal["auto"]
