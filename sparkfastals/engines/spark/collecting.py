"""The option `collect`: whether a DataFrame's rows are better worked on by the driver."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sparkfastals.core import memory
from sparkfastals.core.entries import Data, Entries, SparkEntries, screen
from sparkfastals.core.roles import IDS
from sparkfastals.core.threads import parallel_map, thread_count
from sparkfastals.engines.screening import SourceCheck, fault_in
from sparkfastals.engines.spark.driver_room import DriverRoom, room_of
from sparkfastals.engines.spark.fetching import Census
from sparkfastals.engines.spark.sessions import backend_of
from sparkfastals.errors import InputError
from sparkfastals.options import FitOptions, collect_mode

_log = logging.getLogger(__name__)
FEW_ROWS, FEW_BYTES = 1 << 24, 384 << 20  # beyond which Spark's jobs cost little beside the work
_SMALL_MODEL = 256 << 20  # bytes of one copy; a larger one is better off on the executors
_WORK_OF_A_JOB = 2e8  # entries × rank, that one core goes through while Spark sets up a job
_ENTRY_BYTES = 64  # of a fit in process, beside two copies of its table


class _Fetched(NamedTuple):
    table: pa.Table | None  # all the rows of one read
    rows: int
    obstacle: str = ""  # why there is no table


def fetch(frame: Any, collect: str | None, most_rows: int) -> pa.Table | None:
    """The rows of a DataFrame of numbers and text, in order, if the driver has room for them.

    Under "auto", more than `most_rows` stay on the cluster.
    """
    census = Census(frame)
    if collect_mode(collect) == "auto" and census.count > most_rows:
        return None
    return census.fetch(_room_for(census, room_of(frame.sparkSession)))


def placed(
    entries: Data, collect: str | None, duplicates: str, options: FitOptions, tables: Sequence[Any]
) -> Data:
    """The entries where a fit to them is soonest done. `tables` are its features, or Nones."""
    mode = collect_mode(collect)
    if isinstance(entries, Entries) or mode == "never":
        return entries
    frame = entries.frame
    if duplicates != "last":
        frame = frame.drop("order")
    elif "order" not in frame.columns:
        frame = frame.selectExpr("*", "monotonically_increasing_id() AS `order`")
    fetched = _for_a_fit(frame, mode == "auto", options, tables)
    rows = f"the {fetched.rows:,} rows"
    if fetched.table is not None:
        _log.info("Working on the driver, which has fetched %s.", rows)
    elif mode == "auto":
        _log.info("Working on the executors: %s stay there, since %s.", rows, fetched.obstacle)
        pa.default_memory_pool().release_unused()
    else:
        raise InputError(
            f"collect is always, but {rows} cannot be fetched, since {fetched.obstacle}. Change "
            "that, or set collect (--collect) to auto."
        )
    return _as_entries(entries, fetched)


def _for_a_fit(frame: Any, auto: bool, options: FitOptions, tables: Sequence[Any]) -> _Fetched:
    census, session = Census(frame), frame.sparkSession
    count, size = census.count, census.count * census.width
    if auto and (count > FEW_ROWS or size > FEW_BYTES or _repays_jobs(session, count, options)):
        return _Fetched(None, count, "they are many")
    room = _room_for(census, room_of(session))
    if size > room.in_pieces:
        taken, left = map(memory.format_bytes, (size, room.in_pieces))
        limits = "spark.driver.maxResultSize, spark.driver.memory and the driver's free memory"
        return _Fetched(None, count, f"they take up to {taken}, and {limits} allow {left}")
    table = census.fetch(room)
    table = census.fetch_in_pieces(room) if table is None else table
    if table is None:
        return _Fetched(None, count, "the DataFrame changes between reads")
    obstacle = why_too_large(table, options, auto, tables, room.python)
    return _Fetched(None if obstacle else table, len(table), obstacle)


def _repays_jobs(session: Any, count: int, options: FitOptions) -> bool:
    """Whether the cluster's cores save more in a pass than its job costs."""
    jobs, cores = count * max(options.rank, 16) / _WORK_OF_A_JOB, thread_count()
    return jobs > cores and jobs / cores - jobs / backend_of(session).cores() > 1


def _room_for(census: Census, room: DriverRoom) -> DriverRoom:
    most = max(room.python, 0) / (2 + _ENTRY_BYTES / census.width)
    return DriverRoom(min(room.at_once, most), min(room.in_pieces, most), room.python)


def why_too_large(
    table: pa.Table, options: FitOptions, auto: bool, tables: Sequence[Any], free: float
) -> str:
    """Why a model of these entries is not for a driver with so many bytes free, if it is not."""
    users, items = parallel_map(lambda name: pc.count_distinct(table[name]).as_py(), IDS)
    needs = memory.needs(users, items, options.rank, options.dtype)
    what = f"a model of {users:,} users and {items:,} items at rank {options.rank}"
    if needs.driver + 2 * table.nbytes + len(table) * _ENTRY_BYTES > free:
        return f"{what} needs more memory than the driver has free"
    # A side that stays on the executors keeps its table of features there too.
    described = any(one is not None for one in tables)
    large = described and max(users, items) >= memory.DISTRIBUTED_ROWS
    large |= needs.factors + 100 * (users + items) > _SMALL_MODEL
    return f"{what} is large" * (large and auto)


def _as_entries(entries: SparkEntries, fetched: _Fetched) -> Data:
    if fetched.table is None:
        return replace(entries, count=fetched.rows)
    found = screen(fetched.table)
    fault = fault_in(fetched.table, *found.first_bad) if found.first_bad else ""
    SourceCheck(0, found.blank, fault).report(entries, len(found.usable))
    return Entries(found.usable, entries.description, naming=entries.naming)
