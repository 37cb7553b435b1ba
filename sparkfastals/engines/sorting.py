"""Entries to CSR by stable counting sorts, with repeated pairs merged."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core.threads import parallel_map
from sparkfastals.engines.summary import EVENTS
from sparkfastals.kernels import csr as loops

_RULES = {"mean": loops.MEAN, "last": loops.LAST, "sum": loops.SUM, "error": loops.MEAN}
_RULES[EVENTS] = loops.SUM


class Csr(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def slice_rows(self, first: int, last: int) -> "Csr":
        span = slice(self.indptr[first], self.indptr[last])
        indptr = self.indptr[first : last + 1] - span.start
        return Csr(indptr, self.indices[span], self.values[span])


def weighty(table: pa.Table) -> pa.Table:
    """Without the entries of weight zero, which count for nothing."""
    return table.filter(pc.field("weight") > 0) if "weight" in table.schema.names else table


def packed(table: pa.Table) -> np.ndarray:
    """What is sorted for each entry: its rating, or else weight · (rating + i).

    Adding two of the latter gives their weighted mean and the sum of their weights.
    """
    ratings = table["rating"].to_numpy()
    if "weight" not in table.schema.names:
        return ratings
    return table["weight"].to_numpy() * (ratings.astype(np.float64) + 1j)


def unpacked(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The ratings, and the weights if there are any."""
    if values.dtype.kind != "c":
        return values, None
    return values.real / values.imag, values.imag.copy()


def group(keys: np.ndarray, indices: np.ndarray, values: np.ndarray, rows: int, parts: int) -> Csr:
    """Put entries in the rows that their keys name, in input order."""
    keys, indices = keys.view(np.uint32), indices.view(np.uint32)
    cuts = [len(keys) * part // parts for part in range(parts + 1)]
    spans = [slice(*ends) for ends in pairwise(cuts)]

    def scatter(part: int, *out: np.ndarray) -> None:
        loops.scatter(keys[spans[part]], indices[spans[part]], values[spans[part]], *out)

    return _counting_sort([keys[span] for span in spans], rows, values.dtype, scatter)


def transpose(matrix: Csr, columns: int, parts: int) -> Csr:
    """The transpose, in which each row's indices ascend."""
    cuts = balanced_cuts(matrix.indptr, parts)
    pieces = [matrix.slice_rows(*ends) for ends in pairwise(cuts)]

    def scatter(part: int, *out: np.ndarray) -> None:
        loops.scatter_transposed(*pieces[part], cuts[part], *out)

    return _counting_sort([p.indices for p in pieces], columns, matrix.values.dtype, scatter)


def _counting_sort(
    keys: list[np.ndarray], rows: int, dtype: np.dtype, scatter: Callable[..., None]
) -> Csr:
    """Each part counts its keys, and then writes to its own stretch of every row."""
    parts = range(len(keys))
    counts = np.zeros((len(keys), rows), np.int64)
    parallel_map(lambda part: loops.count_keys(keys[part], counts[part]), parts)
    indptr = np.concatenate([[0], np.cumsum(counts.sum(axis=0))])
    cursors = np.cumsum(counts, axis=0) - counts + indptr[:-1]
    indices, values = np.empty(indptr[-1], np.uint32), np.empty(indptr[-1], dtype)
    parallel_map(lambda part: scatter(part, cursors[part], indices, values), parts)
    return Csr(indptr, indices, values)


def balanced_cuts(indptr: np.ndarray, parts: int, row_cost: int = 0) -> list[int]:
    """Row boundaries of up to `parts` stretches of about equal work."""
    rows = len(indptr) - 1
    work = indptr + row_cost * np.arange(rows + 1)
    inner = np.searchsorted(work, np.arange(1, parts) * (work[-1] / parts))
    return [0, *sorted({int(cut) for cut in inner} - {0, rows}), rows]


class Merged(NamedTuple):
    matrix: Csr
    removed: int
    example: tuple[int, int] | None  # the row and column of one repeated pair


def merge_repeats(matrix: Csr, rule: str) -> Merged:
    """Merge the repeated pairs of a matrix with sorted rows. Its arrays are reused."""
    example = loops.first_repeat(matrix.indptr, matrix.indices)
    if example[0] < 0:
        return Merged(matrix, 0, None)
    indptr, indices, values = matrix
    if values.dtype.kind == "c":
        rule = "last" if rule == "last" else "sum"
    elif rule != "last":
        values = values.astype(np.float64, copy=False)
    loops.merge_repeats(indptr, indices, values, _RULES[rule])
    kept = int(indptr[-1])
    return Merged(Csr(indptr, indices[:kept], values[:kept]), len(indices) - kept, example)
