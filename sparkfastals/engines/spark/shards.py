"""The driver's side of `Distributed` arrays: it turns their calls into jobs."""

import threading
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import distributed
from sparkfastals.core.distributed import Call, Distributed, Total
from sparkfastals.engines.spark import jobs, programs
from sparkfastals.engines.spark.cluster import Answers, Cluster
from sparkfastals.engines.spark.programs import Here, Program, Step
from sparkfastals.engines.spark.recipe import Unit

_SENT_BYTES = 32 << 20  # of shards that go from the driver to the executors in one job


class Shards:
    """A `distributed.ShardOwner`."""

    def __init__(self, cluster: Cluster, units: list[Unit], digest: int) -> None:
        self.cluster, self.side, self._units, self._digest = cluster, units[0].side, units, digest
        self.session = cluster.backend.session
        self.cuts = [0, *(unit.first_row + unit.stop - unit.start for unit in units)]
        self.blocks = [unit.block for unit in units]  # of each shard
        self._waiting: list[tuple[weakref.ref[Total], Call]] = []
        self._lock = threading.RLock()  # fits in several threads may share the data

    def index(self, id_type: pa.DataType) -> tuple[Distributed, Distributed]:
        """The ids and the counts."""
        call = Call(_index, (Here, self._digest), kept=True)
        return distributed.results(self, call, (pa.array([], id_type), np.zeros(0, np.int64)))

    def numbers(self) -> Distributed:
        return distributed.results(self, Call(_numbers, (Here,)), np.zeros(0, np.int64))

    def defer(self, call: Call) -> Total:
        total = Total(owner=self)
        with self._lock:
            self._waiting.append((weakref.ref(total), call))
        return total

    def run_waiting(self) -> None:
        self.each(Call(_nothing, ()))

    def each(self, call: Call) -> list[Any]:
        """One job, which brings the waiting sums too, and stores whatever is to be kept."""
        with self._lock:
            waiting = [(total, one) for ref, one in self._waiting if (total := ref()) is not None]
            calls = programs.ordered([*(one for _, one in waiting), call])
            new = [one for one in calls if one.kept and not one.stored]
            for one in new:
                self.hold(one)
            summed = tuple(one.token for _, one in waiting)
            program = Program(self._units, programs.steps_of(calls), call.token, summed)
            answers = self._run(program, range(len(self._units)))
            for one in new:  # letting go of the arguments frees the results that they were
                one.stored, one.arguments = True, ()
            self._waiting = []
            sums = programs.regrouped(answers.totals or (), answers.results[0][1])
            for (total, _), value in zip(waiting, sums, strict=True):
                total.fill(value)
        return [answers.results[shard][0] for shard in range(len(self._units))]

    def stream(self, call: Call) -> Iterator[Any]:
        program = self._on_stored(call)
        arrays = (one.empty for one in call.arguments if isinstance(one, Distributed))
        for shards in self._batches(arrays, self.cluster.backend.result_bytes):
            results = self._run(program, shards).results
            yield from (results.pop(shard)[0] for shard in shards)

    def place(self, source: Callable[[int, int], Any], empty: Any) -> Call:
        self.hold(call := Call(_nothing, (), kept=True, stored=True))
        for shards in self._batches(empty if isinstance(empty, tuple) else [empty], _SENT_BYTES):
            values = {self.cuts[at]: source(*self.cuts[at : at + 2]) for at in shards}
            step = Step(call.token, _own, (Here, values), kept=True)
            self._run(Program(self._units, [step]), shards)
        return call

    def frame(self, call: Call, schema: Any) -> Any:
        units = dict(enumerate(self.blocks))
        return self.cluster.frame(self._on_stored(call).result, units, schema)

    def hold(self, call: Call) -> None:
        """Under a new token, since an attempt that failed may have stored some shards."""
        call.token = uuid.uuid4().hex
        self.cluster.hold(call.token)
        weakref.finalize(call, self.cluster.discard, call.token).atexit = False

    def _on_stored(self, call: Call) -> Program:
        """A program that keeps nothing, and so may run on some of the shards."""
        if new := [one for one in programs.ordered([call]) if one.kept and not one.stored]:
            self.each(Call(_nothing, [Distributed(self, one, None, None) for one in new]))
        return Program(self._units, programs.steps_of(programs.ordered([call])), call.token)

    def _batches(self, arrays: Any, limit: int) -> Iterator[range]:
        """Runs of shards in which arrays with rows like these take at most so many bytes."""
        rows, first = limit / max(sum(map(distributed.row_bytes, arrays)), 1), 0
        for last in range(1, len(self.cuts)):
            if last == len(self._units) or self.cuts[last + 1] - self.cuts[first] > rows:
                yield range(first, last)
                first = last

    def _run(self, program: Program, shards: Sequence[int]) -> Answers:
        uses = programs.uses(program.steps)
        units = {shard: self._units[shard].block for shard in shards}
        keeps = [step.token for step in program.steps if step.kept]
        large_sums = any(side != self.side for _, side in uses)
        return self.cluster.run(program, units, uses, keeps, large_sums)


def _index(here: tuple[jobs.Node, Unit], digest: int) -> tuple[pa.Array, np.ndarray]:
    node, unit = here
    raw = unit.raw(node, digest)
    ids = pa.concat_arrays([raw.row_ids[unit.start : unit.stop]])  # a slice would pickle them all
    return ids, np.diff(raw.matrix.indptr[unit.start : unit.stop + 1])


def _numbers(here: tuple[jobs.Node, Unit]) -> np.ndarray:
    return np.arange(here[1].stop - here[1].start) + here[1].first_row


def _own(here: tuple[jobs.Node, Unit], values: dict[int, Any]) -> Any:
    return values[here[1].first_row]


def _nothing(*_: Any) -> None:
    pass
