"""Entries from typed columns: Arrow tables, pandas DataFrames and Parquet files."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.core.memory import refuse_beyond_memory
from sparkfastals.io import cells, columns, rows
from sparkfastals.io.options import Request
from sparkfastals.io.tables import melt
from sparkfastals.io.tally import NOTHING, ReadPart

_ROWS_A_BATCH = 1 << 20
_CELLS_A_BATCH = 1 << 22


@dataclass(frozen=True)
class Columns:
    """A table whose columns are fetched, in pieces, only once they have been chosen."""

    names: list[str]
    is_text: Callable[[int], bool]
    fetch: Callable[[Sequence[int]], Iterable[pa.Table]]
    index: tuple[int, ...] = ()  # the columns that were a pandas index
    metadata: dict[str, Any] | None = None  # what pandas stored with a Parquet file
    head: Callable[[int], Any] | None = None  # a column's first values, where fetching is slow

    def batches(self, positions: Sequence[int], raw: bool = False) -> Iterator[list[pa.Array]]:
        size = min(_ROWS_A_BATCH, max(1024, _CELLS_A_BATCH // len(positions)))
        for table in self.fetch(positions):
            for batch in table.to_batches(size):
                yield [column if raw else typed(column) for column in batch.columns]

    def sample(self, at: int) -> list[str]:
        first = self.head(at) if self.head else None
        if first is None:
            first = next(self.batches([at], raw=True), [pa.nulls(0)])[0]
        return [str(value) for value in typed(first[:100]).drop_null().to_pylist()]


def typed(column: pa.Array) -> pa.Array:
    """Keep bytes, as old Parquet writers store strings, from being taken as a text file's cells."""
    if isinstance(column.type, pa.BaseExtensionType):
        return ids.from_python(column.to_pandas())
    return ids.canonical(column) if column.type in (pa.binary(), pa.large_binary()) else column


def read(source: Columns, options: Request) -> Iterator[ReadPart]:
    if options.wide:
        plan = melt.plan_typed(source.names, source.is_text, options, source.index)
        yield ReadPart(NOTHING, plan.tally())
        done = 0
        for batch in source.batches(plan.positions):
            yield plan.melt(batch, done, options)
            done += len(batch[0])
    else:
        choice = columns.choose(source.names, len(source.names), options, source.sample)
        yield ReadPart(NOTHING, choice.tally())
        places, done = choice.places | choice.carried, 0
        for batch in source.batches(list(places.values()), raw=True):
            given = dict(zip(places, batch, strict=True))
            given |= {role: typed(given[role]) for role in choice.places}
            if options.whole == "rows":
                given["order"] = cells.wrap(np.arange(done, done := done + len(batch[0])))
            yield rows.clean(given, options)


def _holds_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return ids.is_text(kind) or pa.types.is_temporal(kind) or "binary" in str(kind)


def from_arrow(table: pa.Table) -> Columns:
    kinds = table.schema.types
    return Columns(
        table.column_names, lambda at: _holds_text(kinds[at]), lambda at: [table.select(at)]
    )


def from_pandas(frame: Any) -> Columns:
    """The columns, and then the levels of the index if that says more than each row's number."""
    index = frame.index
    names = columns.labels(list(frame.columns))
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

    def is_text(at: int) -> bool:
        return _holds_text(array(at).type)

    def head(at: int) -> pa.Array | None:
        first = _from_series(frame.iloc[:100, at]) if at < width else None
        return first.combine_chunks() if isinstance(first, pa.ChunkedArray) else first

    return Columns(names, is_text, fetch, tuple(range(width, len(names))), head=head)


def _from_series(series: Any) -> pa.Array | pa.ChunkedArray:
    sparse = hasattr(series.dtype, "fill_value")
    return ids.from_python(series.array.to_dense() if sparse else series)


def from_parquet(file: Any, partition: dict[str, str | None]) -> Columns:
    """A Parquet file's columns, and then those that its folders' names give, such as `item=17`."""
    from pyarrow import parquet

    reader = parquet.ParquetFile(file)
    count = reader.metadata.num_rows
    refuse_beyond_memory(8 * count, f"A column of its {count:,} rows", "Split it into files.")
    stored, kinds = reader.schema_arrow.names, reader.schema_arrow.types
    index, counted = _pandas_index(reader.schema_arrow)
    names = stored + [name for name in (*partition, *index) if name and name not in stored]

    def column(name: str, group: pa.Table, start: int, count: int) -> pa.Array | pa.ChunkedArray:
        if name in stored:
            return group[name]
        if name in partition:
            return pa.repeat(_partition_value(partition[name]), count)
        return cells.wrap(counted.start + counted.step * np.arange(start, start + count))

    def fetch(positions: Sequence[int]) -> Iterator[pa.Table]:
        wanted, start = [names[at] for at in positions], 0
        for number in range(reader.num_row_groups):
            group = reader.read_row_group(number, [name for name in stored if name in wanted])
            count = reader.metadata.row_group(number).num_rows
            yield pa.Table.from_arrays([column(n, group, start, count) for n in wanted], wanted)
            start += count

    def is_text(at: int) -> bool:
        return at >= len(stored) or _holds_text(kinds[at])

    def head(at: int) -> pa.Array | None:
        batches = reader.iter_batches(100, columns=[names[at]]) if at < len(stored) else ()
        return next((batch.column(0) for batch in batches), None)

    levels = tuple(map(names.index, index))
    return Columns(names, is_text, fetch, levels, reader.schema_arrow.pandas_metadata, head)


def _pandas_index(schema: pa.Schema) -> tuple[list[str], range]:
    """The names of the index's levels, and its values if pandas stored a range and no column."""
    levels = (schema.pandas_metadata or {}).get("index_columns") or []
    if not levels or not isinstance(first := levels[0], dict):
        return [name for name in levels if name in schema.names], range(0)
    counted = range(first["start"], first["stop"], first["step"])
    if first["name"] is None and (counted.start, counted.step) == (0, 1):
        return [], counted
    return [str(first["name"] or "__index_level_0__")], counted


def _partition_value(text: str | None) -> pa.Scalar:
    if text is None:
        return pa.scalar(None, pa.int64())
    return cells.integers_or_text(pa.array([text]))[0]
