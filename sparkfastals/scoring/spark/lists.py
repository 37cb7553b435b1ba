"""Cutting requests for lists into Spark's tasks.

Each task answers for its share of the users. Where the items are in parts, it reads each in turn.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sparkfastals.core import ids
from sparkfastals.core.entries import is_connect
from sparkfastals.engines.spark.shuffle import Batches, Bucket, Router
from sparkfastals.model.data import ModelData
from sparkfastals.scoring.spark.shares import Shares
from sparkfastals.scoring.spark.shipping import Shipped, Staging

_ASKED, _SEEN = "asked", "seen"
TASK_WORK = 1e11  # multiplications, were none skipped: a second's worth or two
_MOST_TASKS = 1000
_USERS_A_READING = 1 << 16  # who repay a task's reading all the parts of the items
_CONNECT_CORES = 8  # a guess, since asking takes a job

Work = Callable[[ModelData, Any, Any], Iterable[pa.Table]]  # given `asked` and `seen`, as tables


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
    for kind, rows in ((_ASKED, asked), (_SEEN, seen)):
        if rows is not None:
            dealer = users.dealer(kind, "user")
            by_place = functools.partial(_by_place, users.shipped, users.step)
            dealt.append((replace(dealer, router=by_place) if unsorted else dealer).frame(rows))
    return users.run(
        functools.partial(_on_bucket, work),
        schema,
        dealt,
        None if asked is None else _ASKED,
        packed,
    )


def _on_bucket(work: Work, model: ModelData, bucket: Bucket) -> Batches:
    for table in work(model, bucket.table(_ASKED), bucket.table(_SEEN)):
        yield from table.to_batches(1 << 18)


def work_for(users: int, model: ModelData) -> int:
    return users * (model.items.rows + 1000) * (model.rank + 8)


def _users_a_task(model: ModelData, session: Any) -> int:
    users = max(model.users.rows, 1)
    work = work_for(users, model)
    tasks, cores = min(math.ceil(work / TASK_WORK), _MOST_TASKS), _CONNECT_CORES
    if not is_connect(session) and work >= TASK_WORK / 500:
        cores = session.sparkContext.defaultParallelism
        tasks = math.ceil(tasks / cores) * cores
    if not model.items.held.rows:
        tasks = min(tasks, max(cores, users // _USERS_A_READING))
    return math.ceil(users / tasks)


def _by_place(shipped: Shipped, step: int) -> Router:
    return lambda asked: ids.lookup(shipped.users.value.ids, asked) // step
