"""The rows that each id has in a feature table, whose first column has the ids."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from sparkfastals.core import ids

Array = np.ndarray


def incidence(rows: Array, columns: Array, shape: tuple[int, int]) -> sp.csr_matrix:
    """How often each pair occurs. A column of -1 stands for none."""
    real = columns >= 0
    return sp.csr_matrix((np.ones(real.sum(), np.float32), (rows[real], columns[real])), shape)


class ById(NamedTuple):
    """An id may have several rows, as in a table with one for each of its tags."""

    ids: pa.Array  # ascending
    owners: Array  # each row's place among those
    members: sp.csr_matrix  # 1 for each of an id's rows

    @classmethod
    def of(cls, table: pa.Table) -> "ById":
        distinct, owners = ids.encode(ids.as_ids(table.column(0)))
        shape = len(distinct), len(owners)
        return cls(distinct, owners, incidence(owners, np.arange(len(owners)), shape))

    def sums(self, values: Any) -> Any:
        return self.members @ values

    def means(self, values: Array) -> Array:
        """Without the gaps, which are NaN."""
        if len(self.ids) == len(self.owners):
            return values[self.members.indices]
        gaps = np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self.sums(np.where(gaps, 0, values)) / self.sums((~gaps).astype(values.dtype))

    def count_varying(self, values: Array) -> int:
        """How many ids have values that differ."""
        if len(self.ids) == len(self.owners):
            return 0
        values, starts = values[self.members.indices], self.members.indptr[:-1]
        return int((np.fmax.reduceat(values, starts) > np.fmin.reduceat(values, starts)).sum())
