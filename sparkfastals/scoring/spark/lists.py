"""Cutting requests for lists into Spark's tasks.

Each task answers for its share of the users. Where the items are in parts, it reads each in turn.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.core.entries import is_connect
from sparkfastals.engines.spark.shuffle import Bucket, Router
from sparkfastals.model.data import ModelData
from sparkfastals.scoring.spark.shares import Shares, Work
from sparkfastals.scoring.spark.shipping import Shipped, Staging

ASKED, SEEN = "asked", "seen"
_TASK_WORK = 1e11  # multiplications, were none skipped: a second's worth or two
_MOST_TASKS = 1000
_USERS_A_READING = 1 << 16  # who repay a task's reading all the parts of the items
_CONNECT_CORES = 8  # a guess, since asking takes a job


def for_users(
    model: ModelData,
    session: Any,
    staging: Staging,
    work: Work,
    schema: Any,
    asked: Any = None,
    seen: Any = None,
    packed: bool = False,
    unsorted: bool = False,
) -> Any:
    """What `work` makes of each bucket of users.

    The rows of the DataFrames `asked` and `seen` go to the bucket of their `user`. With
    `unsorted`, the model's users are some that were asked for, in that order.
    """
    users = Shares(model, "users", session, staging, _users_a_task(model, session))
    dealt = []
    for kind, rows in ((ASKED, asked), (SEEN, seen)):
        if rows is not None:
            dealer = users.dealer(kind, "user")
            by_place = functools.partial(_by_place, users.shipped, users.step)
            dealt.append((replace(dealer, router=by_place) if unsorted else dealer).frame(rows))
    return users.run(work, schema, dealt, None if asked is None else ASKED, packed)


def asked_in(bucket: Bucket) -> pa.Array | None:
    """The distinct users whom a bucket is asked about, or None for all of its share."""
    table = bucket.table(ASKED)
    return None if table is None else ids.distinct(table["user"])


def _users_a_task(model: ModelData, session: Any) -> int:
    users = max(model.users.rows, 1)
    work = users * (model.items.rows + 1000) * (model.rank + 8)
    tasks, cores = min(math.ceil(work / _TASK_WORK), _MOST_TASKS), _CONNECT_CORES
    if not is_connect(session) and work >= _TASK_WORK / 500:
        cores = session.sparkContext.defaultParallelism
        tasks = math.ceil(tasks / cores) * cores
    if not model.items.held.rows:
        tasks = min(tasks, max(cores, users // _USERS_A_READING))
    return math.ceil(users / tasks)


def _by_place(shipped: Shipped, step: int) -> Router:
    return lambda asked: ids.lookup(shipped.users.value.ids, asked) // step
