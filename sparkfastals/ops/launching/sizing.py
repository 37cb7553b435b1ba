"""Spark's memory settings, from the size of the problem."""

from collections.abc import Mapping
from dataclasses import dataclass

from sparkfastals.core import memory
from sparkfastals.core.spark_settings import (
    DRIVER_HEAP,
    EXECUTOR_HEAP,
    GIB,
    MIB,
    RESULT_LIMIT,
    jvm_overhead,
    parse_size,
)
from sparkfastals.errors import InputError

EXECUTOR_OVERHEAD = "spark.executor.memoryOverhead"
_TASK_HEAP = 512 * MIB  # the shuffled pieces of one block pass through the JVM
_BLOCK_BYTES = {"float32": 48, "float64": 64}  # for an entry, during the search for λ
_RAW_BYTES = 16  # for an entry
_SHUFFLE_BYTES = 20  # for an entry
_TASKS = 16  # of a usual cluster. A fit takes only a layout for which it finds the memory


@dataclass(frozen=True)
class Workload:
    users: int
    items: int
    rank: int
    dtype: str = "float32"
    distributed: bool = False  # a fit that can leave large sides on the executors
    entries: int = 0  # that the executors keep in blocks; 0 if not known
    parted: memory.Layout = ()  # the sides that a stored model has in parts

    @property
    def needs(self) -> memory.Needs:
        shape = self.users, self.items
        layout = self.parted
        if self.distributed:
            layout = memory.layouts(*shape, self.entries, _TASKS)[0]
        return memory.needs(*shape, self.rank, self.dtype, layout)

    @property
    def mapped(self) -> int:
        """The bytes of the files that all executors together go through in an iteration."""
        return self.entries * (_BLOCK_BYTES[self.dtype] + self.needs.routed) + self.needs.stored

    @property
    def scratch(self) -> int:
        """The bytes on all executors' disks together."""
        copies = self.entries * _RAW_BYTES + 2 * self.needs.stored  # that Spark keeps
        return self.mapped + copies + self.entries * (_SHUFFLE_BYTES + self.needs.routed)

    def __str__(self) -> str:
        return f"{self.users:,} users and {self.items:,} items at rank {self.rank} in {self.dtype}"


@dataclass(frozen=True)
class Sizes:
    """What to give each process, in bytes."""

    cores: int  # of one executor
    driver_heap: int
    driver_python: int
    executor_heap: int
    executor_overhead: int  # beyond the heap: the JVM's own, and a Python worker for each core
    result_limit: int

    @property
    def driver(self) -> int:
        return self.driver_heap + jvm_overhead(self.driver_heap) + self.driver_python

    @property
    def executor(self) -> int:
        return self.executor_heap + self.executor_overhead

    def settings(self) -> dict[str, str]:
        return {
            DRIVER_HEAP: mebibytes(self.driver_heap),
            RESULT_LIMIT: mebibytes(self.result_limit),
            EXECUTOR_HEAP: mebibytes(self.executor_heap),
            # YARN and Kubernetes count the Python workers against this.
            EXECUTOR_OVERHEAD: mebibytes(self.executor_overhead),
            # An executor's memory is reckoned for its cores, so it must not take any more.
            "spark.executor.cores": str(self.cores),
        }


def size(problem: Workload | None, cores: int, given: Mapping[str, str]) -> Sizes:
    """Size a job whose executors have `cores` cores. A `given` setting stands if it is enough."""
    needs = problem.needs if problem else memory.Needs(0, 0, 0, 0)

    def choose(setting: str, least: int, spare: int) -> int:
        ample = max(GIB, 2 * least + spare)
        if setting not in given:
            return ample
        present = parse_size(given[setting], setting)
        if present < least and not (setting == RESULT_LIMIT and present == 0):  # 0: no limit
            raise InputError(
                f"{setting}={given[setting]} is too small for {problem}. Set it to "
                f"{mebibytes(ample)}, leave it to be sized, or lower the rank."
            )
        return present

    heap = choose(EXECUTOR_HEAP, needs.factors, cores * _TASK_HEAP)
    overhead = jvm_overhead(heap) + cores * (needs.worker + memory.INTERPRETER)
    if EXECUTOR_OVERHEAD in given:  # the workers take what they need, and YARN what it is told
        overhead = max(overhead, parse_size(given[EXECUTOR_OVERHEAD], EXECUTOR_OVERHEAD))
    return Sizes(
        cores=cores,
        driver_heap=choose(DRIVER_HEAP, needs.factors + needs.collect, _TASK_HEAP),
        driver_python=needs.driver + memory.INTERPRETER,
        executor_heap=heap,
        executor_overhead=overhead,
        result_limit=choose(RESULT_LIMIT, needs.collect, 0),
    )


def executor_cores(given: Mapping[str, str], default: int) -> int:
    text = given.get("spark.executor.cores", str(default))
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"spark.executor.cores={text} is not valid. Give a number of cores.")
    return int(text)


def mebibytes(count: int) -> str:
    return f"{-(-count // MIB)}m"
