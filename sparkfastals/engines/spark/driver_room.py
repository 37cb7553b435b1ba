"""How much of a DataFrame the driver can take. What a session does not tell is Spark's default."""

import contextlib
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from sparkfastals.core import memory, spark_settings
from sparkfastals.core.entries import is_connect
from sparkfastals.core.spark_settings import DRIVER_HEAP, EXECUTOR_HEAP, MIB, RESULT_LIMIT
from sparkfastals.engines.spark.backend import is_local, setting

_RESERVED = 300 * MIB  # of a heap, for Spark itself
_CACHED = 0.6  # of the rest, at most
# A task's result lies in the heap as arrays, and twice more in chunks that take double their size.
_COPIES = 5
_OVERHEAD = "spark.driver.memoryOverhead"


class DriverRoom(NamedTuple):
    """In bytes."""

    at_once: float  # of Arrow, in partitions of any size
    in_pieces: float  # of Arrow, in small partitions
    python: float  # for the rows and all that is made of them


def room_of(session: Any) -> DriverRoom:
    def size(name: str, default: str = "1g") -> int:
        return spark_settings.parse_size(setting(session, name) or default, name)

    heap, cached = size(DRIVER_HEAP), math.inf
    python = memory.physical_memory() or heap
    if not is_connect(session):
        context = session.sparkContext
        heap = context._jvm.java.lang.Runtime.getRuntime().maxMemory()
        executors = context._jsc.sc().statusTracker().getExecutorInfos()
        cached = max((one.usedOnHeapStorageMemory() for one in executors), default=0)
        python -= heap
        if setting(session, "spark.submit.deployMode") == "cluster":  # YARN's limit is no cgroup's
            python = min(python, size(_OVERHEAD, f"{spark_settings.jvm_overhead(heap)}b"))
    if is_local(session):
        driver = executor = _spare(heap, cached)
    else:
        driver, executor = _spare(heap, 0), _spare(size(EXECUTOR_HEAP), cached)
    limit = 0.8 * size(RESULT_LIMIT) or math.inf  # each task and each batch adds a little
    python = min(python - _in_proc("self/status", "VmRSS"), _in_proc("meminfo") or python)
    return DriverRoom(
        min(limit, min(driver, executor) / _COPIES), min(limit, driver / 2), python / 2
    )


def _spare(heap: int, cached: float) -> float:
    usable = heap - _RESERVED
    return usable - min(cached, _CACHED * usable)


def _in_proc(file: str, key: str = "MemAvailable") -> int:
    with contextlib.suppress(OSError):
        found = re.findall(rf"{key}:\s*(\d+)", Path("/proc", file).read_text())
        return 1024 * sum(map(int, found))
    return 0
