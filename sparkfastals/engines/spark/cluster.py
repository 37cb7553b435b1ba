"""A fit's data on a cluster, and the jobs that run on it. Spark owns all of the state.

- The raw blocks are a cached dataset, which Spark can build again from the shuffle or the input.
- What a job keeps goes to the staging folder, or into a checkpointed dataset. That has no lineage,
  so nothing grows with the iterations, and it is freed once its results are no longer used.
- The *homes* are a small dataset that lies where the blocks were last delivered. A job over it goes
  to those executors, and reads the files in their caches: Spark sends Python almost nothing.

Spark may run a task elsewhere, and then it misses. The job is tried at home once more. After that
the blocks get new homes, on the executors that are free, or the job runs on Spark's own copy.
"""

import contextlib
import functools
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparkfastals.core import memory
from sparkfastals.core.distributed import mapped
from sparkfastals.core.entries import SparkEntries
from sparkfastals.core.roles import ROLES
from sparkfastals.engines import raw_blocks
from sparkfastals.engines.spark import block_ranges, jobs, parcels
from sparkfastals.engines.spark.backend import Backend, Dataset, Inline, answer, setting
from sparkfastals.engines.spark.jobs import RAW, Job, Message, Slice
from sparkfastals.engines.spark.placement import Placement
from sparkfastals.engines.spark.sending import LANDED
from sparkfastals.engines.spark.shard_work import Shard, ShardWork, Transforms
from sparkfastals.engines.spark.task_files import ExecutorCache, TaskFiles
from sparkfastals.engines.spark.wire_format import ABSENT, DONE, HOME, NO_BLOCK, SUM
from sparkfastals.engines.spark.workers import LOST, LostError, explain_failures
from sparkfastals.errors import InputError

_HOMES = "homes"  # the token of the homes, and of the dataset from which they were picked
_ENDED: deque[ExecutorCache] = deque(maxlen=16)  # of this process's last fits


@dataclass
class Answers:
    """What the attempts at a job have brought so far."""

    waiting: dict[int, Shard]  # by position
    results: dict[int, Any] = field(default_factory=dict)
    totals: list[np.ndarray] | None = None
    form: tuple = ()  # as in `Slice`
    lacks_blocks: bool = False  # in the last attempt

    def take(self, messages: list[Message], slices: int) -> bool:
        self.lacks_blocks = any(message.tag == NO_BLOCK for message in messages)
        done = {message.shard: message.value for message in messages if message.tag == DONE}
        sums: list[Slice] = [message.value for message in messages if message.tag == SUM]
        if sums:
            # A task that Spark ran twice may have found other shards the second time.
            if len(sums) != slices or any(sorted(one.shards) != sorted(done) for one in sums):
                return False
            parts = zip(*(one.values for one in sums), strict=True)
            whole = [part[0] if slices == 1 else np.concatenate(part) for part in parts]
            self.totals = whole if self.totals is None else jobs.add(self.totals, whole)
            self.form = sums[0].form
        self.results |= done
        self.waiting = {at: shard for at, shard in self.waiting.items() if at not in done}
        return bool(done)

    def sums(self) -> tuple:
        """In the form that their functions gave them."""
        totals = iter(self.totals or ())
        return mapped(lambda shape: next(totals).reshape(shape)[()], self.form)


class Cluster:
    def __init__(self, backend: Backend) -> None:
        self.backend, self.closed = backend, False
        self._cache = ExecutorCache(uuid.uuid4().hex)
        self._files = TaskFiles(self._cache, None, backend.key)
        self._raw: Dataset = None  # None where the staging folder has the raw blocks
        self._homes: Dataset = None  # None where the executors have no caches
        self._kept: list[tuple[Dataset, set[str]]] = []  # each with the tokens of its results
        self._live: dict[str, Any] = {RAW: None, _HOMES: None}  # tokens, and transforms if sent
        self._applied: set[tuple[str, int]] = set()  # views that the homes have, by side
        self._stale: deque[str] = deque()
        self._lock = threading.RLock()
        self._chores = ThreadPoolExecutor(1)  # tidying up, which the next job need not wait for
        self._steady = False  # then a job over the homes is sure not to read the input again
        self._slowest = 0.0
        self._speculates = setting(backend.session, "spark.speculation") == "true"
        if setting(backend.session, "spark.python.worker.reuse") == "false":
            warnings.warn(
                "spark.python.worker.reuse is false, so every task starts Python and loads the "
                "kernels again, and a fit takes many times as long. Set it to true.",
                RuntimeWarning,
                stacklevel=2,
            )

    def ingest(
        self, entries: SparkEntries, duplicates: str, blocks: int | None
    ) -> list[raw_blocks.Report]:
        """Build the raw blocks on the executors. Their reports come in order."""
        backend, unusable = self.backend, None
        with explain_failures():
            count = entries.count
            if count is None:
                count = 1 if blocks == 1 else backend.count(entries.frame)
            cores = 1 if blocks == 1 else backend.cores()
            ranges = block_ranges.sample_ranges(entries.frame, count, cores, blocks)
        self.placement = Placement(backend, self._cache, ranges.blocks, cores)
        groups, deal = self.placement.groups(), functools.partial(jobs.deal, ranges)
        dealt = backend.dealt(_selected(entries.frame, duplicates), deal, ranges.blocks)
        pieces = backend.gather([dealt], groups)

        def built(with_files: bool) -> Dataset:
            settings = self.task_files(), duplicates, ranges.blocks, with_files
            return backend.apply(pieces, functools.partial(jobs.build, *settings))

        try:
            self._files.staging = backend.staging() if backend.can_stage else None
        except InputError as error:
            unusable = error
        self._raw = backend.cache(built(True))
        if self._raw is None:
            staging = backend.staging("This Spark session refuses to cache a DataFrame")
            self._files = TaskFiles(None, staging, backend.key)
            self._homes = backend.blank(ranges.blocks, len(groups))
            return _reports(self._messages(built(False)))
        if unusable:
            warnings.warn(f"The fit goes on without staging. {unusable}", RuntimeWarning, 2)
        # Where the shuffle can be read again, it is Spark's copy, until a miss has `_raw` computed.
        return self._take_homes(built(False) if backend.keeps_shuffles else self._raw)

    def hold(self, token: str, handle: Any = None) -> None:
        """Let workers store files under this token, until it is discarded."""
        self._live[token] = handle

    def hold_transform(self, transform: Any, apart: bool) -> Transforms:
        """One that travels `apart` is sent only where its results cannot be yet."""
        token = uuid.uuid4().hex
        self.hold(token, self.backend.send(transform) if apart else None)
        return ((token, None if apart else transform),)

    def discard(self, token: str) -> None:
        """The next job frees what it names. A finaliser may call this, at any time."""
        self._stale.append(token)

    def run(
        self, work: ShardWork, shards: Sequence[Shard], large_sums: bool = False
    ) -> tuple[list[Any], tuple]:
        """The work's result on each of these shards, and its sums over them."""
        with self._lock:
            if self.closed:
                raise InputError("This observed matrix is closed. Use it inside its `with` block.")
            self._tidy()
            self._steady = False
            tasks = len(self.placement.groups())
            direct = not large_sums or tasks <= memory.DIRECT_SUMS
            slices = 1 if direct else tasks // memory.DIRECT_SUMS + 1
            answers = Answers(dict(enumerate(shards)))
            handle = self.backend.send(work)
            try:
                for source, at_home in self._attempts(answers):
                    tokens = {token for token, _ in work.views - self._applied}
                    sent = {t: self._live[t] for t in tokens if self._live.get(t)}
                    self.backend.check_together([handle, *sent.values()], "The factors and ids")
                    patience = (10 + 3 * self._slowest) * (at_home and self._speculates)
                    job = Job(self.task_files(), handle, sent, answers.waiting, slices, patience)
                    try:
                        with self._with_parcels(work, job, source, at_home) as whole:
                            output = self.backend.apply(whole, job)
                            self._attempt(output, work.keeps, answers, slices)
                    except LostError:
                        if not at_home:
                            raise
                    if not answers.waiting:
                        self._applied.update(work.views if at_home else ())
                        self._steady = True
                        return [answers.results[at] for at in range(len(shards))], answers.sums()
                    self._applied.clear()
            finally:
                self._chores.submit(handle.destroy)
        if answers.lacks_blocks and self._raw is not None:  # so Spark built them of other entries
            raise InputError(raw_blocks.CHANGED)
        if self._files.staging:
            raise InputError(
                f"Files of this fit are missing from {self._files.staging.folder}. Check that "
                "every worker sees that folder and that nothing deletes from it, then fit again."
            )
        raise LostError(LOST)

    def keep(self, records: Any, shards: list[Shard], token: str) -> None:
        """Compute a DataFrame that has a partition of `jobs.finished` for each shard."""
        with self._lock:
            output = self.backend.from_frame(records, [[shard.block] for shard in shards])
            self._attempt(output, {token}, Answers({}))

    def _attempts(self, answers: Answers) -> Iterator[tuple[Dataset, bool]]:
        """What to run a job on, for as long as it misses, and whether that is the homes."""
        if self._raw is None:
            yield from [(self._homes, True)] * 2
            return
        if self._homes is not None and self.placement.has_room():
            self._move()
        if self._homes is not None:
            self.placement.note_job()
            yield self._homes, True
            yield self._homes, True
            if self.placement.moves_after_miss() and self._move():
                yield self._homes, True
        for _ in range(2):
            yield self._copy_of(answers.waiting.values()), False

    @contextlib.contextmanager
    def _with_parcels(self, work: ShardWork, job: Job, source: Dataset, at_home: bool) -> Iterator:
        """What a job runs on, with any rows that it needs of the other side sent to it first.

        A shard that misses sends nothing. Those that wait for its rows then miss in turn.
        """
        if work.sending is None:
            yield source
            return
        backend, staged = self.backend, at_home and not self.backend.keeps_shuffles
        sender = replace(job, work=Inline(work.sending), shards=dict(enumerate(work.senders)))
        homes = self.placement.homes if at_home else {}
        post = functools.partial(parcels.post, sender, job.shards, homes, staged)
        sent = backend.apply(source if at_home else self._copy_of(work.senders), post)
        if staged:  # Connect cannot bring a shuffle to chosen executors
            backend.collect(sent)
            yield source
            return
        groups = self.placement.groups()
        with backend.shuffled(sent, sum(map(len, groups))) as rows:
            if at_home:
                yield backend.gather([source, rows], groups, near=True)
            else:
                yield self._copy_of(job.shards.values(), rows)

    def _attempt(self, output: Dataset, keeps: set[str], answers: Answers, slices: int = 1) -> None:
        backend, began, tokens = self.backend, time.monotonic(), set[str]()
        if keeps and self._files.staging is None:
            output = backend.checkpoint(output)
            self._kept.append((output, tokens))
            backend.write_checkpoint(output)
            output = backend.only(output, ABSENT, SUM)
        if answers.take(self._messages(output, slices), slices):
            tokens |= keeps  # without which the next job frees the output
        if not answers.waiting:
            self._slowest = max(self._slowest, time.monotonic() - began)

    def frame(self, work: ShardWork, shards: Sequence[Shard], schema: Any) -> Any:
        """A lazy DataFrame of the work's Arrow batches. Compute it before the next job."""
        job = Job(self.task_files(), Inline(work), {}, dict(enumerate(shards)))
        source = self._homes if self._raw is None else self._copy_of(shards)
        return self.backend.frame(source, job.batches, schema)

    def task_files(self) -> TaskFiles:
        return replace(self._files, live=frozenset(self._live))

    def _sources(self) -> list[Dataset]:
        results = self._live.keys() - {_HOMES}
        return [self._raw, *(kept for kept, tokens in self._kept if tokens & results)]

    def _copy_of(self, shards: Iterable[Shard], *more: Dataset) -> Dataset:
        """All that Spark has of their blocks. A task with no cache holds one block at most."""
        wanted = {shard.block for shard in shards}
        groups = [sorted(wanted.intersection(group)) for group in self.placement.groups()]
        if self._homes is None:
            groups = [[block] for block in sorted(wanted)]
        return self.backend.gather([*self._sources(), *more], list(filter(None, groups)))

    def _move(self) -> bool:
        """Deliver all blocks to executors with free cores. False if those have no caches."""
        backend, earlier, tokens = self.backend, list(self._kept), {_HOMES}
        everything = backend.gather(self._sources(), self.placement.groups())
        move = functools.partial(jobs.move, self.task_files())
        moved = backend.checkpoint(backend.apply(everything, move))
        self._kept.append((moved, tokens))
        self._take_homes(moved)
        backend.collect(backend.only(moved, DONE, DONE))  # nothing, but Spark cuts the lineage
        for _, carried in earlier:
            tokens |= carried & self._live.keys()
            carried.clear()
        self._applied.clear()
        return self._homes is not None

    def _take_homes(self, dataset: Dataset) -> list[raw_blocks.Report]:
        backend = self.backend
        pinned = backend.pin(backend.only(dataset, HOME, DONE))
        self._kept.append((pinned, {_HOMES}))
        found = self._messages(pinned)
        homes = backend.only(pinned, HOME, HOME)  # or every task would be sent the reports
        executors = {message.block: message.value for message in found if message.tag == HOME}
        self._homes = homes if executors and all(executors.values()) else None
        self._steady = True
        if self._homes is not None:
            self.placement.note_homes(executors)
        return _reports(found)

    def _messages(self, dataset: Dataset, slices: int = 1) -> list[Message]:
        """One job. With several slices, a shuffle first adds up the sums."""
        key = self.backend.key
        merge = (functools.partial(jobs.merge, key), slices) if slices > 1 else None
        return self.backend.collect(dataset, merge, functools.partial(jobs.messages, key=key))

    def _tidy(self) -> None:
        stale = [self._stale.popleft() for _ in range(len(self._stale))]
        for handle in filter(None, [self._live.pop(token, None) for token in stale]):
            self._chores.submit(handle.destroy)
        if stale and self._files.staging:
            self._chores.submit(self._files.staging.discard, stale)
        entries, self._kept = self._kept, []
        for dataset, tokens in entries:
            if tokens & self._live.keys():
                self._kept.append((dataset, tokens))
            else:
                self._chores.submit(self.backend.free, dataset)

    def close(self) -> None:
        """Files on an executor that is busy now go when a later fit ends, or with the executor."""
        if self.closed:
            return
        self.closed, backend = True, self.backend
        if self._raw is not None:
            _ENDED.append(self._cache)
            remove = functools.partial(_remove, [*_ENDED, LANDED])
            with contextlib.suppress(Exception):  # never hide the error that is being handled
                if self._steady and self._homes is not None:
                    backend.collect(backend.apply(self._homes, functools.partial(answer, remove)))
            with contextlib.suppress(Exception):
                if not (self._steady and backend.is_local):
                    backend.ask(remove)
            self._kept.append((self._raw, set()))
        self._stale.extend(self._live)
        self._tidy()
        self._chores.submit(backend.close)
        self._chores.shutdown()
        self._raw = self._homes = None


def _reports(messages: list[Message]) -> list[raw_blocks.Report]:
    return [message.value for message in messages if message.tag == DONE]


def _selected(frame: Any, duplicates: str) -> Any:
    """The columns that `raw_blocks.deal` takes."""
    columns = [f"`{name}`" for name in ROLES if name in frame.columns]
    if duplicates == "last":
        order = "`order`" if "order" in frame.columns else "monotonically_increasing_id()"
        columns.append(f"{order} AS `order`")
    return frame.selectExpr(*columns)


def _remove(caches: list[ExecutorCache]) -> None:
    for cache in caches:
        cache.remove()
