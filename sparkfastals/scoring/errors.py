"""A model's errors on ratings, summed where the ratings are."""

import functools
import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.entries import Entries, SparkEntries, screen
from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.model.data import ModelData, known_until, rating_span
from sparkfastals.model.sides import whole
from sparkfastals.scoring.intervals import LEVEL, bounds
from sparkfastals.scoring.metrics import Errors
from sparkfastals.scoring.predictions import positions, predict_positions, slices
from sparkfastals.scoring.spark.keeping import reachable
from sparkfastals.scoring.spark.predictions import beside_rows
from sparkfastals.scoring.spark.shipping import Staging


def evaluate(
    model: ModelData, entries: Entries | SparkEntries, staging: Staging = None
) -> dict[str, Any]:
    return figures(model, total(model, entries, staging))


def total(model: ModelData, entries: Entries | SparkEntries, staging: Staging = None) -> Errors:
    """Every row counts, also one that repeats a pair."""
    return sum_errors(model, entries, _overall, staging)[0]


def figures(model: ModelData, errors: Errors) -> dict[str, Any]:
    """rmse, mae, nmae, count, unknown and, where there are intervals, interval_coverage."""
    coverage = {"interval_coverage": errors.covered / errors.count}
    return errors.report(rating_span(model)) | (coverage if model.kind.has_intervals else {})


@dataclass(frozen=True)
class Scored:
    """Some entries with their predictions. Positions are the model's, −1 where unknown."""

    rows: np.ndarray
    columns: np.ndarray
    predicted: np.ndarray
    actual: np.ndarray
    early: int  # so many are from the time that the model knows

    @classmethod
    def of(cls, model: ModelData, table: pa.Table) -> "Scored":
        rows, columns = positions(model, table["user"], table["item"])
        actual = table["rating"].to_numpy().astype(np.float64)
        end, early = known_until(model), 0
        if end is not None and "time" in table.column_names:
            # Rows at the very end may belong to either side.
            early = int(np.count_nonzero(table["time"].to_numpy() <= end - 2e-6))
        return cls(rows, columns, predict_positions(model, rows, columns), actual, early)

    def covered(self, model: ModelData) -> np.ndarray:
        """Whether each rating is inside its interval at `LEVEL`; false if the model has none."""
        if not model.kind.has_intervals:
            return np.zeros(len(self.actual), bool)
        low, high = bounds(model, self.rows, self.columns, LEVEL)
        return (low <= self.actual) & (self.actual <= high)


def _overall(model: ModelData, scored: Scored) -> list[Errors]:
    unknown = int(np.count_nonzero((scored.rows < 0) | (scored.columns < 0)))
    errors = Errors.of(scored.predicted, scored.actual, unknown, int(scored.covered(model).sum()))
    return [replace(errors, early=scored.early)]


def sum_errors(
    model: ModelData, entries: Entries | SparkEntries, measure: Any, staging: Staging = None
) -> list[Errors]:
    """Add up `measure(model, scored)`, a list of `Errors`, over all the entries.

    On Spark, a side that is in parts reaches `measure` as some rows that have the entries' ids.
    """
    if isinstance(entries, Entries):
        model = whole(model)
        with np.errstate(over="ignore"):
            parts = [measure(model, Scored.of(model, part)) for part in slices(entries.table)]
    else:
        parts = _measure_on_spark(model, entries, measure, staging)
    totals = [sum(column, Errors()) for column in zip(*parts, strict=True)]
    if not any(total.count for total in totals):
        raise InputError(
            f"There are no ratings in {entries.description}. Check the input, and any filter on it."
        )
    if not all(math.isfinite(total.squares) for total in totals):
        raise InputError(
            f"The errors on {entries.description} are too large to square. Check its rating column."
        )
    return totals


def _measure_on_spark(
    model: ModelData, entries: SparkEntries, measure: Any, staging: Staging
) -> list[list[Errors]]:
    frame = entries.frame.select("user", "item", "rating", *{"time"} & set(entries.frame.columns))
    schema = "sums string, skipped long, bad long"
    with explain_failures():
        model = reachable(model, frame.sparkSession, staging)
        work = functools.partial(_measure, measure)
        found = beside_rows(model, frame, staging, work, schema).collect()
    bad, skipped = sum(row.bad for row in found), sum(row.skipped for row in found)
    if bad:
        raise InputError(
            f"{bad:,} rows of {entries.description} have a missing or fractional id, or an "
            "infinite or unreadable rating or time. Correct them, or drop them with "
            "--skip-bad-rows."
        )
    if skipped:
        warnings.warn(f"Skipped {skipped:,} rows with no rating.", DataWarning, stacklevel=2)
    return [[Errors(*sums) for sums in json.loads(row.sums)] for row in found]


def _measure(measure: Any, model: ModelData, table: pa.Table) -> Iterator[pa.RecordBatch]:
    usable, skipped, bad, _ = screen(table)
    sums = json.dumps([astuple(errors) for errors in measure(model, Scored.of(model, usable))])
    yield pa.RecordBatch.from_pydict({"sums": [sums], "skipped": [skipped], "bad": [bad]})
