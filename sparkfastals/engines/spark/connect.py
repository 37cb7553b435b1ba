"""The Spark Connect engine: one `mapInArrow` query a call, with no RDD, broadcast or JVM handle."""

import contextlib
import functools
import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparkfastals.core import memory
from sparkfastals.core.entries import SparkEntries
from sparkfastals.engines.base import Engine, Rows, Task, Transform
from sparkfastals.engines.spark import shuffle
from sparkfastals.engines.spark.connect_blocks import CachedBlocks, StagedBlocks, Work
from sparkfastals.engines.spark.connect_link import Link, Parcel
from sparkfastals.engines.spark.recipe import ABSENT, Recipe, results
from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.engines.summary import Ingested

_MOST_CORES = 1 << 16


@dataclass
class _Shared:
    """What an engine has in common with its views."""

    link: Link
    blocks: CachedBlocks | StagedBlocks
    layout: shuffle.Layout
    applied: set[tuple[str, int]] = field(default_factory=set)  # a step's token, and a side


class ConnectEngine(Engine):
    name = "connect"

    def __init__(self, shared: _Shared, recipe: Recipe) -> None:
        self.shape = len(shared.layout.ids[0]), len(shared.layout.ids[1])
        self._shared, self._recipe = shared, recipe
        self._closed = False

    def map_blocks(
        self, side: int, task: Task, own: Sequence[np.ndarray] = (), shared: Sequence[Any] = ()
    ) -> list[tuple[Rows, Any]]:
        blocks, rows = self._shared.blocks, self._shared.layout.rows[side]
        arguments = self._shared.link.send((task, own, shared))
        try:
            found = blocks.run_quick(self._work(self._unapplied(side), side, arguments))
            met = {number for number, state, _ in found if state != ABSENT}
            if absent := sorted(rows.keys() - met):
                found += blocks.run_sure(self._work(self._recipe, side, arguments), side, absent)
        finally:
            arguments.destroy()
        self._shared.applied.update((token, side) for token, _ in self._recipe.steps)
        return results(rows, found)

    def _unapplied(self, side: int) -> Recipe:
        """The recipe without the transforms whose results the workers should have by now."""
        applied = self._shared.applied
        steps = ((t, None if (t, side) in applied else parcel) for t, parcel in self._recipe.steps)
        return replace(self._recipe, steps=tuple(steps))

    def _work(self, recipe: Recipe, side: int, arguments: Parcel) -> Work:
        parcels = [arguments, *(parcel for _, parcel in recipe.steps if parcel)]
        size = sum(len(parcel.pickled) for parcel in parcels)
        self._shared.link.check_size(size, "The factors and ids of this step")
        return functools.partial(recipe.run, side, arguments)

    def view(self, transform: Transform) -> Engine:
        return ConnectEngine(self._shared, self._recipe.then(self._shared.link.send(transform)))

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        token, transform = self._recipe.steps[-1]
        transform.destroy()
        self._shared.blocks.discard(token)
        if len(self._recipe.steps) == 1:
            with contextlib.closing(self._shared.link):
                self._shared.blocks.close()

    def check_capacity(self, rank: int, dtype: str) -> None:
        super().check_capacity(rank, dtype)
        self._shared.link.check_size(
            memory.needs(*self.shape, rank, dtype).factors,
            f"The factors of {self.shape[0]:,} users and {self.shape[1]:,} items at rank {rank}",
        )


def ingest(
    entries: SparkEntries,
    duplicates: str = "mean",
    blocks: int | None = None,
    staging: str | os.PathLike[str] | None = None,
) -> Ingested:
    """Build the blocks on the executors. Only ids and counts reach the client."""
    token, link = uuid.uuid4().hex, Link(entries.frame.sparkSession, staging)
    with contextlib.ExitStack() as undo, explain_failures():
        undo.callback(link.close)
        if blocks is None:
            count = entries.frame.count() if entries.count is None else entries.count
            blocks = shuffle.choose_blocks(count, _cores(link.session))
        pieces = shuffle.shuffled_pieces(entries, blocks, duplicates)
        source = link, token, pieces, duplicates, blocks
        cached = undo.enter_context(contextlib.closing(CachedBlocks(*source)))
        kept = cached if cached.start() else StagedBlocks(*source)
        layout = shuffle.join_reports(kept.reports(), entries, duplicates)
        renumber = link.send(functools.partial(shuffle.RawBlock.renumber, ids=layout.ids))
        undo.pop_all()
    engine = ConnectEngine(_Shared(link, kept, layout), Recipe(token, layout.digest).then(renumber))
    return Ingested(engine, layout.ids, layout.counts, layout.moments)


def _cores(session: Any) -> int:
    """Connect has no `defaultParallelism`, but Spark cuts a range into that many partitions."""
    last = session.range(_MOST_CORES).where(f"id = {_MOST_CORES - 1}")
    return last.selectExpr("spark_partition_id()").collect()[0][0] + 1
