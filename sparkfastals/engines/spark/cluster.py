"""Running an action on the executors that hold the blocks, whatever the kind of session."""

import contextlib
import os
import uuid
import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparkfastals.core import memory
from sparkfastals.engines.spark import jobs, shuffle
from sparkfastals.engines.spark.jobs import Action, Job, Message
from sparkfastals.engines.spark.nodecache import NodeCache
from sparkfastals.errors import InputError


@dataclass
class Outcome:
    results: dict[int, Any] = field(default_factory=dict)  # by unit
    totals: list[np.ndarray] | None = None
    lost: set[int] = field(default_factory=set)


class Cluster(ABC):
    """The raw blocks, in groups: each group has a *home* on one executor, and is one task."""

    name: str
    homes: int

    def __init__(self, session: Any) -> None:
        key = os.urandom(32) if _setting(session, "spark.io.encryption.enabled") == "true" else None
        self.session, self.cache = session, NodeCache(uuid.uuid4().hex, key)
        self.journal = NodeCache(f"{self.cache.fit}-journal", key)  # on the driver
        self._forget = weakref.finalize(self, self.journal.remove)
        self.closed = False
        self._chores = ThreadPoolExecutor(1)  # tidying up, which the next job need not wait for
        self._transforms: dict[str, Any] = {}
        self._applied: set[tuple[str, Any]] = set()
        self._stale: list[str] = []
        if _setting(session, "spark.python.worker.reuse") == "false":
            warnings.warn(
                "spark.python.worker.reuse is false, so every task starts Python and loads the "
                "kernels again, and a fit takes many times as long. Set it to true.",
                RuntimeWarning,
                stacklevel=2,
            )

    @abstractmethod
    def send(self, value: Any) -> Any:
        """A handle for tasks to hold, with a `value` and a `destroy`."""

    @abstractmethod
    def at_home(self, job: Job, stale: list[str], again: bool) -> list[Message]:
        """Delete the stale tokens' files, and run the job on the files that are there."""

    @abstractmethod
    def afresh(self, job: Job, side: int) -> list[Message]:
        """Run the job on its blocks, of this side, wherever they must be made again."""

    @abstractmethod
    def numbers(self) -> tuple[Any, Any]:
        """A DataFrame of the blocks' numbers that runs at their homes, and their store."""

    @abstractmethod
    def check_capacity(self, needs: memory.Needs, what: str) -> None:
        """Refuse, with the settings to change, what the Spark session cannot hold."""

    @abstractmethod
    def release(self) -> None:
        """Free all that the cluster holds for these blocks."""

    def keep_transform(self, token: str, transform: Any) -> None:
        self._transforms[token] = self.send(transform)

    def discard(self, token: str) -> None:
        """The files go with the next job."""
        self._stale.append(token)
        if token in self._transforms:
            with contextlib.suppress(Exception):  # never hide the error that is being handled
                self._transforms.pop(token).destroy()

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._chores.shutdown()
            for token in list(self._transforms):
                self.discard(token)
            with contextlib.suppress(Exception):
                self._forget()
                self.release()

    def run(
        self, action: Action, units: dict[int, int], side: int,
        uses: Collection[tuple[str, Any]] = (), large_sums: bool = False,
    ) -> Outcome:  # fmt: skip
        """`units` gives the block of each, on `side`. `uses` has each step's token with its side.

        The first try sends only the transforms whose results the workers cannot have yet. The
        second finds the blocks of a task that Spark ran away from home.
        """
        if self.closed:
            raise InputError("This observed matrix is closed. Use it inside its `with` block.")
        needed = {token: self._transforms[token] for token, _ in uses if token in self._transforms}
        new = {token: needed[token] for token, _ in set(uses) - self._applied if token in needed}
        slices = self.homes // memory.DIRECT_SUMS + 1 if large_sums else 1
        slices = slices if self.homes > memory.DIRECT_SUMS else 1
        outcome, waiting, handle = Outcome(), dict(units), self.send(action)
        try:
            for attempt in range(3):
                job = Job(handle, needed if attempt else new, _by_block(waiting), slices)
                stale, self._stale = self._stale, []
                found = (
                    self.at_home(job, stale, attempt > 0) if attempt < 2 else self.afresh(job, side)
                )
                for unit in _take(outcome, found, slices):
                    del waiting[unit]
                if not waiting:
                    self._applied.update(uses)
                    return outcome
        finally:
            self._chores.submit(handle.destroy)
        raise InputError(shuffle.CHANGED)


def _setting(session: Any, name: str) -> str:
    with contextlib.suppress(Exception):  # serverless compute refuses to tell
        return str(session.conf.get(name, "")).lower()
    return ""


def _by_block(units: dict[int, int]) -> dict[int, list[int]]:
    blocks: dict[int, list[int]] = {}
    for unit, block in units.items():
        blocks.setdefault(block, []).append(unit)
    return blocks


def _take(outcome: Outcome, messages: list[Message], slices: int) -> set[int]:
    """Add a job's messages to the outcome, and return the units that need not run again."""
    messages = list(jobs.merged(messages))
    if any(tag == jobs.CHANGED for _, tag, _ in messages):
        raise InputError(shuffle.CHANGED)
    done = {unit: value for unit, tag, value in messages if tag == jobs.DONE}
    sums = [value for _, tag, value in sorted(messages, key=lambda m: m[1]) if tag >= jobs.SUM]
    if sums:
        # A task that Spark ran twice may have found other units the second time.
        if len(sums) != slices or any(sorted(one.units) != sorted(done) for one in sums):
            return set()
        whole = jobs.joined(sums)
        outcome.totals = whole if outcome.totals is None else jobs.add(outcome.totals, whole)
    lost = {unit for unit, tag, _ in messages if tag == jobs.LOST}
    outcome.results |= done
    outcome.lost |= lost
    return done.keys() | lost


def home_count(session: Any, blocks: int, cores: int) -> int:
    """One for each core, unless more cores may come."""
    growing = _setting(session, "spark.dynamicAllocation.enabled") == "true"
    return blocks if growing else min(blocks, cores)
