"""The Spark engine: one job a call, over a cached RDD, with the arguments in one broadcast.

The cached RDD `homes` has a small record for each block. It sends each task to the executor that
built the block, and there the task maps the block from the node's cache. If the executor is lost,
Spark recomputes that partition of `homes` from the shuffle, which builds the block again. A task
that runs elsewhere and finds no copy is run once more, on the shuffled pieces themselves.
"""

import contextlib
import functools
import pickle
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import memory
from sparkfastals.core.entries import SparkEntries
from sparkfastals.engines.base import Engine, Rows, Task, Transform
from sparkfastals.engines.spark import nodecache, rdd_shuffle, shuffle
from sparkfastals.engines.spark.recipe import ABSENT, Recipe, block_name, results
from sparkfastals.engines.spark.workers import explain_failures, settle
from sparkfastals.engines.summary import Ingested
from sparkfastals.errors import InputError


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, builder: Any, homes: Any, layout: shuffle.Layout, recipe: Recipe) -> None:
        self.shape = len(layout.ids[0]), len(layout.ids[1])
        self._context = homes.context
        self._builder, self._homes, self._layout, self._recipe = builder, homes, layout, recipe
        self._closed = False

    def map_blocks(
        self, side: int, task: Task, own: Sequence[np.ndarray] = (), shared: Sequence[Any] = ()
    ) -> list[tuple[Rows, Any]]:
        arguments = self._context.broadcast((task, own, shared))
        work = functools.partial(_work, self._recipe, side, arguments)
        try:
            with explain_failures():
                found = self._homes.mapPartitionsWithIndex(work).collect()
                if absent := sorted({place for place, _, state, _ in found if state == ABSENT}):
                    again = self._builder.mapPartitionsWithIndex(work)
                    found += self._context.runJob(again, iter, absent)
        finally:
            arguments.destroy()
        return results(self._layout.rows[side], (result[1:] for result in found))

    def view(self, transform: Transform) -> Engine:
        recipe = self._recipe.then(self._context.broadcast(transform))
        return SparkEngine(self._builder, self._homes, self._layout, recipe)

    def close(self) -> None:
        if self._closed or self._context._jsc is None:  # a stopped context has cleaned up itself
            return
        self._closed = True
        token, transform = self._recipe.steps[-1]
        transform.destroy(blocking=True)
        if len(self._recipe.steps) > 1:
            _discard(self._homes, [token])
        else:
            _release(self._homes, [token, self._recipe.token])

    def check_capacity(self, rank: int, dtype: str) -> None:
        super().check_capacity(rank, dtype)
        needs = memory.needs(*self.shape, rank, dtype)
        conf = self._context._jsc.sc().conf()
        limit = conf.getSizeAsBytes("spark.driver.maxResultSize", "1g")
        checks = [("spark.driver.maxResultSize", needs.collect, limit or needs.collect)]
        heap = self._context._jvm.java.lang.Runtime.getRuntime().maxMemory()
        checks.append(("spark.driver.memory", needs.factors + needs.collect, heap))
        if not conf.get("spark.master").startswith("local"):
            heap = conf.getSizeAsMb("spark.executor.memory", "1g") << 20
            checks.append(("spark.executor.memory", needs.factors, heap))
        short = [
            f"{setting} to at least {(2 * needed >> 20) + 1}m (now {memory.format_bytes(present)})"
            for setting, needed, present in checks
            if needed > present
        ]
        if short:
            raise InputError(
                f"The factors of {self.shape[0]:,} users and {self.shape[1]:,} items at rank "
                f"{rank} take {memory.format_bytes(needs.factors)}, more than this Spark session "
                f"allows. Lower the rank, or set {' and '.join(short)}."
            )


def ingest(entries: SparkEntries, duplicates: str = "mean", blocks: int | None = None) -> Ingested:
    """Build the blocks on the executors. Only ids and counts reach the driver."""
    session = entries.frame.sparkSession
    context, token = session.sparkContext, uuid.uuid4().hex
    with explain_failures(), rdd_shuffle.sql_settings(session), contextlib.ExitStack() as undo:
        if blocks is None:
            count = _count(entries.frame) if entries.count is None else entries.count
            blocks = shuffle.choose_blocks(count, context.defaultParallelism)
        builder = _builder(entries, blocks, token, duplicates)
        homes = builder.map(_home).setName("sparkfastals blocks").cache()
        undo.callback(_release, homes, [token])
        reports = [pickle.loads(report) for _, report in homes.collect()]
        layout = shuffle.join_reports(reports, entries, duplicates)
        undo.pop_all()
    renumber = context.broadcast(functools.partial(shuffle.RawBlock.renumber, ids=layout.ids))
    recipe = Recipe(token, layout.digest).then(renumber)
    engine = SparkEngine(builder, homes, layout, recipe)
    return Ingested(engine, layout.ids, layout.counts, layout.moments)


def _count(frame: Any) -> int:
    """`DataFrame.count` takes a shuffle, whose files Spark 3.5 would leave behind."""
    return frame.select()._jdf.queryExecution().toRdd().count()


def _builder(entries: SparkEntries, blocks: int, token: str, duplicates: str) -> Any:
    """An RDD of (block, pickled report) that, when computed, puts the blocks in the node cache."""
    if (pieces := rdd_shuffle.shuffled_pieces(entries, blocks, duplicates)) is not None:
        return pieces.mapPartitions(functools.partial(_build, token, duplicates))
    # Through Arrow, because `DataFrame.rdd` would give each piece as pickled Latin-1 text.
    build = functools.partial(_build_in_arrow, token, duplicates)
    frame = shuffle.shuffled_pieces(entries, blocks, duplicates)
    return frame.mapInArrow(build, "block int, report binary").rdd


def _build(token: str, duplicates: str, pieces: Iterable[Any]) -> Iterator[tuple[int, bytes]]:
    for report, blocks in shuffle.build(pieces, duplicates):
        for block in blocks:
            nodecache.put(token, block_name(block.side, report.block), block)
        yield report.block, pickle.dumps(report)
    settle()


def _build_in_arrow(token: str, duplicates: str, batches: Iterable[Any]) -> Iterator[Any]:
    pieces = (piece.as_buffer() for batch in batches for piece in batch.column(1))
    for number, report in _build(token, duplicates, pieces):
        columns = [pa.array([number], pa.int32()), pa.array([report])]
        yield pa.record_batch(columns, names=["block", "report"])


def _home(row: Any) -> tuple[int, bytes]:
    return row[0], bytes(row[1])  # the report stays pickled, so that later tasks skip it quickly


def _work(
    recipe: Recipe, side: int, arguments: Any, place: int, homes: Iterable[tuple[int, Any]]
) -> Iterator[tuple[int, int, int, Any]]:
    for number, _ in homes:
        yield place, *recipe.run(side, arguments, number)
    settle()


def _discard(homes: Any, tokens: list[str]) -> None:
    """Delete node-local copies. Any that this misses go when their executor exits."""

    def discard(records: Iterable[Any]) -> list[None]:
        for _ in records:  # Spark reuses only a worker that has read all of its input
            pass
        for token in tokens:
            nodecache.discard(token)
        settle()
        return []

    with contextlib.suppress(Exception):  # never hide the error that is being handled
        homes.mapPartitions(discard).collect()


def _release(homes: Any, tokens: list[str]) -> None:
    _discard(homes, tokens)
    with contextlib.suppress(Exception):
        homes.unpersist(blocking=True)
        homes.cleanShuffleDependencies(blocking=True)
