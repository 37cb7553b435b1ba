"""A classic session's datasets: RDDs of plain bytes, which stay in the JVM between two tasks.

They are built as `RDD.partitionBy` builds its own, without its pickling and buffering. The entries
come as the Arrow batches behind `toPandas`, which Spark makes several times sooner than it feeds
`mapInArrow`. Both are internals of Spark, the same from 3.5 on.
"""

import contextlib
import functools
import itertools
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError, Py4JJavaError
from pyspark import RDD, Broadcast
from pyspark.serializers import NoOpSerializer
from pyspark.sql.pandas.types import to_arrow_schema

from sparkfastals.core import memory
from sparkfastals.core.serializing import Runs, from_bytes, restore, serialize
from sparkfastals.engines.spark.backend import (
    Backend,
    Dealing,
    Groups,
    Merge,
    Producer,
    Reader,
    Tabulator,
    setting,
)
from sparkfastals.engines.spark.sending import Pickled, Sent
from sparkfastals.engines.spark.task_files import mapped_file
from sparkfastals.engines.spark.wire_format import HOME, Record
from sparkfastals.engines.spark.workers import explain_failures, whole_task
from sparkfastals.errors import InputError

_KEY = struct.Struct(">ii")  # a Java long: the tag plus one, and the block. Values begin with it.
# A smaller value is not broadcast, which would write it to files, and with it any folder's keys.
_INLINE_BYTES = 128 << 10
_RESULT_COPIES = 3  # in a heap: as a task made it, serialised, and as the driver fetched it


@dataclass
class _Records:
    rdd: Any  # a Scala RDD of pairs, or else of keys and values in turn
    paired: bool
    groups: Groups = ()
    mixed: bool = False  # a partition may have records of blocks that are not in its group
    values: RDD | None = field(default=None, init=False)  # kept, since every job reads the homes


@dataclass
class _Reading(NoOpSerializer):
    read: Reader
    with_keys: bool

    def load_stream(self, stream: Any) -> list:
        values = itertools.islice(
            super().load_stream(stream), self.with_keys, None, 1 + self.with_keys
        )
        return self.read(map(_record, values))


@dataclass(frozen=True)
class _Serialized:
    """Unpickles as the value. An encrypted broadcast cannot take arrays, though it can bytes."""

    runs: Runs

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (b"".join(self.runs),)


class _Unpickled(Broadcast):
    """A broadcast whose file has exactly the runs that it is given."""

    def dump(self, value: Runs, f: Any) -> None:
        with f:
            f.writelines(value)


class _Mapped(Sent):
    """Spark writes a broadcast to one file on each executor, so the workers can map that."""

    def __init__(self, broadcast: _Unpickled, lasting: bool) -> None:
        super().__init__(lasting)
        self._broadcast = broadcast

    def _read(self) -> Any:
        return restore(mapped_file(self._broadcast._path))

    def destroy(self) -> None:
        self._broadcast.destroy()


class _InFile(Sent):
    """Where the only executor is the driver's process, a broadcast would add nothing to a file."""

    def __init__(self, runs: Runs, folder: str) -> None:
        super().__init__(lasting=False)
        self._path = Path(folder, self.name)
        with self._path.open("wb") as file:
            file.writelines(runs)

    def _read(self) -> Any:
        return restore(mapped_file(self._path))

    def destroy(self) -> None:
        self._path.unlink()


class RddBackend(Backend):
    name, keeps_shuffles = "spark", True

    def __init__(self, session: Any, staging: Any = None, lasting: bool = False) -> None:
        # `launch emr` names a folder where executors may be taken away.
        staging = staging or session.sparkContext.getConf().get("spark.sparkfastals.staging")
        super().__init__(session, staging, lasting)
        self._context = context = session.sparkContext
        self._jvm, self._scala = context._jvm, context._jsc.sc()
        self._sql = {k: v for k, v in session.sql("SET").collect() if k.startswith("spark.sql.")}
        self._entries: _Records | None = None
        self._heap = self._jvm.java.lang.Runtime.getRuntime().maxMemory()
        self._limit = self._scala.conf().getSizeAsBytes("spark.driver.maxResultSize", "1g")
        self.result_bytes = min(self._heap // 8, (self._limit or self._heap) // 2)

    def cores(self) -> int:
        return self._context.defaultParallelism

    def executors(self) -> int:
        return len(self._scala.statusTracker().getExecutorInfos()) - 1  # which lists the driver

    def send(self, value: Any) -> Any:
        runs = serialize(value)
        if sum(map(len, runs)) <= _INLINE_BYTES:
            return Pickled(runs, self.lasting, private=True)
        if self.key:
            return self._context.broadcast(_Serialized(runs))
        if self.is_local and not self.lasting:
            return _InFile(runs, self._context._temp_dir)
        registry = self._context._pickled_broadcast_vars
        return _Mapped(_Unpickled(self._context, runs, registry), self.lasting)

    def count(self, frame: Any) -> int:
        """`DataFrame.count` takes a shuffle, whose files Spark 3.5 would leave behind."""
        with self._running():
            return frame.select()._jdf.queryExecution().toRdd().count()

    def dealt(self, frame: Any, dealing: Dealing, blocks: int) -> _Records:
        batches = self._arrow_batches(frame)
        if batches is None:
            records = self.from_frame(super().dealt(frame, dealing, blocks), ())
        else:  # they come without their schema
            deal = functools.partial(_from_batches, to_arrow_schema(frame.schema), dealing)
            records = _Records(_produced(batches, deal), False)
        self._entries = self._shuffled(records, blocks)
        return self._entries

    def _arrow_batches(self, frame: Any) -> RDD | None:
        """None if this Spark lacks the internals, or may give text in another type."""
        large = setting(self.session, "spark.sql.execution.arrow.useLargeVarTypes") == "true"
        if large and "string" in dict(frame.dtypes).values():
            return None
        try:
            return self._python(frame._jdf.toArrowBatchRdd().toJavaRDD())
        except Py4JJavaError:  # the query itself failed
            raise
        except Py4JError:
            return None

    def from_frame(self, records: Any, groups: Groups) -> _Records:
        return _Records(_produced(records.rdd, _from_rows), False, groups)

    def blank(self, blocks: int, partitions: int) -> _Records:
        values = [_KEY.pack(HOME + 1, block) for block in range(blocks)]
        numbers = self._context._jsc.parallelize([v for v in values for _ in "kv"], partitions)
        return _Records(numbers.rdd(), False)

    def gather(self, datasets: Sequence[_Records], groups: Groups, near: bool = False) -> _Records:
        """No shuffle: a task reads the partitions that hold its blocks, wherever they are."""
        rdds, sequence = self._jvm.org.apache.spark.rdd, self._jvm.PythonUtils.toSeq
        prune, union = rdds.PartitionPruningRDD.create, rdds.UnionRDD
        pairs = [self._pairs(dataset).rdd() for dataset in datasets]
        kind = pairs[0].elementClassTag()
        hosts = [one.host() for one in self._scala.statusTracker().getExecutorInfos()]

        def joined(number: int, group: set[int]) -> Any:
            found = ([at for at, own in enumerate(d.groups) if group & set(own)] for d in datasets)
            parts = [
                prune(p, sequence(at).toSet()) for p, at in zip(pairs, found, strict=True) if at
            ]
            whole = union(self._scala, sequence(parts), kind).toJavaRDD().coalesce(1)
            # An RDD with no preference takes its parents'. This product has its own instead.
            homes = self._scala.getPreferredLocs(pairs[0], number).mkString(" ") if near else ""
            places = self._jvm.scala.Tuple2(None, sequence(homes.split() or hosts))
            one = self._scala.makeRDD(sequence([places]), kind)
            return one.toJavaRDD().cartesian(whole).values().rdd()

        each = [joined(number, set(group)) for number, group in enumerate(groups)]
        return _Records(union(self._scala, sequence(each), kind), True, groups, mixed=True)

    @contextlib.contextmanager
    def shuffled(self, dataset: _Records, blocks: int) -> Iterator[_Records]:
        shuffled = self._shuffled(dataset, blocks)
        try:
            yield shuffled
        finally:
            self._remove_shuffle(shuffled)

    def apply(self, dataset: _Records, producer: Producer) -> _Records:
        return _Records(_produced(self._read(dataset), producer), False, dataset.groups)

    def only(self, dataset: _Records, first: int, last: int) -> _Records:
        picked = self._pairs(dataset).filterByRange((first + 1) << 32, ((last + 2) << 32) - 1)
        return replace(dataset, rdd=picked.rdd(), paired=True)

    def collect(self, dataset: _Records, merge: Merge | None = None, read: Reader = list) -> list:
        if merge:
            with self.shuffled(dataset, merge[1]) as shuffled:
                return self.collect(self.apply(shuffled, merge[0]), read=read)
        # Each step in the JVM has Spark read the bytecode of a closure, so keys are dropped here.
        sent = self._values(dataset)._jrdd if dataset.paired else dataset.rdd.toJavaRDD()
        with self._running():
            return RDD(sent, self._context, _Reading(read, not dataset.paired)).collect()

    def frame(self, dataset: _Records, tabulator: Tabulator, schema: Any) -> Any:
        rows = self._read(dataset).mapPartitions(functools.partial(_rows, tabulator))
        return self.session.createDataFrame(rows, schema, verifySchema=False)

    def cache(self, dataset: _Records) -> _Records:
        return self._persisted(dataset, "DISK_ONLY")

    def checkpoint(self, dataset: _Records) -> _Records:
        # Even with its lineage cut, a Python RDD holds the job's broadcasts. This child does not.
        child = dataset.rdd.union(self._context._jsc.emptyRDD().rdd())
        level = "DISK_ONLY" if self.is_local else "DISK_ONLY_2"
        kept = self._persisted(replace(dataset, rdd=child), level)
        if self._has_checkpoint_folder():
            child.checkpoint()
        else:
            child.localCheckpoint()
        return kept

    def write_checkpoint(self, dataset: _Records) -> None:
        if self._has_checkpoint_folder():
            with self._running():
                dataset.rdd.doCheckpoint()

    def _has_checkpoint_folder(self) -> bool:
        return not self.is_local and bool(self._context.getCheckpointDir())

    def free(self, dataset: _Records) -> None:
        self._scala.unpersistRDD(dataset.rdd.id(), False)  # `unpersist` warns of each checkpoint
        file = dataset.rdd.getCheckpointFile()
        if file.isDefined():
            path = self._jvm.org.apache.hadoop.fs.Path(file.get())
            path.getFileSystem(self._scala.hadoopConfiguration()).delete(path, True)

    def close(self) -> None:
        super().close()
        if self._entries is not None:
            self._remove_shuffle(self._entries, blocking=True)

    def _remove_shuffle(self, shuffled: _Records, blocking: bool = False) -> None:
        """Else its files stay until the driver collects garbage. The input's shuffles are left."""
        with contextlib.suppress(Exception):  # never hide the error that is being handled
            number = shuffled.rdd.dependencies().head().shuffleId()
            self._scala.cleaner().get().doCleanupShuffle(number, blocking)

    def _persisted(self, dataset: _Records, level: str) -> _Records:
        levels = self._jvm.org.apache.spark.api.java.StorageLevels
        dataset.rdd.setName("sparkfastals").persist(getattr(levels, level))
        return dataset

    def _pairs(self, dataset: _Records) -> Any:
        if dataset.paired:
            return self._jvm.JavaPairRDD.fromJavaRDD(dataset.rdd.toJavaRDD())
        return self._jvm.PairwiseRDD(dataset.rdd).asJavaPairRDD()

    def _shuffled(self, dataset: _Records, partitions: int) -> _Records:
        moved = self._pairs(dataset).partitionBy(self._jvm.PythonPartitioner(partitions, 0))
        return _Records(moved.rdd(), True, [[block] for block in range(partitions)])

    def _python(self, values: Any) -> RDD:
        return RDD(values, self._context, NoOpSerializer())

    def _values(self, dataset: _Records) -> RDD:
        if dataset.values is None:
            dataset.values = self._python(self._jvm.PythonRDD.valueOfPair(self._pairs(dataset)))
        return dataset.values

    def _read(self, dataset: _Records) -> RDD:
        read = functools.partial(_records, dataset.groups if dataset.mixed else None)
        return self._values(dataset).mapPartitionsWithIndex(read)

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """Any job may read the input again, so it gets the SQL settings, as a query would."""
        before = {key: self._context.getLocalProperty(key) for key in self._sql}
        try:
            for pair in self._sql.items():
                self._context.setLocalProperty(*pair)
            with explain_failures():
                yield
        finally:
            for pair in before.items():
                self._context.setLocalProperty(*pair)

    def check_capacity(self, needs: memory.Needs, what: str, tasks: int) -> None:
        conf, master, heap = self._scala.conf(), self._context.master, self._heap
        checks = [("spark.driver.maxResultSize", needs.collect, self._limit or needs.collect)]
        checks.append(("spark.driver.memory", needs.factors + _RESULT_COPIES * needs.collect, heap))
        cores, own = conf.getInt("spark.executor.cores", 1), "spark.executor.pyspark.memory"
        if not master.startswith("local"):
            heap = conf.getSizeAsMb("spark.executor.memory", "1g") << 20
            results = _RESULT_COPIES * needs.collect * cores // max(tasks, cores)
            checks.append(("spark.executor.memory", needs.factors + results, heap))
        if conf.contains(own):
            checks.append((own, cores * needs.solving, conf.getSizeAsMb(own) << 20))
        short = [
            f"{name} to at least {(2 * needed >> 20) + 1}m (now {memory.format_bytes(present)})"
            for name, needed, present in checks
            if needed > present
        ]
        if short:
            raise InputError(
                f"{what} need more memory than this Spark session allows. Lower the rank, or set "
                f"{' and '.join(short)}."
            )
        if master.startswith("local"):
            memory.refuse_beyond_memory(
                needs.driver + tasks * needs.solving,
                f"With {tasks} Python workers beside the driver, this fit",
                "Lower the rank, or give the session fewer cores.",
            )
        elif master.startswith(("yarn", "k8s")) and not conf.contains(own):
            share = conf.getDouble(
                "spark.executor.memoryOverheadFactor", 0.1 if master == "yarn" else 0.4
            )
            spare = conf.getSizeAsMb("spark.executor.memoryOverhead", "0") << 20
            if cores * needs.solving > (spare or max(share * heap, 384 << 20)):
                warnings.warn(
                    f"An executor's {cores} Python workers need memory outside its heap, and the "
                    "cluster may end it for that. Set spark.executor.memoryOverhead to at least "
                    f"{(cores * (needs.worker + memory.INTERPRETER) >> 20) + 1}m.",
                    RuntimeWarning,
                    stacklevel=2,
                )


def _produced(source: Any, producer: Callable[[Any], Iterable[Record]]) -> Any:
    keyed = source.mapPartitions(functools.partial(_keys_and_values, producer))
    keyed._bypass_serializer = True
    return keyed._jrdd.rdd()


def _keys_and_values(producer: Producer, sent: Iterable[Any]) -> Iterator[bytes]:
    for tag, block, runs in whole_task(producer, sent):
        key = _KEY.pack(tag + 1, block)
        yield key
        yield b"".join([key, *runs])


def _record(value: bytes) -> Record:
    tag, block = _KEY.unpack_from(value)
    return Record(tag - 1, block, memoryview(value)[_KEY.size :])


def _records(groups: Groups | None, partition: int, values: Iterable[bytes]) -> Iterator[Record]:
    return (r for r in map(_record, values) if groups is None or r.block in groups[partition])


def _from_batches(schema: pa.Schema, dealing: Dealing, sent: Iterable[bytes]) -> Iterable[Record]:
    return dealing(pa.ipc.read_record_batch(pa.py_buffer(batch), schema) for batch in sent)


def _from_rows(rows: Iterable[Any]) -> Iterator[Record]:
    return (Record(tag, block, [data]) for tag, block, data in rows)


def _rows(tabulator: Tabulator, sent: Iterable[Record]) -> Iterator[tuple]:
    for batch in whole_task(tabulator, sent):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
