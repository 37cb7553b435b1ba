"""How much memory a fit needs, and how much there is."""

import contextlib
import math
import os
from dataclasses import dataclass
from pathlib import Path

from sparkfastals.errors import InputError
from sparkfastals.kernels.layout import padded_width

BLOCK_BYTES = 400_000_000  # the most that a worker is meant to need while it sorts a block
INTERPRETER = 300 << 20  # Python with NumPy, Arrow and numba loaded
SHARD_ROWS = 1 << 18  # of a side that stays on the executors, worked on at once
DISTRIBUTED_ROWS = 250_000  # a side with fewer is cheaper to broadcast
DISTRIBUTED_RATIO = 4  # as is one with less than this many times the rows of the other
ROUTED_ROWS = 250_000  # a smaller side with fewer is routed only for want of memory
DIRECT_SUMS = 4  # tasks whose sums may each go to the driver; more are first added up in a shuffle
_BLOCK_ENTRIES = 5_000_000  # and so the most rows that a shard can need of the other side
_ROW_BYTES = 100  # id, count, weight, bias and cost of one user or item
_DRIVER_COPIES = 8  # the factors, their update, the path's best, and what is on the wire
_WORKER_COPIES = 3
_SUMMING_COPIES = 6  # more, where the driver holds the sums and directions of the row solve
_STORED_COPIES = 4  # of a side on the executors: two iterates, the path's best, and a trial

Layout = tuple[int, ...]  # the sides that stay on the executors: 0 for users, 1 for items


@dataclass(frozen=True)
class Needs:
    """Upper estimates, in bytes."""

    factors: int  # one copy of the factors that are broadcast
    driver: int  # the driver's Python process, without any entries
    solving: int  # each Python worker while it iterates, without its interpreter
    collect: int  # the result of one job, which spark.driver.maxResultSize caps
    stored: int = 0  # the sides that stay on the executors: files, summed over all of them
    routed: int = 0  # the files of the rows that a half-step routes, at the most, for each entry

    @property
    def worker(self) -> int:
        """Each Python worker at its peak, without its interpreter."""
        return max(self.solving, BLOCK_BYTES)


def layouts(users: int, items: int, entries: int, tasks: int) -> list[Layout]:
    """All three, with the cheapest first."""
    small, large = sorted((users, items))
    larger, both = (int(items > users),), (0, 1)
    if small < ROUTED_ROWS:
        lopsided = large >= max(DISTRIBUTED_ROWS, DISTRIBUTED_RATIO * small)
        return [larger, both, ()] if lopsided else [(), larger, both]

    def routed(rows: int, others: int) -> float:
        """How many pairs of a row and a shard of the others have an entry, at the most."""
        pairs = rows * max(tasks, others / SHARD_ROWS, entries / _BLOCK_ENTRIES)
        return pairs * -math.expm1(-entries / pairs)

    # The rows that an iteration moves. Tasks share that work, but all wait while a row passes
    # the driver, and again while it passes the executor's JVM.
    moved: dict[Layout, float] = {
        (): 2 * 3 * (small + large),
        larger: 2 * small * (5 + 2 * min(tasks, DIRECT_SUMS)) + large / tasks,
        both: (routed(small, large) + routed(large, small) + small + large) / tasks,
    }
    return sorted(moved, key=moved.__getitem__)


def needs(users: int, items: int, rank: int, dtype: str = "float32", layout: Layout = ()) -> Needs:
    row = padded_width(min(rank, users, items)) * (8 if dtype == "float64" else 4)
    small, large = sorted((users, items))
    shard = min(large, SHARD_ROWS) * (_WORKER_COPIES + 1) * (row + _ROW_BYTES)
    stored = _STORED_COPIES * row + _ROW_BYTES
    if len(layout) == 2:
        received = min(large, _BLOCK_ENTRIES) * row
        return Needs(0, 0, shard + received, 0, (small + large) * stored, routed=row)
    if layout:
        return Needs(
            factors=small * row,
            driver=small * ((_DRIVER_COPIES + _SUMMING_COPIES) * row + _ROW_BYTES),
            solving=shard + small * (2 * _WORKER_COPIES * row + _ROW_BYTES),
            collect=DIRECT_SUMS * small * (row + 32),
            stored=large * stored,
        )
    factors = (users + items) * row
    overhead = (users + items) * _ROW_BYTES
    return Needs(
        factors=factors,
        driver=_DRIVER_COPIES * factors + overhead,
        solving=_WORKER_COPIES * factors + overhead,
        collect=max(users, items) * (row + 32),
    )


def physical_memory() -> int | None:
    """The memory of this machine or of its container, if that can be found."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=None)


def refuse_beyond_memory(needed: int, what: str, remedy: str) -> None:
    available = physical_memory()
    if available is not None and needed > available:
        raise InputError(
            f"{what} needs about {format_bytes(needed)} of memory, and this machine has "
            f"{format_bytes(available)}. {remedy}"
        )


def format_bytes(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:,.1f} TiB"
