"""Whether files on this machine have entries that a driver would fetch."""

import contextlib
import os
import warnings
from collections.abc import Sequence
from typing import Any

from sparkfastals.core import memory
from sparkfastals.core.kinds import kind_of
from sparkfastals.engines.spark.collecting import FEW_BYTES, FEW_ROWS, why_too_large
from sparkfastals.errors import InputError
from sparkfastals.io import rows
from sparkfastals.io.options import ReadOptions, ReadSpec
from sparkfastals.io.read import local_files, parts_of
from sparkfastals.io.spark.sources import is_remote
from sparkfastals.options import FitOptions


def are_small(path: str, reading: ReadOptions, options: FitOptions, tables: Sequence[Any]) -> bool:
    """Reads them to find out. What cannot be read here, such as a table, is left to Spark."""
    if is_remote(path):
        return False
    spec = ReadSpec.of(reading, events=kind_of(options).reads_events)
    free = (memory.physical_memory() or 0) / 2
    most, parts, size = min(FEW_BYTES, free / 8), [], 0
    with contextlib.suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the command's own read gives them
        paths = [file.path for file in local_files(path, spec)[1]]
        if not all(map(os.path.isfile, paths)) or sum(map(os.path.getsize, paths)) > most:
            return False
        for part in parts_of(path, spec)[1]:
            parts.append(part)
            size += part.table.nbytes
            if size > most:
                return False
        table = rows.join(parts, spec)[0]
        return len(table) <= FEW_ROWS and not why_too_large(table, options, True, tables, free)
    return False
