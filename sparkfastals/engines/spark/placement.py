"""When to give the blocks new homes: after their tasks ran elsewhere, or when executors join."""

import math
import time
from collections import Counter

from sparkfastals.engines.spark.backend import Backend, Groups, setting
from sparkfastals.engines.spark.task_files import ExecutorCache

_CALM = 10  # jobs in a row without a miss, after which the earlier misses are forgotten
_GAIN = 0.8  # a move must promise to cut a job's time to this share
_LOOK_SECONDS = 2, 30  # between two looks for idle executors: the least and the most
_TRIES = 3  # at spreading the blocks evenly over the same executors, which may differ in cores


class Placement:
    def __init__(self, backend: Backend, cache: ExecutorCache, blocks: int, cores: int) -> None:
        self._backend, self._cache, self._blocks, self._cores = backend, cache, blocks, cores
        # Then Spark asks for more executors only while tasks are waiting.
        self._growing = setting(backend.session, "spark.dynamicAllocation.enabled") == "true"
        self.homes: dict[int, str] = {}  # each block's executor
        self._load: Counter[str] = Counter()
        self._tries: Counter[frozenset[str]] = Counter()
        self._misses = self._calm = 0
        self._next_look = 0.0

    def groups(self) -> Groups:
        """The blocks of each task. Fewer tasks have fewer sums to send."""
        tasks = self._blocks if self._growing else min(self._blocks, self._cores)
        return [range(first, self._blocks, tasks) for first in range(tasks)]

    def note_homes(self, homes: dict[int, str]) -> None:
        self.homes = homes
        self._load = Counter(homes[group[0]] for group in self.groups())

    def note_job(self) -> None:
        self._calm += 1
        self._misses *= self._calm < _CALM

    def moves_after_miss(self) -> bool:
        """Yes for the first, second, fourth, eighth...: on a crowded cluster no home lasts."""
        self._misses, self._calm = self._misses + 1, 0
        return self._misses.bit_count() == 1

    def has_room(self) -> bool:
        """Whether idle cores would repay a move. Looking takes at most a twentieth of the time."""
        began = time.monotonic()
        if self._backend.is_local or began < self._next_look:
            return False
        found = self._has_more_cores() or self._is_uneven()
        pause = min(max(20 * (time.monotonic() - began), _LOOK_SECONDS[0]), _LOOK_SECONDS[1])
        # An executor that has only just started is slow, and gets too few blocks at first.
        self._next_look = 0 if found else time.monotonic() + pause
        return found

    def _has_more_cores(self) -> bool:
        tasks = len(self.groups())
        if tasks > _GAIN * self._blocks:
            return False
        cores = self._backend.cores()
        if tasks > _GAIN * cores:
            return False
        self._cores = cores
        return True

    def _is_uneven(self) -> bool:
        executors, tasks = frozenset(self._load), self._load.total()
        most = max(self._load.values())
        if most > 1 and self._backend.executors() != len(executors):
            executors |= self._backend.ask(self._cache.executor, tasks)
        if math.ceil(tasks / len(executors)) > _GAIN * most:
            return False
        self._tries[executors] += 1
        return self._tries[executors] <= _TRIES
