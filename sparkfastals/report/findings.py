"""What the report measures on data. On Spark only sums and a few entries reach the driver."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparkfastals.api.diagnosing import (
    certify,
    for_biases_alone,
    largest_residuals,
    why_not_certifiable,
)
from sparkfastals.api.evaluating import NothingLiked, judge_lists, why_test_is_early
from sparkfastals.api.fitting import fit
from sparkfastals.api.observing import Observed, observe
from sparkfastals.core.entries import Data
from sparkfastals.core.ids import lookup
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.model.data import ModelData, known_until
from sparkfastals.options import EngineOptions
from sparkfastals.scoring.errors import Scored, sum_errors, total
from sparkfastals.scoring.metrics import Errors
from sparkfastals.training.certificate import Certificate

_GROUPS = 6  # of about equally many users
_WORST = 10


class Group(NamedTuple):
    """The entries of the users with about the same number of ratings in training."""

    label: str
    model: Errors
    baseline: Errors


@dataclass(frozen=True)
class Accuracy:
    source: str
    held_out: bool
    refitted: bool  # the baseline was fitted on its own; otherwise it is the model's own biases
    groups: list[Group]  # the last has all the entries
    worst: pa.Table


@dataclass(frozen=True)
class ListFacts:
    source: str
    excluded: bool  # the training pairs were left out
    facts: dict[str, Any] | None  # of `judge_lists`; None if there was nothing to find
    caution: str | None = None


@dataclass(frozen=True)
class Findings:
    accuracy: Accuracy | None = None
    certificate: Certificate | None = None
    lists: ListFacts | None = None


def examine(
    model: ModelData,
    data: Data | None,
    train: Data | None,
    reading: ReadOptions,
    engine: EngineOptions,
    k: int,
) -> Findings:
    """Errors and lists of `k` by `data`, and the certificate on `train`.

    The training data can serve as both, but says nothing of lists.
    """
    if not model.kind.predicts_ratings:
        if data is None:
            return Findings()
        with observe(data, reading, engine, events=True) as blocks:
            if _is_training(model, blocks):
                return Findings()
        return Findings(lists=_lists(model, data, train, k, engine))
    data = data or train
    if data is None:
        return Findings()
    with observe(data, reading, engine) as blocks:
        worst = largest_residuals(model, blocks, _WORST)
        held_out = not _is_training(model, blocks)
        baseline, certificate = (None, None) if held_out else _on_training(model, blocks)
    if held_out and train is not None:
        with observe(train, reading, engine) as blocks:
            if not _is_training(model, blocks):
                raise InputError(
                    f"The model was fitted to {model.training.entries:,} entries of "
                    f"{model.users.rows:,} users, and --train is other data ({blocks}). "
                    "Name the training data, read with the same flags, or leave --train out."
                )
            baseline, certificate = _on_training(model, blocks)
    groups = _by_activity(model, baseline or model, data, engine.staging)
    accuracy = Accuracy(data.description, held_out, baseline is not None, groups, worst)
    lists = _lists(model, data, train, k, engine) if held_out else None
    return Findings(accuracy, certificate, lists)


def _lists(
    model: ModelData, data: Data, train: Data | None, k: int, engine: EngineOptions
) -> ListFacts:
    try:
        facts = judge_lists(model, data, k, train, engine.staging)
    except NothingLiked:
        facts = None
    early = 0 if known_until(model) is None else total(model, data, engine.staging).early
    return ListFacts(data.description, train is not None, facts, why_test_is_early(model, early))


def _is_training(model: ModelData, data: Observed) -> bool:
    """Whether it has as many entries as the fit had, all with ids that the model knows."""
    sides = (model.users.ids, data.user_ids), (model.items.ids, data.item_ids)
    return data.entries == model.training.entries and all(lookup(*s).min() >= 0 for s in sides)


def _on_training(model: ModelData, data: Observed) -> tuple[ModelData, Certificate | None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the cautions were for the model's own fit
        baseline = fit(data, **for_biases_alone(model), weighting=0)
    return baseline, None if why_not_certifiable(model) else certify(model, data)


def _by_activity(model: ModelData, baseline: ModelData, data: Data, staging: Any) -> list[Group]:
    counts = np.sort(model.users.count[model.users.count > 0])
    starts = np.unique(counts[np.arange(_GROUPS) * len(counts) // _GROUPS])
    ends = [*(starts[1:] - 1), counts[-1]]
    spans = zip(starts, ends, strict=True)
    labels = ["none", *(f"{low:,}–{high:,}" if high > low else f"{low:,}" for low, high in spans)]
    biases = (
        baseline.users.aligned(model.users.ids).bias + baseline.mean,
        baseline.items.aligned(model.items.ids).bias,
    )
    measure = functools.partial(_measure, starts, baseline.mean, *biases)
    sums = sum_errors(model, data, measure, staging)
    groups = map(Group, [*labels, "all"], sums[0::2], sums[1::2])
    return [group for group in groups if group.model.count]


def _measure(
    starts: np.ndarray,
    mean: float,
    user_level: np.ndarray,
    item_bias: np.ndarray,
    model: ModelData,
    scored: Scored,
) -> list[Errors]:
    """For each group, the model's errors and then the baseline's."""
    rows, columns = scored.rows, scored.columns
    plain = np.where(rows >= 0, user_level[rows], mean) + item_bias[columns] * (columns >= 0)
    if model.options.clip is not None:
        plain = np.clip(plain, *model.options.clip)
    groups = np.searchsorted(starts, model.users.count[rows] * (rows >= 0), side="right")
    unknown, covered = (rows < 0) | (columns < 0), scored.covered(model)
    return [
        Errors.of(
            predicted[own], scored.actual[own], int(unknown[own].sum()), int(covered[own].sum())
        )
        for own in [*(groups == group for group in range(len(starts) + 1)), slice(None)]
        for predicted in (scored.predicted, plain)
    ]
