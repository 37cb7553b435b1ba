"""The observed matrix on a cluster, and the choice of an engine for it."""

import contextlib
import functools
import itertools
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import distributed, memory
from sparkfastals.core.distributed import Call, Tall
from sparkfastals.core.entries import SparkEntries
from sparkfastals.core.times import Timeline
from sparkfastals.engines import raw_blocks
from sparkfastals.engines.base import ITEMS, SIDES, USERS, Block
from sparkfastals.engines.spark import jobs
from sparkfastals.engines.spark.broadcast_engine import BroadcastEngine
from sparkfastals.engines.spark.cluster import Cluster
from sparkfastals.engines.spark.distributed_engine import DistributedEngine, empty_block
from sparkfastals.engines.spark.router import Router
from sparkfastals.engines.spark.sessions import backend_of
from sparkfastals.engines.spark.shard_runner import ShardRunner
from sparkfastals.engines.spark.shard_work import Here, Shard
from sparkfastals.engines.summary import Ingested
from sparkfastals.errors import InputError


class SparkMatrix:
    """Has the `shape`, `moments`, `arranged`, `index` and `close` of `Ingested`."""

    def __init__(
        self, entries: SparkEntries, duplicates: str, blocks: int | None, staging: Any
    ) -> None:
        """Build the blocks on the executors."""
        self._cluster = Cluster(backend_of(entries.frame.sparkSession, staging))
        try:
            self._reports = reports = self._cluster.ingest(entries, duplicates, blocks)
            self.moments = raw_blocks.check_reports(reports, entries, duplicates)
        except BaseException:
            self.close()
            raise
        self.shape = sum(r.rows[USERS] for r in reports), sum(r.rows[ITEMS] for r in reports)
        timelines = [report.timeline for report in reports if report.timeline]
        self._ingested = functools.partial(
            Ingested,
            moments=self.moments,
            averaged=duplicates == "mean" and any(report.repeats for report in reports),
            timeline=Timeline.total(timelines) if timelines else None,
            naming=entries.naming,
        )
        self._indexes: dict[int, raw_blocks.Index] = {}
        self._arranged: dict[memory.Layout, Ingested] = {}

    def arranged(self, distribute: bool, rank: int = 64, dtype: str = "float32") -> Ingested:
        """With `distribute`, in the cheapest layout that has the memory for such factors."""
        layout = self._layout(rank, dtype) if distribute else ()
        if layout not in self._arranged:
            self._arranged[layout] = self._arrange(layout)
        return self._arranged[layout]

    def index(self, side: int) -> raw_blocks.Index:
        """One side's ids and counts, on the driver."""
        if side not in self._indexes:
            found: list[Any] = [r.indexes[side] for r in self._reports if r.rows[side]]
            if not all(found):
                found = self._runner(side).each(Call(_index, (Here,)))
            ids, counts = zip(*found, strict=True)
            self._indexes[side] = pa.concat_arrays(ids), np.concatenate(counts)
        return self._indexes[side]

    def close(self) -> None:
        self._cluster.close()

    def _layout(self, rank: int, dtype: str) -> memory.Layout:
        """If the session can hold none, the refusal is that of the one that needs least."""

        def checked(layout: memory.Layout) -> memory.Layout:
            bare = BroadcastEngine([self._runner(USERS)], self.shape, (), layout)
            bare.check_capacity(rank, dtype)
            return layout

        tasks = len(self._cluster.placement.groups())
        for layout in memory.layouts(*self.shape, self.moments.count, tasks):
            with contextlib.suppress(InputError):
                return checked(layout)
        return checked(SIDES)

    def _arrange(self, layout: memory.Layout) -> Ingested:
        held = {side: self._runner(side, memory.SHARD_ROWS) for side in layout}
        indexes = (self._held_index(s, held[s]) if s in held else self.index(s) for s in SIDES)
        ids, counts = zip(*indexes, strict=True)
        runners = [held.get(side) or held.get(1 - side) or self._runner(side) for side in SIDES]
        router = Router(runners, ids) if layout == SIDES else None
        known = {side: ids[side] for side in SIDES if side not in layout}
        numbering = router.numbering if router else functools.partial(_numbered, known)
        transforms = self._cluster.hold_transform(numbering, apart=not router)
        engine = BroadcastEngine(runners, self.shape, transforms)
        if layout:
            empties = {side: empty_block(side, self.moments.weighted) for side in layout}
            engine = DistributedEngine(runners, self.shape, transforms, empties, router)
        return self._ingested(engine, ids, counts)

    def _held_index(self, side: int, runner: ShardRunner) -> tuple[Tall, Tall]:
        kind = next(report.id_types[side] for report in self._reports if report.rows[side])
        no_index = pa.array([], kind), np.zeros(0, np.int64)
        return distributed.results(runner, Call(_index, (Here,), kept=True), no_index)

    def _runner(self, side: int, most: int | None = None) -> ShardRunner:
        """Of the blocks' rows on this side, cut evenly into shards of at most `most` rows."""
        shards, first = [], 0
        for report in self._reports:
            size = report.rows[side]
            if size:
                count, file = -(-size // (most or size)), jobs.raw_file(side, report)
                for start, stop in itertools.pairwise(size * k // count for k in range(count + 1)):
                    shards.append(Shard(file, report.block, slice(start, stop), first + start))
                first += size
        return ShardRunner(self._cluster, side, shards, first)


def _index(here: Here) -> raw_blocks.Index:
    ids, counts = (array[here.shard.rows] for array in here.raw_block().index)
    return pa.concat_arrays([ids]), counts  # a slice would pickle all the block's ids


def _numbered(ids: dict[int, pa.Array], here: Here, side: int) -> Block:
    raw = here.raw_block()
    return raw.numbered(here.shard.rows, here.shard.first_row, ids[1 - raw.side], side)
