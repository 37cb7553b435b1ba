"""The driver's side of `Held` arrays: it runs their calls, and makes lost results again.

A kept result is a function of the slab's entries and of the small arguments so far. The driver
writes the steps that made it to a *journal* on its own disk, and replays them for the slabs of a
lost executor: from the start, or from a checkpoint where there is one.
"""

import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import held
from sparkfastals.core.held import Call, Held, Total
from sparkfastals.engines.spark import jobs, nodecache, programs
from sparkfastals.engines.spark.cluster import Cluster, Outcome
from sparkfastals.engines.spark.programs import Here, Program, Step
from sparkfastals.engines.spark.recipe import Unit
from sparkfastals.engines.spark.workers import settle
from sparkfastals.errors import InputError

_REPLAYS = 3
_REPLAY_BYTES = 32 << 20  # of steps in one job
Source = Callable[[int, int], Any]


@dataclass(eq=False)
class Origin:
    """How to make a stored result again: by its steps in the journal, or from a source."""

    token: str
    needs: list["Origin"] = field(default_factory=list)
    source: Source | None = None  # raises FileNotFoundError once it is gone


class Slabs:
    """A `held.Holder`."""

    def __init__(self, cluster: Cluster, units: list[Unit], digest: int) -> None:
        self.cluster, self.side, self._units, self._digest = cluster, units[0].side, units, digest
        self.cuts = [0, *(unit.first_row + unit.stop - unit.start for unit in units)]
        self._waiting: list[tuple[weakref.ref[Total], Call]] = []
        self._stored: weakref.WeakValueDictionary[str, Call] = weakref.WeakValueDictionary()
        self._journal = cluster.journal

    def index(self, id_type: pa.DataType) -> tuple[Held, Held]:
        """The ids and the counts."""
        call = Call(_index, (Here, self._digest), kept=True)
        return held.results(self, call, (pa.array([], id_type), np.zeros(0, np.int64)))

    def numbers(self) -> Held:
        return held.results(self, Call(_numbers, (Here,)), np.zeros(0, np.int64))

    def defer(self, call: Call) -> Total:
        total = Total(holder=self)
        self._waiting.append((weakref.ref(total), call))
        return total

    def settle(self) -> None:
        self._evaluate(None, range(len(self._units)))

    def each(self, call: Call, slabs: Sequence[int] | None = None) -> list[Any]:
        if slabs is not None:
            self._store_inputs(call)
        return self._evaluate(call, range(len(self._units)) if slabs is None else slabs)

    def place(self, source: Source) -> Call:
        call = Call(_same, (), kept=True)
        self._put(call.token, source, range(len(self._units)))
        self._note(call, Origin(call.token, source=source))
        return call

    def anchor(self, call: Call, source: Source) -> None:
        call.origin.source = source

    def frame(self, call: Call, schema: Any) -> Any:
        self._store_inputs(call, check=True)
        program = Program(self._units, programs.steps_of(programs.ordered([call])), call.token)
        numbers, store = self.cluster.numbers()
        return numbers.mapInArrow(functools.partial(_batches, program, store), schema)

    def _store_inputs(self, call: Call, check: bool = False) -> None:
        """A result is stored for all slabs or for none."""
        kept = [one for one in programs.ordered([call]) if one.kept]
        if check or any(one.origin is None for one in kept):
            self.each(Call(_nothing, [Held(self, one, None, None) for one in kept]))

    def _evaluate(self, returned: Call | None, slabs: Sequence[int]) -> list[Any]:
        """One job, unless something was lost. On all slabs, it brings the waiting sums too."""
        waiting = []
        if len(slabs) == len(self._units):
            waiting = [(total, call) for ref, call in self._waiting if (total := ref()) is not None]
        calls = programs.ordered([*(call for _, call in waiting), *filter(None, [returned])])
        summed = tuple(call.token for _, call in waiting)
        program = Program(
            self._units, programs.steps_of(calls), returned.token if returned else None, summed
        )
        outcome = self._run(program, slabs)
        for _ in range(_REPLAYS):
            if lost := sorted(outcome.lost):
                self._replay([call.origin for call in calls if call.origin], lost)
                more = self._run(program, lost)
                totals = jobs.add(outcome.totals, more.totals) if more.totals else outcome.totals
                outcome = Outcome(outcome.results | more.results, totals, more.lost)
        if outcome.lost:
            raise InputError(
                "The executors keep losing this fit's scratch files. Check their local disks and "
                "whether they are being removed, then fit again with --checkpoint (checkpoint=)."
            )
        for call in calls:
            if call.kept and call.origin is None:
                self._write_down(call)
        if len(slabs) == len(self._units):
            self._waiting = []
        sums = programs.regrouped(outcome.totals or (), outcome.results[slabs[0]][1])
        for (total, _), value in zip(waiting, sums, strict=True):
            total.fill(value)
        return [outcome.results[slab][0] for slab in slabs]

    def _run(self, program: Program, slabs: Iterable[int]) -> Outcome:
        uses = programs.uses(program.steps)
        units = {slab: self._units[slab].block for slab in slabs}
        large_sums = any(side != self.side for _, side in uses)
        return self.cluster.run(program, units, self.side, uses, large_sums)

    def _write_down(self, call: Call) -> None:
        calls = programs.ordered([call])
        self._journal.put(call.token, "steps", programs.steps_of(calls))
        origin = Origin(call.token, [one.origin for one in calls if one.origin])
        weakref.finalize(origin, self._journal.discard, call.token).atexit = False
        self._note(call, origin)

    def _note(self, call: Call, origin: Origin) -> None:
        """Letting go of the arguments frees the earlier results that nothing else needs."""
        call.origin, call.arguments = origin, ()
        self._stored[call.token] = call
        weakref.finalize(call, self.cluster.discard, call.token).atexit = False

    def _put(self, token: str, source: Source, slabs: Iterable[int]) -> None:
        for slab in slabs:
            step = Step(token, _same, (source(self.cuts[slab], self.cuts[slab + 1]),), kept=True)
            self._run(Program(self._units, [step]), [slab])

    def _replay(self, wanted: list[Origin], slabs: list[int]) -> None:
        history = _history(wanted)
        last_use = {need.token: at for at, (one, _) in enumerate(history) for need in one.needs}
        steps: list[Step] = []
        size, made = 0, set()
        for at, (origin, source) in enumerate(history):
            made.add(origin.token)
            if source:
                self._put(origin.token, source, slabs)
            else:
                steps += (more := self._journal.get(origin.token, "steps"))
                size += sum(map(len, nodecache.serialize(more)))
            if steps and (size > _REPLAY_BYTES or at == len(history) - 1):
                self._run(Program(self._units, steps), slabs)
                spent = {t for t in made if t not in self._stored and last_use.get(t, 0) <= at}
                for token in spent:
                    self.cluster.discard(token)
                steps, size, made = [], 0, made - spent


def _history(wanted: list[Origin]) -> list[tuple[Origin, Source | None]]:
    """All that these need, each after its own needs, and its source if that is still there."""
    history: list[tuple[Origin, Source | None]] = []
    seen = set()
    stack = [(origin, False) for origin in wanted]
    while stack:
        origin, ready = stack.pop()
        if ready:
            history.append((origin, None))
        elif origin.token not in seen:
            seen.add(origin.token)
            if _is_there(origin.source):
                history.append((origin, origin.source))
            else:
                stack += [(origin, True), *((need, False) for need in origin.needs)]
    return history


def _is_there(source: Source | None) -> bool:
    try:
        return source is not None and source(0, 1) is not None
    except FileNotFoundError:
        return False


def _index(here: tuple[jobs.Node, Unit], digest: int) -> tuple[pa.Array, np.ndarray]:
    node, unit = here
    raw = unit.raw(node, digest)
    ids = pa.concat_arrays([raw.row_ids[unit.start : unit.stop]])  # a slice would pickle them all
    return ids, np.diff(raw.matrix.indptr[unit.start : unit.stop + 1])


def _numbers(here: tuple[jobs.Node, Unit]) -> np.ndarray:
    return np.arange(here[1].stop - here[1].start) + here[1].first_row


def _same(value: Any) -> Any:
    return value


def _nothing(*_: Any) -> None:
    pass


def _batches(program: Program, store: Any, numbers: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    blocks = {number for batch in numbers for number in batch.column(0).to_pylist()}
    for slab in (slab for slab, unit in enumerate(program.units) if unit.block in blocks):
        try:
            yield from program(jobs.Node(store, {}), slab)[0][0]
        except jobs.Missing:
            raise RuntimeError(held.AWAY) from None
    settle()
