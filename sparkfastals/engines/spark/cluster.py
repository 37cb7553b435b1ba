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
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparkfastals.core import memory
from sparkfastals.core.entries import SparkEntries
from sparkfastals.engines import raw_blocks
from sparkfastals.engines.spark import cutting, jobs
from sparkfastals.engines.spark.backend import Backend, Dataset, Inline, answer, setting
from sparkfastals.engines.spark.jobs import RAW, Action, Job, Message
from sparkfastals.engines.spark.placement import Placement
from sparkfastals.engines.spark.records import ABSENT, DONE, HOME, NO_BLOCK, SUM
from sparkfastals.engines.spark.store import NodeCache, TaskFiles
from sparkfastals.engines.spark.workers import LOST, LostError, explain_failures
from sparkfastals.errors import InputError

_HOMES = "homes"  # the token of the homes, and of the dataset from which they were picked
_ENDED: deque[NodeCache] = deque(maxlen=16)  # of this process's last fits


@dataclass
class Answers:
    waiting: dict[int, int]  # the block of each unit that is still to run
    results: dict[int, Any] = field(default_factory=dict)  # by unit
    totals: list[np.ndarray] | None = None
    lacks_blocks: bool = False  # in the last attempt

    def take(self, messages: list[Message], slices: int) -> bool:
        self.lacks_blocks = any(message.tag == NO_BLOCK for message in messages)
        done = {message.unit: message.value for message in messages if message.tag == DONE}
        if sums := [message.value for message in messages if message.tag == SUM]:
            # A task that Spark ran twice may have found other units the second time.
            if len(sums) != slices or any(sorted(one.units) != sorted(done) for one in sums):
                return False
            whole = jobs.joined(sums)
            self.totals = whole if self.totals is None else jobs.add(self.totals, whole)
        self.results |= done
        self.waiting = {unit: block for unit, block in self.waiting.items() if unit not in done}
        return bool(done)


class Cluster:
    def __init__(self, backend: Backend) -> None:
        self.backend, self.closed = backend, False
        self._cache = NodeCache(uuid.uuid4().hex)
        self._store = TaskFiles(self._cache, None, backend.key)
        self._raw: Dataset = None  # None where the staging folder has the raw blocks
        self._homes: Dataset = None  # None where the nodes have no caches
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
        """Build the raw blocks on the executors."""
        backend, unusable = self.backend, None
        with explain_failures():
            count = entries.count
            if count is None:
                count = 1 if blocks == 1 else backend.count(entries.frame)
            cores = 1 if blocks == 1 else backend.cores()
            cuts = cutting.cuts_of(entries.frame, count, cores, blocks)
        self.placement = Placement(backend, self._cache, cuts.blocks, cores)
        groups = self.placement.groups()
        pieces = backend.gather([backend.pieces(entries, cuts, duplicates)], groups)

        def built(with_files: bool) -> Dataset:
            settings = replace(self._store), duplicates, cuts.blocks, with_files
            return backend.apply(pieces, functools.partial(jobs.build, *settings))

        try:
            self._store.staging = backend.staging() if backend.can_stage else None
        except InputError as error:
            unusable = error
        if (raw := backend.cache(built(True))) is None:
            staging = backend.staging("This Spark session refuses to cache a DataFrame")
            self._store = TaskFiles(None, staging, backend.key)
            self._homes = backend.blank(cuts.blocks, len(groups))
            found = jobs.messages(backend.collect(built(False)), backend.key)
            return [message.value[1] for message in found]
        if unusable:
            warnings.warn(f"The fit goes on without staging. {unusable}", RuntimeWarning, 2)
        self._raw = raw
        # Where the shuffle can be read again, it is Spark's copy, until a miss has `raw` computed.
        return self._take_homes(built(False) if backend.keeps_shuffles else raw)

    def hold(self, token: str, transform: Any = None) -> None:
        """Let workers store files under this token, until it is discarded."""
        self._live[token] = None if transform is None else self.backend.send(transform)

    def discard(self, token: str) -> None:
        """The next job frees what it names. A finaliser may call this, at any time."""
        self._stale.append(token)

    def run(
        self, action: Action, units: dict[int, int], uses: Collection[tuple[str, int]] = (),
        keeps: Collection[str] = (), large_sums: bool = False,
    ) -> Answers:  # fmt: skip
        """Run an action on units, each given with its block.

        `uses` has the token of each view with its side, and `keeps` those of the results to keep.
        """
        with self._lock:
            if self.closed:
                raise InputError("This observed matrix is closed. Use it inside its `with` block.")
            self._tidy()
            self._steady = False
            tasks = len(self.placement.groups())
            direct = not large_sums or tasks <= memory.DIRECT_SUMS
            slices = 1 if direct else tasks // memory.DIRECT_SUMS + 1
            answers, handle = Answers(units), self.backend.send(action)
            try:
                for source, at_home in self._attempts(answers):
                    # The homes are sent only the transforms whose results they cannot have yet.
                    tokens = {token for token, _ in set(uses) - self._applied}
                    sent = {t: self._live[t] for t in tokens if self._live.get(t)}
                    self.backend.check_together([handle, *sent.values()], "The factors and ids")
                    patience = (10 + 3 * self._slowest) * (at_home and self._speculates)
                    job = Job(self._for_tasks(), handle, sent, answers.waiting, slices, patience)
                    try:
                        self._attempt(job, source, set(keeps), answers)
                    except LostError:
                        if not at_home:
                            raise
                    if not answers.waiting:
                        self._applied.update(uses if at_home else ())
                        self._steady = True
                        return answers
                    self._applied.clear()
            finally:
                self._chores.submit(handle.destroy)
        if answers.lacks_blocks and self._raw is not None:  # so Spark built them of other entries
            raise InputError(raw_blocks.CHANGED)
        if staging := self._store.staging:
            raise InputError(
                f"Files of this fit are missing from {staging.folder}. Check that every worker "
                "sees that folder and that nothing deletes from it, then fit again."
            )
        raise LostError(LOST)

    def deliver(
        self, records: Any, blocks: list[int], token: str, job_for: Callable[[TaskFiles], Any]
    ) -> None:
        """Run a job that keeps a result for each unit on a DataFrame's records, by their blocks."""
        with self._lock:
            groups, backend = [[block] for block in sorted(set(blocks))], self.backend
            source = backend.gather([backend.from_frame(records, max(blocks) + 1)], groups)
            answers = Answers(dict(enumerate(blocks)))
            self._attempt(job_for(self._for_tasks()), source, {token}, answers)
        if answers.waiting:
            raise LostError(LOST)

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

    def _attempt(self, job: Job, source: Dataset, keeps: set[str], answers: Answers) -> None:
        backend, began, tokens = self.backend, time.monotonic(), set[str]()
        output = backend.apply(source, job)
        if keeps and self._store.staging is None:
            self._kept.append((output := backend.checkpoint(output), tokens))
            output = backend.only(output, ABSENT, SUM)
        merge = (functools.partial(jobs.merge, backend.key), job.slices) if job.slices > 1 else None
        if answers.take(jobs.messages(backend.collect(output, merge), backend.key), job.slices):
            tokens |= keeps  # without which the next job frees the output
        if not answers.waiting:
            self._slowest = max(self._slowest, time.monotonic() - began)

    def frame(self, action: Action, units: dict[int, int], schema: Any) -> Any:
        """A lazy DataFrame of the action's Arrow batches. Compute it before the next job."""
        job = Job(self._for_tasks(), Inline(action), {}, units)
        source = self._homes if self._raw is None else self._copy_of(units.values())
        return self.backend.frame(source, job.batches, schema)

    def _for_tasks(self) -> TaskFiles:
        return replace(self._store, live=frozenset(self._live))

    def _sources(self) -> list[Dataset]:
        results = self._live.keys() - {_HOMES}
        return [self._raw, *(kept for kept, tokens in self._kept if tokens & results)]

    def _copy_of(self, blocks: Collection[int]) -> Dataset:
        """All that Spark has of these blocks. A task with no cache holds one block at most."""
        wanted = set(blocks)
        groups = [sorted(wanted.intersection(group)) for group in self.placement.groups()]
        if self._homes is None:
            groups = [[block] for block in sorted(wanted)]
        return self.backend.gather(self._sources(), list(filter(None, groups)))

    def _move(self) -> bool:
        """Deliver all blocks to executors with free cores. False if those have no caches."""
        backend, earlier, tokens = self.backend, list(self._kept), {_HOMES}
        everything = backend.gather(self._sources(), self.placement.groups())
        move = functools.partial(jobs.move, self._for_tasks())
        self._kept.append((moved := backend.checkpoint(backend.apply(everything, move)), tokens))
        self._take_homes(moved)
        backend.collect(backend.only(moved, DONE, DONE))  # nothing, but Spark cuts the lineage
        for _, carried in earlier:
            tokens |= carried & self._live.keys()
            carried.clear()
        self._applied.clear()
        return self._homes is not None

    def _take_homes(self, dataset: Dataset) -> list[raw_blocks.Report]:
        backend = self.backend
        self._kept.append((homes := backend.pin(backend.only(dataset, HOME, HOME)), {_HOMES}))
        found = jobs.messages(backend.collect(homes), backend.key)
        nodes = {message.block: message.value[0] for message in found}
        self._homes, self._steady = homes if nodes and all(nodes.values()) else None, True
        if self._homes is not None:
            self.placement.note_homes(nodes)
        return [message.value[1] for message in found]

    def _tidy(self) -> None:
        stale = [self._stale.popleft() for _ in range(len(self._stale))]
        for handle in filter(None, [self._live.pop(token, None) for token in stale]):
            self._chores.submit(handle.destroy)
        if stale and self._store.staging:
            self._chores.submit(self._store.staging.discard, *stale)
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
            remove = functools.partial(_remove, list(_ENDED))
            with contextlib.suppress(Exception):  # never hide the error that is being handled
                if self._steady and self._homes is not None:
                    backend.collect(backend.apply(self._homes, functools.partial(answer, remove)))
            with contextlib.suppress(Exception):
                if not (self._steady and backend.is_local):
                    backend.ask(remove, backend.cores())
            self._kept.append((self._raw, set()))
        self._stale.extend(self._live)
        self._tidy()
        self._chores.submit(backend.close)
        self._chores.shutdown()
        self._raw = self._homes = None


def _remove(caches: list[NodeCache]) -> None:
    for cache in caches:
        cache.remove()
