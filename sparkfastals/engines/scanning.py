"""One pass over entries that are not in blocks, in process or on Spark's executors."""

import functools
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import pyarrow as pa

from sparkfastals.core.entries import Data, Entries, in_lists, screen, usable_sql
from sparkfastals.core.roles import ROLES
from sparkfastals.engines.spark.fetching import has_rows
from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.errors import InputError

_ROWS = 1 << 21  # looked at at once

T = TypeVar("T")


def usable(entries: Data) -> Data:
    """As `scanned` gives them. Spark needs Python only if some row cannot be used."""
    if isinstance(entries, Entries):
        return entries
    unusable = entries.frame.where(f"({usable_sql(entries.frame.columns)}) IS NOT TRUE")
    return scanned(entries, len, _nothing)[0] if has_rows(unusable) else entries


def _nothing(_: Iterable[int]) -> int:
    return 0


def scanned(
    entries: Data, summarise: Callable[[pa.Table], T], total: Callable[[Iterable[T]], T]
) -> tuple[Data, T]:
    """The usable entries, and the total of the summaries of their parts. Refuses a bad row."""
    if isinstance(entries, Entries):
        table = entries.table
        return entries, total(
            summarise(table[at : at + _ROWS]) for at in range(0, len(table), _ROWS)
        )
    names = [name for name in ROLES if name in entries.frame.columns]
    work = functools.partial(_of_partition, summarise, total)
    with explain_failures():
        found = entries.frame.select(names).mapInArrow(work, "summary binary").collect()
    summaries, counts, bad = zip(
        (total([]), 0, 0), *(pickle.loads(r[0]) for r in found), strict=True
    )
    if sum(bad):
        raise InputError(
            f"{sum(bad):,} rows of {entries.description} have a missing or fractional id, or a "
            f"{' or '.join(names[2:])} that cannot be used. Correct them, or drop them with "
            "--skip-bad-rows (skip_bad_rows=True)."
        )
    frame = entries.frame.where(usable_sql(names))
    return replace(entries, frame=frame, count=sum(counts)), total(summaries)


def _of_partition(
    summarise: Callable[[pa.Table], T],
    total: Callable[[Iterable[T]], T],
    batches: Iterable[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    summary, count, bad = total([]), 0, 0
    for some in in_lists(batches, _ROWS // 4):
        found = screen(pa.Table.from_batches(some))
        count, bad = count + len(found.usable), bad + found.bad
        summary = total([summary, summarise(found.usable)]) if len(found.usable) else summary
    yield pa.record_batch([pa.array([pickle.dumps((summary, count, bad))])], names=["summary"])
