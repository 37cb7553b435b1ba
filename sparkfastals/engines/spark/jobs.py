"""What tasks do. Each takes the records of some blocks, and gives records.

A `Job` does its work on the shards of those blocks. It answers with a message for each shard, the
files that Spark is to keep, and the sums over the shards. A task may run anywhere, and twice:
where a file is absent, it only says so.
"""

import functools
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sparkfastals.core.distributed import mapped
from sparkfastals.core.serializing import restore, serialize
from sparkfastals.core.threads import alone
from sparkfastals.engines import raw_blocks
from sparkfastals.engines.spark import wire_format
from sparkfastals.engines.spark.shard_work import Here, Missing, Shard
from sparkfastals.engines.spark.task_files import TaskFiles
from sparkfastals.engines.spark.wire_format import DONE, FILE, HOME, SUM, Record

RAW = "raw"  # the token of the raw blocks' files


class SomeRows(NamedTuple):
    """A term of a sum that is zero but in these rows."""

    rows: slice | np.ndarray
    values: np.ndarray
    size: int


class Slice(NamedTuple):
    """An equal share of each array of the sums."""

    shards: list[int]  # that it is the sum over
    values: list[np.ndarray]
    form: tuple  # the sums, some of which are tuples, with a list of its sizes for each array


class Message(NamedTuple):
    tag: int
    block: int  # of a sum, the number of the slice; else 0
    shard: int  # of a sum, the first
    value: Any

    def split(self, key: bytes | None) -> Iterator[Record]:
        content = serialize(self.value, key)
        return wire_format.split(self.tag, self.block, str(self.shard), content)


def raw_file(side: int, report: raw_blocks.Report) -> str:
    """Named by what was read: a failing task may take a broken input for its end, and write on."""
    return f"{RAW}-{side}-{report.block}-{report.source.digest:x}"


def deal(ranges: raw_blocks.BlockRanges, batches: Iterable[pa.RecordBatch]) -> Iterator[Record]:
    """Deal entries into pieces, each for a block."""
    return (Record(FILE, block, [piece]) for block, piece in raw_blocks.deal(batches, ranges))


def build(
    files: TaskFiles, duplicates: str, blocks: int, with_files: bool, pieces: Iterable[Record]
) -> Iterator[Record]:
    """Sort pieces into raw blocks, which are then at home here. `with_files` gives Spark a copy."""
    for report, sides in raw_blocks.build((piece.data for piece in pieces), duplicates, blocks):
        for raw in sides:
            file, content = raw_file(raw.side, report), serialize(raw, files.key)
            files.write(file, content)
            if with_files:
                yield from wire_format.split(FILE, report.block, file, content)
        yield from _home(files, report.block)
        yield from Message(DONE, report.block, report.block, report).split(files.key)
        files.unwritten.clear()


def move(files: TaskFiles, sent: Iterable[Record]) -> Iterator[Record]:
    """Make this executor the home of the blocks that are sent, and have their results kept anew."""
    for block, file, content in files.receive(sent):
        if not file.startswith(RAW):
            yield from wire_format.split(FILE, block, file, [content])
    for block in files.blocks:
        yield from _home(files, block)


def _home(files: TaskFiles, block: int) -> Iterator[Record]:
    executor = files.cache.executor() if files.cache and not files.unwritten else None
    return Message(HOME, block, block, executor).split(files.key)


@dataclass
class Job:
    files: TaskFiles
    work: Any  # a handle, whose `value` is a `ShardWork`
    transforms: dict[str, Any]
    shards: dict[int, Shard]  # by their position in the call
    slices: int = 1  # into which the sums are cut, for as many tasks to add up
    patience: float = 0  # seconds: see `_give_way`

    def __call__(self, sent: Iterable[Record]) -> Iterator[Record]:
        key, done, totals = self.files.key, [], None
        for number, here in self._received(sent):
            here.files.outbox.clear()
            try:
                result, *sums = self._on(here)
            except Missing as missing:
                self._give_way()
                yield from Message(missing.args[0], 0, number, None).split(key)
                continue
            done.append(number)
            terms: list[Any] = []
            form = mapped(terms.append, tuple(sums))
            totals = add(totals, terms)
            yield from finished(here, number, result)
        if totals:
            shapes = (list(total.shape) for total in totals)
            form = mapped(lambda _: next(shapes), form)
            for at in range(self.slices):
                cut = [np.array_split(total.ravel(), self.slices)[at] for total in totals]
                yield from Message(SUM, at, done[0], Slice(done, cut, form)).split(key)

    def batches(self, sent: Iterable[Record]) -> Iterator[pa.RecordBatch]:
        """For work whose results are Arrow batches, on records that have all that it needs."""
        for _, here in self._received(sent):
            yield from self._on(here)[0]

    def results(self, sent: Iterable[Record]) -> Iterator[tuple[Here, list[Any]]]:
        """On each shard that has its files."""
        for _, here in self._received(sent):
            try:
                yield here, self._on(here)
            except Missing:
                self._give_way()

    def _received(self, sent: Iterable[Record]) -> Iterator[tuple[int, Here]]:
        for _ in self.files.receive(sent):
            pass
        for number, shard in self.shards.items():
            if shard.block in self.files.blocks:
                yield number, Here(shard, self.files, self.transforms)

    def _on(self, here: Here) -> list[Any]:
        with alone():
            return self.work.value.run(here)

    def _give_way(self) -> None:
        """A speculative copy that misses at once would win, and Spark would kill the useful one."""
        from pyspark import TaskContext

        task = TaskContext.get()
        if task and task.attemptNumber():
            time.sleep(self.patience)
            self.patience = 0


def finished(here: Here, number: int, result: Any) -> Iterator[Record]:
    """The shard's files that Spark is to keep, and the message with its result."""
    while here.files.outbox:
        yield from wire_format.split(FILE, here.shard.block, *here.files.outbox.pop())
    yield from Message(DONE, 0, number, result).split(here.files.key)


def add(totals: list[np.ndarray] | None, terms: list[Any]) -> list[np.ndarray]:
    """Add in place. The first terms become the totals."""
    if totals is None:
        return list(map(_dense, terms))
    for total, term in zip(totals, terms, strict=True):
        if isinstance(term, SomeRows):
            total[term.rows] += term.values
        else:
            total += term
    return totals


def _dense(term: Any) -> np.ndarray:
    if not isinstance(term, SomeRows):
        return np.array(term)
    if len(term.values) == term.size:
        return term.values
    total = np.zeros((term.size, *term.values.shape[1:]), term.values.dtype)
    total[term.rows] = term.values
    return total


def messages(found: Iterable[Record], key: bytes | None, order: Callable = iter) -> list[Message]:
    """Sorted, with each slice of the sums added up as it comes, or in the order that is given."""
    result: dict[tuple, Message] = {}
    every = (
        Message(tag, block, int(name), restore(content, key))
        for tag, block, name, content in wire_format.assembled(found)
    )
    for message in order(every):
        first = result.setdefault(message[: 2 if message.tag == SUM else 3], message)
        if message.tag == SUM and first is not message:
            add(first.value.values, message.value.values)
            first.value.shards.extend(message.value.shards)
    return [result[place] for place in sorted(result)]


def merge(key: bytes | None, sent: Iterable[Record]) -> Iterator[Record]:
    """A shuffle brings the sums in any order, which would change their rounding."""
    by_shard = functools.partial(sorted, key=lambda message: message.shard)
    return (record for message in messages(sent, key, by_shard) for record in message.split(key))
