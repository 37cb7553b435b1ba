"""Spark's settings of memory."""

import re

from sparkfastals.errors import InputError

MIB, GIB = 1 << 20, 1 << 30
DRIVER_HEAP = "spark.driver.memory"
EXECUTOR_HEAP = "spark.executor.memory"
RESULT_LIMIT = "spark.driver.maxResultSize"
_UNITS = {"b": 1, "k": 1 << 10, "m": MIB, "g": GIB, "t": 1 << 40}


def parse_size(text: str, setting: str) -> int:
    """Read a size as Spark does: a bare number is MiB for a heap, and bytes otherwise."""
    match = re.fullmatch(r"(\d+)(?:([kmgt])b?|(b))?", text.strip().lower())
    if not match:
        raise InputError(f"{setting}={text} is not a size. Write it as 512m or 4g.")
    default = "b" if setting == RESULT_LIMIT else "m"
    return int(match[1]) * _UNITS[match[2] or match[3] or default]


def jvm_overhead(heap: int) -> int:
    return max(384 * MIB, heap // 10)  # Spark's own allowance
