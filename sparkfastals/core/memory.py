"""How much memory a fit needs, and how much there is."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from sparkfastals.errors import InputError
from sparkfastals.kernels.layout import padded_width

BLOCK_ENTRIES = 5_000_000  # the most that a Spark block is meant to hold, on each side
_BUILD_BYTES = 80  # for each of those entries, while a worker sorts its two blocks
_ROW_BYTES = 100  # id, count, weight, bias and cost of one user or item
_DRIVER_COPIES = 8  # the factors, their update, the path's best, and what is on the wire
_WORKER_COPIES = 3


@dataclass(frozen=True)
class Needs:
    """Upper estimates, in bytes."""

    factors: int  # one copy of both factors, which is one broadcast
    driver: int  # the driver's Python process, without any entries
    worker: int  # each Python worker
    collect: int  # the result of one job, which spark.driver.maxResultSize caps


def needs(users: int, items: int, rank: int, dtype: str = "float32") -> Needs:
    row = padded_width(min(rank, users, items)) * (8 if dtype == "float64" else 4)
    factors = (users + items) * row
    overhead = (users + items) * _ROW_BYTES
    return Needs(
        factors=factors,
        driver=_DRIVER_COPIES * factors + overhead,
        worker=max(_WORKER_COPIES * factors + overhead, BLOCK_ENTRIES * _BUILD_BYTES),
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
