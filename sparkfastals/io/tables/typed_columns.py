"""Entries from typed columns: Arrow tables, pandas DataFrames and Parquet files."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.io import cells, columns, rows
from sparkfastals.io.options import Request
from sparkfastals.io.rows import Part, Tally
from sparkfastals.io.tables import melt

_ROWS_A_BATCH = 1 << 20
_CELLS_A_BATCH = 1 << 22


@dataclass(frozen=True)
class Columns:
    """A table whose columns are fetched, in pieces, only once they have been chosen."""

    names: list[str]
    is_text: Callable[[int], bool]
    fetch: Callable[[Sequence[int]], Iterable[pa.Table]]
    index: int | None = None  # the column that was a pandas index

    def batches(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        size = min(_ROWS_A_BATCH, max(1024, _CELLS_A_BATCH // len(positions)))
        for table in self.fetch(positions):
            for batch in table.to_batches(size):
                yield [_typed(column) for column in batch.columns]

    def sample(self, at: int) -> list[str]:
        first = next(self.batches([at]), [pa.nulls(0)])[0]
        return [str(value) for value in first[:100].drop_null().to_pylist()]


def _typed(column: pa.Array) -> pa.Array:
    """Keep bytes, as old Parquet writers store strings, from being taken as a text file's cells."""
    if column.type not in (pa.binary(), pa.large_binary()):
        return column
    try:
        return column.cast(pa.large_string())
    except pa.ArrowInvalid:
        return column.cast(pa.large_binary())


def read(source: Columns, options: Request) -> Iterator[Part]:
    if options.wide:
        plan = melt.plan_typed(source.names, source.is_text, options, source.index)
        yield Part(rows.NOTHING, plan.tally())
        done = 0
        for batch in source.batches(plan.positions):
            yield plan.melt(batch, done, options)
            done += len(batch[0])
    else:
        choice = columns.choose(source.names, len(source.names), options, source.sample)
        yield Part(rows.NOTHING, Tally(choice.text, notes=[choice.note]))
        for batch in source.batches(choice.positions):
            yield rows.clean(batch, options, roles=choice.roles)


def _holds_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return rows.is_text(kind) or pa.types.is_temporal(kind)


def from_arrow(table: pa.Table) -> Columns:
    kinds = table.schema.types
    return Columns(
        table.column_names, lambda at: _holds_text(kinds[at]), lambda at: [table.select(at)]
    )


def from_pandas(frame: Any) -> Columns:
    """The columns, and then the levels of the index if that says more than each row's number."""
    index = frame.index
    names = [str(name[-1] if isinstance(name, tuple) else name) for name in frame.columns]
    levels = [at for at, name in enumerate(index.names) if name is None or str(name) not in names]
    if index.names == [None] and index.equals(frame.iloc[:, :0].reset_index(drop=True).index):
        levels = []
    width = len(names)
    names += ["" if index.names[at] is None else str(index.names[at]) for at in levels]

    def array(at: int) -> pa.Array | pa.ChunkedArray:
        series = frame.iloc[:, at] if at < width else index.get_level_values(levels[at - width])
        return _from_series(series)

    def fetch(positions: Sequence[int]) -> list[pa.Table]:
        return [pa.Table.from_arrays(list(map(array, positions)), [names[at] for at in positions])]

    labels = width if levels else None
    return Columns(names, lambda at: _holds_text(array(at).type), fetch, labels)


def _from_series(series: Any) -> pa.Array | pa.ChunkedArray:
    if hasattr(series.dtype, "fill_value"):  # a sparse column
        series = series.array.to_dense()
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # numbers and strings mixed, or huge integers
        absent = series.isna()
        texts = [None if gap else str(value) for value, gap in zip(series, absent, strict=True)]
        return pa.array(texts, pa.large_string())


def from_parquet(file: Any, partition: dict[str, str | None]) -> Columns:
    """A Parquet file's columns, and then those that its folders' names give, such as `item=17`."""
    from pyarrow import parquet

    reader = parquet.ParquetFile(file)
    stored, kinds = reader.schema_arrow.names, reader.schema_arrow.types
    index, counted = _pandas_index(reader.schema_arrow)
    names = stored + [name for name in (*partition, index) if name and name not in stored]

    def column(name: str, group: pa.Table, start: int, count: int) -> pa.Array | pa.ChunkedArray:
        if name in stored:
            return group[name]
        if name in partition:
            return pa.repeat(_partition_value(partition[name]), count)
        return cells.wrap(counted.start + counted.step * np.arange(start, start + count))

    def fetch(positions: Sequence[int]) -> Iterator[pa.Table]:
        wanted, start = [names[at] for at in positions], 0
        for number in range(reader.num_row_groups):
            group = reader.read_row_group(number, [name for name in wanted if name in stored])
            count = reader.metadata.row_group(number).num_rows
            yield pa.Table.from_arrays([column(n, group, start, count) for n in wanted], wanted)
            start += count

    labels = names.index(index) if index else None
    return Columns(names, lambda at: at >= len(stored) or _holds_text(kinds[at]), fetch, labels)


def _pandas_index(schema: pa.Schema) -> tuple[str | None, range]:
    """The name of the index, and its values if pandas stored a range in the place of a column."""
    first = ((schema.pandas_metadata or {}).get("index_columns") or [None])[0]
    if not isinstance(first, dict):
        return (first if first in schema.names else None), range(0)
    counted = range(first["start"], first["stop"], first["step"])
    if first["name"] is None and (counted.start, counted.step) == (0, 1):
        return None, counted
    return str(first["name"] or "__index_level_0__"), counted


def _partition_value(text: str | None) -> pa.Scalar:
    if text is None:
        return pa.scalar(None, pa.int64())
    value = pa.array([text])
    whole = cells.to_integers(value)
    return (value if whole is None else whole)[0]
