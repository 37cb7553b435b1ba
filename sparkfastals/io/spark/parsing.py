"""Files on Spark's executors, parsed there by the very code that parses them in process.

Spark only carries the bytes, in one of three ways:

- *whole*: a small file, or one that is not made of lines, is one binary value;
- *split*: a large file whose rows stand alone is cut by Spark into runs of lines, for many tasks;
- *serial*: any other large file goes as one run of lines, to one task.

One job surveys the runs: it counts their lines and rows, finds bad rows and sees whether the ids
are integers. The DataFrame that is returned then parses them again, into those types.
"""

import functools
import itertools
import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core.entries import Naming, SparkEntries
from sparkfastals.core.roles import IDS, ROLES
from sparkfastals.errors import InputError
from sparkfastals.io import cells, formats, packing, rows, streams, times
from sparkfastals.io.options import Request
from sparkfastals.io.streams import Stream
from sparkfastals.io.tally import NOTHING, ReadPart, ReadTally, checked
from sparkfastals.io.text.base import TextFormat

FILE_KEY = "xxhash64(_metadata.file_path)"  # cheaper to send with each line than the path
ROW_BITS = 40  # of `order`; the bits above them number the files, or their splits
SMALL_FILE = 8 << 20  # bytes
MAX_WHOLE = 2_000_000_000  # a JVM array holds little more
_UNSPLIT = (".zip", ".npy", ".npz", ".xz", ".zst", ".parquet", ".xlsx", ".xlsm")
_WHOLE, _SERIAL = -2, -1  # in the place of a split's offset


@dataclass(frozen=True)
class File:
    key: int
    uri: str
    name: str
    size: int
    partition: dict[str, str | None]


@dataclass(frozen=True)
class FileSet:
    files: list[File]
    folder: str | None  # that holds just these; Spark lists it far faster than it looks up each

    def load(self, session: Any, kind: str, chosen: list[File]) -> Any:
        reader = session.read.format(kind).options(recursiveFileLookup=True, mergeSchema=True)
        everything = self.folder and len(chosen) == len(self.files)
        return reader.load(self.folder if everything else [file.uri for file in chosen])


class _Stretch(NamedTuple):
    key: int
    offset: int
    content: bytes


@dataclass
class _RunReport:
    """What the survey learns of one run."""

    run: tuple[int, int]  # the file's key, and the split's offset
    summary: ReadPart = field(default_factory=lambda: ReadPart(NOTHING))
    count: int = 0
    kinds: set[pa.Schema] = field(default_factory=set)
    error: str = ""


@dataclass(frozen=True)
class _FileParser:
    files: dict[int, File]
    options: Request
    splitter: TextFormat | None  # set up from the first large file
    serial: frozenset[int]

    def runs(
        self, batches: Iterable[pa.RecordBatch]
    ) -> Iterator[tuple[tuple[int, int], Iterator[ReadPart]]]:
        def run_of(piece: _Stretch) -> tuple[int, int]:
            return piece.key, _SERIAL if piece.key in self.serial else piece.offset

        for (key, offset), pieces in itertools.groupby(_pieces(batches), run_of):
            if key in self.files:  # and not one that has come into the folder since
                yield (key, offset), self._read(key, offset, Stream(_in_order(pieces)))

    def _read(self, key: int, offset: int, stream: Stream) -> Iterator[ReadPart]:
        file = self.files[key]
        if offset < 0 or self.splitter is None:
            yield from formats.read(stream, file.name, self.options, file.partition, False)
            return
        with formats.naming(file.name):
            stream = streams.to_utf8(stream, self.options.encoding)
            if offset:
                yield from self.splitter.read(stream, False, at_start=False)
                return
            own = formats.text_format(streams.head_lines(stream), file.name, self.options)
            if own is None or own.layout != self.splitter.layout:
                yield ReadPart(NOTHING, spans_lines=True)  # so it cannot be split either
            else:
                yield from own.read(stream, False)

    def survey(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for run, parts in self.runs(batches):
            report = _RunReport(run)
            try:
                self._summarise(parts, report)
            except InputError as error:
                report.error = str(error)
            yield pa.record_batch([pa.array([pickle.dumps(report)])], names=["report"])

    def _summarise(self, parts: Iterable[ReadPart], report: _RunReport) -> None:
        summary = report.summary
        for part in parts:
            summary.tally.add(part.tally)
            summary.spans_lines |= part.spans_lines and report.run[1] >= 0
            if part.fault and not summary.fault:
                summary.fault = replace(part.fault, row=summary.lines + part.fault.row)
                summary.unit = part.unit
            if summary.spans_lines or (summary.fault and not self.options.skip_bad_rows):
                return
            summary.lines += part.lines
            if len(part.table):
                report.count += len(part.table)
                report.kinds.add(part.table.schema)

    def entries(
        self,
        schema: pa.Schema,
        numbers: dict[tuple[int, int], int],
        clues: times.Clues,
        batches: Iterable[pa.RecordBatch],
    ) -> Iterator[pa.RecordBatch]:
        for run, parts in self.runs(batches):
            done = numbers[run] << ROW_BITS
            for table in (part.table for part in parts if len(part.table)):
                order = cells.wrap(np.arange(done, done + len(table), dtype=np.int64))
                table = times.settled(table.select(schema.names), clues).cast(schema)
                yield from table.append_column("order", order).to_batches(1 << 17)
                done += len(table)


def _in_order(pieces: Iterable[_Stretch]) -> Iterator[bytes]:
    last = _WHOLE
    for piece in pieces:
        if piece.offset < last:
            raise InputError("Spark gave its lines out of order. Compress it with gzip.")
        last = piece.offset
        yield piece.content


def _pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[_Stretch]:
    """Batches of (key, offset, bytes) as stretches of one split, with line breaks put back."""
    for batch in (batch for batch in batches if batch.num_rows):
        keys, offsets = (column.to_numpy() for column in batch.columns[:2])
        changes = np.flatnonzero((keys[1:] != keys[:-1]) | (offsets[1:] != offsets[:-1])) + 1
        for start, end in itertools.pairwise([0, *changes.tolist(), len(keys)]):
            values = batch.column(2)[start:end]
            if offsets[start] != _WHOLE:
                values = pc.binary_join_element_wise(values.cast(pa.binary()), b"", b"\n")
            yield _Stretch(
                int(keys[start]), int(offsets[start]), cells.content(values).to_pybytes()
            )


def first_bytes(session: Any, file: File) -> bytes:
    found = (
        session.read.text(file.uri).selectExpr("substring(CAST(value AS binary), 1, 4096)").head()
    )
    return bytes(found[0]) if found else b""


def _head(session: Any, file: File, options: Request) -> list[str] | None:
    """A file's first lines; None if Spark cannot cut it into lines."""
    if file.name.endswith(_UNSPLIT):
        return None
    first = first_bytes(session, file)
    if packing.signature(first) or b"\0" in first:
        return None
    count = streams.HEAD_LINES if len(first) < 4096 else 100
    lines = session.read.text(file.uri).selectExpr("CAST(value AS binary)").head(count)
    text = b"".join(bytes(line[0]) + b"\n" for line in lines)
    if streams.encoding_of(text[:512], options.encoding).startswith(("utf-16", "utf-32")):
        return None
    with formats.naming(file.name):
        return streams.head_lines(streams.to_utf8(Stream([text]), options.encoding))


def _carry(session: Any, found: FileSet, large: set[int], serial: set[int]) -> Any:
    """A DataFrame of (key, offset, bytes)."""
    frames, line = [], ("_metadata.file_block_start", "CAST(value AS binary)")
    if whole := [file for file in found.files if file.key not in large]:
        if (largest := max(whole, key=lambda file: file.size)).size > MAX_WHOLE:
            raise InputError(
                f"Spark reads a file like {largest.name} in one piece, of at most 2 GB. Save it "
                "as Parquet or as UTF-8 text (plain, gzip or bz2), or in several files."
            )
        frame = found.load(session, "binaryFile", whole)
        frames.append(frame.selectExpr(FILE_KEY, f"{_WHOLE}L", "content"))
    if split := [file for file in found.files if file.key in large and file.key not in serial]:
        frame = found.load(session, "text", split)
        frames.append(frame.selectExpr(FILE_KEY, *line))
    for file in (file for file in found.files if file.key in serial):
        frame = session.read.text(file.uri).selectExpr(f"{file.key}L", *line)
        frames.append(frame.coalesce(1))  # splits of one size, but for the last, stay in order
    return functools.reduce(lambda a, b: a.union(b), frames).toDF("key", "start", "content")


def _survey(
    session: Any, found: FileSet, options: Request
) -> tuple[_FileParser, Any, list[_RunReport]]:
    """Choose how to carry each file, and report on the runs, in the files' order."""
    by_key = {file.key: file for file in found.files}
    large, splitter = [file for file in found.files if file.size > SMALL_FILE], None
    if large and (lines := _head(session, large[0], options)) is not None:
        with formats.naming(large[0].name):
            splitter = formats.text_format(lines, large[0].name, options)
    lined = {file.key for file in large if splitter and not file.name.endswith(_UNSPLIT)}
    serial = set() if splitter and splitter.layout else set(lined)
    while True:
        job = _FileParser(by_key, options, splitter, frozenset(serial))
        carried = _carry(session, found, lined, serial)
        surveyed = carried.mapInArrow(job.survey, "report binary").collect()
        reports = [pickle.loads(row[0]) for row in surveyed]
        if not (unsplittable := {r.run[0] for r in reports if r.summary.spans_lines}):
            break
        serial |= unsplittable
    position = {key: at for at, key in enumerate(by_key)}
    return job, carried, sorted(reports, key=lambda r: (position[r.run[0]], r.run[1]))


def read(session: Any, found: FileSet, name: str, options: Request) -> SparkEntries:
    job, carried, reports = _survey(session, found, options)
    tally = _account(reports, job)
    tally.close()
    schemas = {schema for report in reports for schema in report.kinds}
    rows.check_same_columns(schemas)
    names = min((schema.names for schema in schemas), default=options.roles)
    schema = pa.schema((name, _spark_type(name, schemas)) for name in names)
    declared = "".join(f"`{c.name}` {str(c.type).replace('int64', 'bigint')}, " for c in schema)
    numbers = {report.run: at for at, report in enumerate(reports)}
    parse = functools.partial(job.entries, schema, numbers, tally.clues)
    frame = carried.mapInArrow(parse, declared + "`order` bigint")
    count = sum(report.count for report in reports)
    return SparkEntries(frame, tally.describe(name), count, tally.naming or Naming())


def _spark_type(role: str, schemas: set[pa.Schema]) -> pa.DataType:
    """A type that Spark has, and that holds this column of every run."""
    kinds = {schema.field(role).type for schema in schemas}
    if role in ROLES and role not in IDS:
        return pa.float32() if kinds == {pa.float32()} else pa.float64()
    whole = all(map(pa.types.is_integer, kinds)) and pa.uint64() not in kinds
    return pa.int64() if whole else pa.string()


def _account(reports: list[_RunReport], job: _FileParser) -> ReadTally:
    """Raise the error that reading the files in order would have met first, or sum the tallies."""

    def summaries(runs: Iterable[_RunReport]) -> Iterator[ReadPart]:
        for report in runs:
            yield report.summary
            if report.error:
                raise InputError(report.error)

    tally = ReadTally()
    for key, runs in itertools.groupby(reports, lambda report: report.run[0]):
        name, alone = job.files[key].name, len(job.files) == 1
        for part in checked(summaries(runs), name, job.options, alone):
            tally.add(part.tally)
    return tally
