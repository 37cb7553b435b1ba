"""A feature table that is too large to collect. Only samples of it come to the driver."""

import functools
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sparkfastals.core import memory
from sparkfastals.core.distributed import Distributed, Tall
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.io import read, side
from sparkfastals.io.features.joining import IdColumn
from sparkfastals.io.features.table import first_ids, in_sample
from sparkfastals.io.options import Request
from sparkfastals.io.spark.frames import id_expression, is_spark_frame
from sparkfastals.io.spark.sources import failures, is_remote, literal, spark_uri
from sparkfastals.io.tables import typed_columns
from sparkfastals.io.tally import ReadTally, counted


@dataclass(frozen=True)
class FrameTable:
    """A `FeatureTable`. The frame's columns are c0, which has the ids, c1 and so on."""

    frame: Any
    names: list[str]
    role: str
    options: Request
    rows: int
    ids: int

    @functools.cached_property
    def _head(self) -> pa.Table:
        return side.collected(self.frame.limit(100))

    @property
    def nbytes(self) -> int:
        return self._head.nbytes * self.rows // len(self._head)

    def sample(self, share: float) -> pa.Table:
        frame = self.frame
        if share < 1:
            frame = frame.mapInArrow(functools.partial(_sampled, share), frame.schema)
        tally = ReadTally()
        with _reading(self.role):
            table = _cleaned(self.names, self.role, self.options, side.collected(frame), tally)
        tally.close()
        return table

    def fingerprint(self) -> str:
        total = self.frame.selectExpr("sum(CAST(xxhash64(*) AS decimal(38, 0)))").collect()[0][0]
        return f"{self.names} {total}"

    def by_shard(self, like: Distributed) -> Tall:
        from sparkfastals.engines.spark.delivery import deliver

        finish = functools.partial(_cleaned, self.names, self.role, self.options)
        owner: Any = like.owner
        with _reading(self.role):
            call = deliver(self.frame, owner, first_ids(like), finish)
        return Distributed(owner, call, None, finish(self._head)[:0])


def open_frame(given: Any, column: IdColumn, options: Request, session: Any) -> FrameTable | None:
    """None for a table that is small, or that Spark cannot read by itself."""
    with _reading(column.role):
        frame = given if is_spark_frame(given) else _parquet(given, options, session)
        if frame is None or (rows := frame.count()) < memory.DISTRIBUTED_ROWS:
            return None
        names = side.distinct(frame.columns)
        frame = side.with_arrays(frame.toDF(*(f"c{at}" for at in range(len(names)))))
        as_ids = functools.partial(_as_ids, frame, column.role)

        def matches(at: int, known: pa.Array) -> int:
            try:
                own = frame.selectExpr(f"CAST({as_ids(at)} AS string) AS id")
            except InputError:  # of a type that holds no ids
                return 0
            return own.where(own.id.isin(list(map(str, known.to_pylist())))).distinct().count()

        at, others = column.find(names, matches)
        rest = (f"c{old} AS c{new}" for new, old in enumerate(others, 1))
        frame = frame.selectExpr(f"{as_ids(at)} AS c0", *rest)
        filled, ids = frame.selectExpr("count(c0)", "count(DISTINCT c0)").collect()[0]
    if filled < rows:
        problem = f"{counted(rows - filled, 'row')} of the {column.role} features with no id"
        if not (options.skip_bad_rows and filled):
            raise InputError(f"Found {problem} in the column {names[at]!r}. {side.NO_ID}")
        warnings.warn(f"Skipped {problem}.", DataWarning, stacklevel=2)
    names = [names[one] for one in (at, *others)]
    return FrameTable(frame.where("c0 IS NOT NULL"), names, column.role, options, filled, ids)


def _reading(role: str) -> Any:
    return failures(f"read the {role} features", "Check that every executor can reach them.")


def _as_ids(frame: Any, role: str, at: int) -> str:
    return id_expression(f"c{at}", frame.dtypes[at][1], role)


def _parquet(given: Any, options: Request, session: Any) -> Any:
    """The driver reads what is not Parquet, and files on its own disk that Spark does not see."""
    from pyspark.errors import AnalysisException

    if not read.is_path(given):
        return None
    place, files = read.local_files(given, options)
    if not all(file.path.endswith(".parquet") for file in files):
        return None
    uris = [given] if is_remote(given) else [literal(spark_uri(file)) for file in files]
    if not is_remote(given) and place.is_folder():  # whose subfolders' names may be columns
        uris = [literal(spark_uri(place))]
    try:
        frame = session.read.parquet(*map(str, uris))
        return frame if frame.columns else None
    except AnalysisException:
        return None


def _sampled(share: float, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return (batch.filter(pa.array(in_sample(batch.column(0), share))) for batch in batches)


def _cleaned(
    names: list[str], role: str, options: Request, table: pa.Table, tally: ReadTally | None = None
) -> pa.Table:
    columns = [typed_columns.typed(column.combine_chunks()) for column in table.columns]
    return side.cleaned(pa.Table.from_arrays(columns, names), role, options, tally or ReadTally())
