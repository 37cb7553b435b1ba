"""Entries to CSR by stable counting sorts, with repeated pairs merged."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core.roles import ROLES, TIME, WEIGHT, optional_roles
from sparkfastals.core.threads import parallel_map
from sparkfastals.core.times import Timeline
from sparkfastals.engines.base import Block
from sparkfastals.engines.summary import EVENTS
from sparkfastals.kernels import csr as loops

Values = dict[str, np.ndarray]  # by role: the rating, and any other optional column


class EntryRows(NamedTuple):
    """A matrix in CSR form, whose entries each have a value for some roles."""

    indptr: np.ndarray
    indices: np.ndarray
    values: Values

    def slice_rows(self, first: int, last: int) -> "EntryRows":
        span = slice(self.indptr[first], self.indptr[last])
        indptr = self.indptr[first : last + 1] - span.start
        values = {name: array[span] for name, array in self.values.items()}
        return EntryRows(indptr, self.indices[span], values)

    def block(self, side: int, rows: np.ndarray, first_column: int = 0) -> Block:
        fields = {ROLES[name].block_field: array for name, array in self.values.items()}
        return Block(side, rows, self.indptr, self.indices, first_column=first_column, **fields)


def weighty(table: pa.Table) -> pa.Table:
    """Without the entries of weight zero, which count for nothing."""
    if WEIGHT.name not in table.schema.names:
        return table
    counts = pc.greater(table[WEIGHT.name], 0)
    return table if pc.all(counts).as_py() else table.filter(counts)


def in_order(table: pa.Table, duplicates: str) -> pa.Table:
    """Where the last of a repeated pair counts, the rows by their times and then as they came."""
    keys = [name for name in (TIME.name, "order") if name in table.schema.names]
    if duplicates != "last" or not keys:
        return table
    return table.take(pc.sort_indices(table, [(key, "ascending") for key in keys]))


def timeline_of(table: pa.Table) -> Timeline | None:
    timed = TIME.name in table.schema.names
    return Timeline.of(table[TIME.name].to_numpy()) if timed else None


def values_of(table: pa.Table) -> Values:
    """A block's weights have the type of its ratings, so with weights all are float64."""
    kind = np.float64 if WEIGHT.name in table.schema.names else None
    roles = optional_roles(table.schema.names)
    return {role.name: np.asarray(table[role.name].to_numpy(), kind) for role in roles}


def group(
    keys: np.ndarray, indices: np.ndarray, values: Values, rows: int, parts: int
) -> EntryRows:
    """Put entries in the rows that their keys name, in input order."""
    keys, indices = keys.view(np.uint32), indices.view(np.uint32)
    cuts = [len(keys) * part // parts for part in range(parts + 1)]
    spans = [slice(*ends) for ends in pairwise(cuts)]

    def scatter(part: int, name: str, *out: np.ndarray) -> None:
        span = spans[part]
        loops.scatter(keys[span], indices[span], values[name][span], *out)

    return _counting_sort([keys[span] for span in spans], rows, values, scatter)


def transpose(matrix: EntryRows, columns: int, parts: int) -> EntryRows:
    """The transpose, in which each row's indices ascend."""
    cuts = balanced_cuts(matrix.indptr, parts)
    pieces = [matrix.slice_rows(*ends) for ends in pairwise(cuts)]

    def scatter(part: int, name: str, *out: np.ndarray) -> None:
        indptr, indices, values = pieces[part]
        loops.scatter_transposed(indptr, indices, values[name], cuts[part], *out)

    return _counting_sort([piece.indices for piece in pieces], columns, matrix.values, scatter)


def _counting_sort(
    keys: list[np.ndarray], rows: int, values: Values, scatter: Callable[..., None]
) -> EntryRows:
    """Each part counts its keys, and then writes to its own stretch of every row.

    It does so once for each role's values, and writes the indices along with the first.
    """
    parts = range(len(keys))
    counts = np.zeros((len(keys), rows), np.int64)
    parallel_map(lambda part: loops.count_keys(keys[part], counts[part]), parts)
    indptr = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
    starts = np.cumsum(counts, axis=0) - counts + indptr[:-1]
    indices = np.empty(indptr[-1], np.uint32)
    moved = {name: np.empty(indptr[-1], array.dtype) for name, array in values.items()}

    def move(part: int) -> None:
        for number, (name, out) in enumerate(moved.items()):
            scatter(part, name, starts[part].copy(), None if number else indices, out)

    parallel_map(move, parts)
    return EntryRows(indptr, indices, moved)


def balanced_cuts(indptr: np.ndarray, parts: int, row_cost: int = 0) -> list[int]:
    """Row boundaries of up to `parts` stretches of about equal work."""
    rows = len(indptr) - 1
    work = indptr + row_cost * np.arange(rows + 1)
    inner = np.searchsorted(work, np.arange(1, parts) * (work[-1] / parts))
    return [0, *sorted({int(cut) for cut in inner} - {0, rows}), rows]


class Merged(NamedTuple):
    matrix: EntryRows
    removed: int
    example: tuple[int, int] | None  # the row and column of one repeated pair


def merge_repeats(matrix: EntryRows, duplicates: str) -> Merged:
    """Merge the repeated pairs of a matrix with sorted rows. A mean honours any weights."""
    example = loops.first_repeat(matrix.indptr, matrix.indices)
    if example[0] < 0:
        return Merged(matrix, 0, None)
    ends, indptr = np.empty(len(matrix.indices), bool), np.zeros_like(matrix.indptr)
    loops.mark_run_ends(matrix.indptr, matrix.indices, ends, indptr)
    kept = int(indptr[-1])

    def merged(name: str, values: np.ndarray) -> np.ndarray:
        if ROLES[name].repeats == "least":
            return np.minimum.reduceat(values, np.flatnonzero(np.roll(ends, 1)))
        if duplicates == "last":
            return loops.compress(values, ends, kept)
        mean = (ROLES[name].repeats or duplicates) not in ("sum", EVENTS)
        out = np.empty(kept)
        loops.total_runs(ends, values, matrix.values.get(WEIGHT.name) if mean else None, mean, out)
        return out

    values = {name: merged(name, array) for name, array in matrix.values.items()}
    indices = loops.compress(matrix.indices, ends, kept)
    return Merged(EntryRows(indptr, indices, values), len(ends) - kept, example)
