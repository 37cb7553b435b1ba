"""A Spark Connect session's datasets: DataFrames, with no RDD, broadcast or JVM handle.

A value goes to the workers inside the query or, when it is large, through the staging folder.
"""

import contextlib
import functools
import uuid
from collections.abc import Sequence
from typing import Any

from pyspark import StorageLevel

from sparkfastals.core import memory
from sparkfastals.core.serializing import Runs, restore, serialize
from sparkfastals.engines.spark import wire_format
from sparkfastals.engines.spark.backend import (
    REMEDY,
    Backend,
    Groups,
    Merge,
    Producer,
    Reader,
    Tabulator,
    active,
)
from sparkfastals.engines.spark.sending import Pickled, Sent, landed
from sparkfastals.engines.spark.shuffle import routed
from sparkfastals.engines.spark.task_files import StagingFolder
from sparkfastals.engines.spark.wire_format import HOME, Record
from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.errors import InputError

QUERY_BYTES = 100 << 20  # of the 128 MiB that a Connect message may have
_STAGED_BYTES = 1 << 20  # with a staging folder at hand, anything larger goes through it
_MOST_CORES = 1 << 16
# The tasks that read a shuffle prefer the hosts that wrote it, unless it has this many partitions.
_UNPLACED = 1000


class Staged(Sent):
    """A value that lies in the staging folder."""

    def __init__(
        self, runs: Runs, lasting: bool, staging: StagingFolder, key: bytes | None
    ) -> None:
        super().__init__(lasting)
        self._staging, self._key = staging, key
        staging.write(self.name, runs)

    def _read(self) -> Any:
        if self._staging.folder.is_local:  # then it is mapped where it lies
            return restore(self._fetch(), self._key)
        return restore(landed(self.name, lambda: [self._fetch()]), self._key)

    def _fetch(self) -> Any:
        content = self._staging.read(self.name)
        if not content:
            raise InputError(f"Spark's workers cannot read the staging folder. {REMEDY}")
        return content

    def destroy(self) -> None:
        (self._staging.folder / self.name).delete_file()


class ConnectBackend(Backend):
    name = "connect"

    def __init__(self, session: Any, staging: Any = None, lasting: bool = False) -> None:
        super().__init__(session, staging, lasting)
        self._views: dict[int, str] = {}  # the name of each cached DataFrame

    def cores(self) -> int:
        """Connect has no `defaultParallelism`, but Spark cuts a range into that many partitions."""
        last = self.session.range(_MOST_CORES).where(f"id = {_MOST_CORES - 1}")
        return last.selectExpr("spark_partition_id()").collect()[0][0] + 1

    def check_capacity(self, needs: memory.Needs, what: str, tasks: int) -> None:
        self._check_size(needs.factors, what)

    def _check_size(self, size: int, what: str) -> None:
        """Refuse what cannot travel in one query, unless it can be staged."""
        if size > QUERY_BYTES:
            size_text = memory.format_bytes(size)
            self.staging(f"{what} take {size_text}, too much for a Spark Connect message")

    def check_together(self, handles: Sequence[Any], what: str) -> None:
        self._check_size(sum(handle.size for handle in handles), what)

    def send(self, value: Any) -> Sent:
        runs = serialize(value)
        if not self.can_stage or sum(map(len, runs)) <= _STAGED_BYTES:
            return Pickled(runs, self.lasting, private=bool(self.key))
        runs = serialize(value, self.key) if self.key else runs
        return Staged(runs, self.lasting, self.staging(), self.key)

    def blank(self, blocks: int, partitions: int) -> Any:
        numbers = self.session.range(0, blocks, 1, partitions)
        return numbers.selectExpr(f"{HOME} AS tag", "int(id) AS block", "X'' AS data")

    def gather(self, datasets: Sequence[Any], groups: Groups, near: bool = False) -> Any:
        """A shuffle, with a stretch of partitions for each group, which one task reads in turn."""
        stretch = max(*map(len, groups), 1 if self.is_local else -(-_UNPLACED // len(groups)))
        places = {
            block: number * stretch + at
            for number, group in enumerate(groups)
            for at, block in enumerate(group)
        }
        wanted = f"block IN ({', '.join(map(str, places))})"
        rows = functools.reduce(lambda a, b: a.union(b), (d.where(wanted) for d in datasets))
        listed = [places.get(block, 0) for block in range(max(places) + 1)]
        return routed(rows, stretch * len(groups), listed).coalesce(len(groups))

    def apply(self, dataset: Any, producer: Producer) -> Any:
        return wire_format.produce(dataset, functools.partial(wire_format.decoded, producer))

    def only(self, dataset: Any, first: int, last: int) -> Any:
        return dataset.where(f"tag BETWEEN {first} AND {last}")

    def collect(self, dataset: Any, merge: Merge | None = None, read: Reader = list) -> list:
        if merge:
            dataset = self.apply(routed(dataset, merge[1]), merge[0])
        frame = _for_one_use(dataset)
        with explain_failures():
            if not hasattr(frame, "_to_table"):  # from Spark 4. `toArrow` sends the query twice.
                return read(Record(*row) for row in frame.collect())
            return wire_format.decoded(read, frame._to_table()[0].to_batches())

    def frame(self, dataset: Any, tabulator: Tabulator, schema: Any) -> Any:
        return dataset.mapInArrow(functools.partial(wire_format.decoded, tabulator), schema)

    def cache(self, dataset: Any, level: StorageLevel = StorageLevel.DISK_ONLY) -> Any:
        """Connect sends a DataFrame's whole plan with each query, but of a view only its name."""
        name = f"sparkfastals_{uuid.uuid4().hex}"
        try:
            dataset.createTempView(name)
            named = self.session.table(name).persist(level)
        except Exception:  # each platform refuses in a class and words of its own
            with contextlib.suppress(Exception):
                self.session.catalog.dropTempView(name)
            return None
        self._views[id(named)] = name
        return named

    def checkpoint(self, dataset: Any) -> Any:
        copies = 1 if self.is_local else 2
        return self._cut_off(dataset, StorageLevel(True, False, False, False, copies))

    def pin(self, dataset: Any) -> Any:
        """Cut off from the source too, since Spark empties a cache when its table is written to."""
        return self._cut_off(dataset, StorageLevel.MEMORY_AND_DISK)

    def _cut_off(self, dataset: Any, level: StorageLevel) -> Any:
        if not self._has_checkpoints:
            return self.cache(dataset, level)
        with explain_failures(), active(self.session):  # a shuffle runs at once
            return dataset.localCheckpoint(eager=False, storageLevel=level)

    @functools.cached_property
    def _has_checkpoints(self) -> bool:
        with contextlib.suppress(Exception), active(self.session):  # not before Spark 4
            self.session.range(0).localCheckpoint(eager=False, storageLevel=StorageLevel.DISK_ONLY)
            return True
        return False

    def free(self, dataset: Any) -> None:
        """A checkpoint goes with its last reference, when the server next collects garbage."""
        name = self._views.pop(id(dataset), None)
        if name:
            dataset.unpersist(blocking=True)
            self.session.catalog.dropTempView(name)


def _for_one_use(frame: Any) -> Any:
    """Have this query sent uncompressed, and without the id under which the server would cache it.

    Factors do not compress, and the server keeps dozens of plans whatever their size, which would
    fill its heap. pyspark has no setting for one query, so a client whose internals differ simply
    sends it in the usual way.
    """
    from pyspark.sql.connect import proto

    with contextlib.suppress(AttributeError):
        plan = proto.Plan()
        plan.root.CopyFrom(frame._plan.plan(frame.sparkSession.client))
        plan.root.common.ClearField("plan_id")
        frame = frame.select("*")  # the caller's own stays as it is
        frame._plan.to_proto = lambda *_, **__: plan
    return frame
