"""A side's rows as bytes: Parquet for storage, and records of one width for joins."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkfastals.model.data import EXTRA, Side

_GROUP_BYTES = 32 << 20  # of a row group's numbers
_ID_TYPES = {str(kind): kind for kind in (pa.int64(), pa.uint64(), pa.large_string())}


@dataclass(frozen=True)
class Layout:
    """What a side's rows look like, however many there are."""

    id_type: str
    columns: dict[str, tuple[str, tuple[int, ...]]]  # the dtype and shape of one row of each

    @classmethod
    def of(cls, side: Side) -> "Layout":
        kind = side.ids.type if hasattr(side.ids, "type") else side.ids.dtype
        return cls.parse(
            str(kind), {k: (np.dtype(v.dtype).name, v.shape[1:]) for k, v in side.columns.items()}
        )

    @classmethod
    def parse(cls, id_type: str, columns: dict[str, Any]) -> "Layout":
        """From JSON. Raises KeyError, TypeError or ValueError."""
        if any(np.dtype(kind).kind not in "biuf" for kind, _ in columns.values()):
            raise ValueError("a column does not hold numbers")
        shapes = {name: (kind, tuple(map(int, shape))) for name, (kind, shape) in columns.items()}
        return cls(str(_ID_TYPES[id_type]), shapes)

    @property
    def arrow_type(self) -> pa.DataType:
        return _ID_TYPES[self.id_type]

    @property
    def record(self) -> np.dtype:
        """One row without its id."""
        return np.dtype([(name, *form) for name, form in self.columns.items()], align=True)

    def zeros(self, ids: pa.Array) -> Side:
        arrays = {
            k: np.zeros((len(ids), *shape), kind) for k, (kind, shape) in self.columns.items()
        }
        return Side.of(ids, arrays)


def checksum(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()


def encode(side: Side) -> pa.Buffer:
    def column(array: np.ndarray) -> Any:
        if array.ndim == 1:
            return array
        offsets = np.arange(len(array) + 1, dtype=np.int64) * array.shape[1]
        return pa.LargeListArray.from_arrays(offsets, array.ravel())

    table = pa.table({"id": side.ids} | {k: column(v) for k, v in side.columns.items()})
    rows = max(1, _GROUP_BYTES // Layout.of(side).record.itemsize)
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=False, row_group_size=rows)
    return sink.getvalue()


def decode(content: pa.Buffer | bytes, rank: int, dtype: Any) -> Side:
    table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)

    def array(name: str) -> np.ndarray:
        if not pa.types.is_nested(table[name].type):
            return table[name].to_numpy()
        values = table[name].combine_chunks().flatten().to_numpy(zero_copy_only=False)
        if name == "factors":
            return values.astype(dtype).reshape(len(table), rank)
        return values.reshape(len(table), len(values) // max(len(table), 1))

    extra = [name for name in table.column_names if name.startswith(EXTRA)]
    columns = {name: array(name) for name in ("bias", "scale", "count", "factors", *extra)}
    return Side.of(table["id"].combine_chunks(), columns)


def pack(side: Side) -> np.ndarray:
    """(rows, bytes) of uint8: all of each row but its id."""
    records = np.empty(len(side.ids), Layout.of(side).record)
    for name, array in side.columns.items():
        records[name] = array
    return records.view(np.uint8).reshape(len(records), records.itemsize)


def unpack(layout: Layout, packed: bytes) -> dict[str, np.ndarray]:
    """The columns, from the bytes of what `pack` gave."""
    records = np.frombuffer(packed, layout.record)
    return {name: records[name] for name in layout.columns}


def size(side: Side) -> int:
    """The bytes that the side takes in memory."""
    return side.ids.nbytes + len(side.ids) * Layout.of(side).record.itemsize
