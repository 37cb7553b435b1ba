"""A Spark DataFrame to one file, in its row order, without holding it on the driver."""

import contextlib
import inspect
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import parquet

from sparkfastals.core.credentials import redact, without_credentials
from sparkfastals.core.entries import in_lists, is_connect
from sparkfastals.core.locations import Location, locate
from sparkfastals.core.whole_files import TEMPORARY_SUFFIX
from sparkfastals.errors import InputError
from sparkfastals.io import cells, compression, files
from sparkfastals.io.spark import sources
from sparkfastals.io.write import PathLike, format_of, is_device, refuse_folder, write_table

_REMEDY = "Check the path, its permissions and the free space."
_RESULT_COLUMNS = {"prediction", "rank"}
PACKS = "packed binary"
_PACK_ROWS = 1 << 15  # Parquet's writer holds a hundred packs before it looks at their size
_GROUP_ROWS = 1 << 20  # written at once


class Packed(NamedTuple):
    """A result that Python makes, in two forms. Spark moves the second several times as fast."""

    rows: Any
    packs: Any  # of `PACKS`, from `pack`; or all rows as an Arrow table, and then `rows` has none


def write_frame(frame: Any, path: PathLike, replacing: bool = False) -> None:
    """Write as `write_table` would, without collecting the rows.

    Unless `replacing`, only an earlier result may be in the way.
    """
    frame, packs = frame if isinstance(frame, Packed) else (frame, None)
    name = redact(str(path))
    format_of(path)
    place = _reach(path)
    with sources.failures(f"write {name}", _REMEDY):
        if place is None:
            if isinstance(packs, pa.Table):
                frame = frame.sparkSession.createDataFrame(packs, frame.schema)
            _write_folder(frame, without_credentials(str(path)))
            return
        refuse_folder(place)
        if not replacing:
            _refuse_other_data(place, frame.columns)
        shared = sources.is_remote(path) or _shares_disk(frame.sparkSession, place)
        if isinstance(packs, pa.Table):
            write_table(packs.cast(_empty(frame).schema), place)
        elif shared and name == str(path):  # Spark ignores a URI's keys and options, but logs them
            _write_parts_and_join(frame, packs, path, place)
        else:
            write_table(_through_driver(frame, packs), place)


def _reach(path: PathLike) -> Location | None:
    """The place, if the driver can write there without Spark."""
    if not sources.is_remote(path):
        return locate(path)
    with contextlib.suppress(InputError, OSError):
        place = locate(path)
        files.exists(place)
        return place
    return None


def _shares_disk(session: Any, place: Location) -> bool:
    if is_device(place) or is_connect(session):
        return False
    mounted = not sources.spark_uri(place).startswith("file:")
    return mounted or bool(re.match(r"local(\[|$)", session.conf.get("spark.master", "")))


def _refuse_other_data(place: Location, names: list[str]) -> None:
    if is_device(place) or not place.is_file():
        return
    try:
        present = _columns_in(place)
    except Exception:  # whatever it is, it is no result
        present = [""]
    if present and present != names and not _RESULT_COLUMNS & set(present):
        raise InputError(
            f"{place} exists and is not an earlier result. Remove it, or name another."
        )


def _columns_in(place: Location) -> list[str]:
    with files.opened(place) as raw:
        stream, kind = compression.unpack(raw)
        if kind == "parquet":
            return parquet.read_schema(stream.seekable_file()).names
        line = stream.peek(1 << 16).partition(b"\n")[0].decode().strip()
    return list(json.loads(line)) if line.startswith("{") else re.findall("[^,\t]+", line)


def _empty(frame: Any) -> pa.Table:
    from pyspark.sql.pandas.types import to_arrow_schema

    zoned = "timezone" in inspect.signature(to_arrow_schema).parameters  # only in later pysparks
    schema = to_arrow_schema(frame.schema, **{"timezone": "UTC"} if zoned else {})  # type: ignore[arg-type]
    return pa.schema((f.name, f.type) for f in schema).empty_table()


def _write_parts_and_join(frame: Any, packs: Any, path: PathLike, place: Location) -> None:
    """Executors write Parquet parts beside the target, and the driver streams them into it."""
    folder = f"{uuid.uuid4().hex[:12]}{TEMPORARY_SUFFIX}"
    parent = Location(place.filesystem, place.path.rpartition("/")[0], place.name)
    staging = parent / folder
    uri = (
        sources.spark_uri(staging) if place.is_local else f"{str(path).rpartition('/')[0]}/{folder}"
    )
    empty = _empty(frame)

    def tables() -> Iterator[pa.Table]:
        yield empty
        parts = [name for name in staging.children() if name.endswith(".parquet")]
        if not parts:
            raise InputError(
                f"The parts that Spark wrote to {redact(uri)} are not there. {_REMEDY}"
            )
        for name in sorted(parts, key=_part_order):
            with place.filesystem.open_input_file((staging / name).path) as file:
                reader = parquet.ParquetFile(file, coerce_int96_timestamp_unit="us")
                if packs is not None:
                    found = (cell for batch in reader.iter_batches(8) for cell in batch[0])
                    yield from _unpacked((cell.as_buffer() for cell in found), empty.schema)
                    continue
                for batch in reader.iter_batches(1 << 18):
                    yield pa.Table.from_arrays(batch.columns, empty.column_names).cast(empty.schema)

    try:
        if place.is_local:
            os.makedirs(staging.path, 0o700)  # the result may be private
        if packs is None:
            frame.toDF(*(f"c{at}" for at in range(empty.num_columns))).write.parquet(uri, "append")
        else:
            packs.write.parquet(uri, "append", compression="uncompressed")
        write_table(tables(), place)
    finally:
        with contextlib.suppress(OSError):
            place.filesystem.delete_dir(staging.path)


def _part_order(name: str) -> tuple[int, ...]:
    """Spark names a part by its partition, and then by its number within that."""
    return tuple(map(int, re.findall(r"(?:^part-|[-.]c(?=[0-9]+\.))([0-9]+)", name)))


def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Many rows in each value, as compressed Arrow."""
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    for batch in batches:
        for start in range(0, len(batch), _PACK_ROWS):
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, batch.schema, options=options) as writer:
                writer.write_batch(batch.slice(start, _PACK_ROWS))
            yield pa.record_batch([pa.array([sink.getvalue().to_pybytes()])], names=["packed"])


def _unpacked(packs: Iterable[Any], schema: pa.Schema) -> Iterator[pa.Table]:
    tables = (pa.ipc.open_stream(content).read_all().cast(schema) for content in packs)
    return map(pa.concat_tables, in_lists(tables, _GROUP_ROWS))


def _through_driver(frame: Any, packs: Any) -> Iterator[pa.Table]:
    """The rows, a partition at a time, for a disk that only the driver has."""
    yield (empty := _empty(frame))
    packed = frame.mapInArrow(pack, PACKS) if packs is None else packs
    classic = not is_connect(frame)
    try:
        if classic:  # whose iterator would compute the partitions one after another
            from pyspark import StorageLevel

            packed.persist(StorageLevel.DISK_ONLY).count()
        yield from _unpacked((bytes(row[0]) for row in packed.toLocalIterator()), empty.schema)
    finally:
        if classic:
            packed.unpersist()


def _write_folder(frame: Any, uri: str) -> None:
    """Where only Spark can write: a new folder of parts, which are in order by name."""
    kind, packing = format_of(uri)
    if kind in ("csv", "tsv"):
        frame = frame.mapInArrow(_protect, frame.schema)
    writer = frame.write.mode("errorifexists")
    if packing:
        writer = writer.option("compression", {"gz": "gzip", "bz2": "bzip2"}[packing])
    with sources.failures(f"write {redact(uri)}", "Name a folder that does not exist yet."):
        if kind == "parquet":
            writer.parquet(uri)
        elif kind == "jsonl":
            writer.json(uri)
        else:
            writer.csv(uri, header=True, escape='"', sep="\t" if kind == "tsv" else ",")


def _protect(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        safe = [cells.protect(c) if c.type == pa.string() else c for c in batch.columns]
        yield pa.record_batch(safe, schema=batch.schema)
