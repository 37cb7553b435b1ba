"""The driver's part in routing rows, where both sides stay on the executors. See `parcels`."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core import distributed
from sparkfastals.core.distributed import Call, Distributed, mapped
from sparkfastals.engines.base import SIDES
from sparkfastals.engines.spark import parcels
from sparkfastals.engines.spark.shard_runner import ShardRunner
from sparkfastals.engines.spark.shard_work import Here


class Router:
    def __init__(self, runners: Sequence[ShardRunner], ids: Sequence[Distributed]) -> None:
        """Have each shard plan what it sends, and learn the numbers of the rows that it gets."""
        self._runners, self._plans, self._columns = runners, [], []
        for side in SIDES:
            firsts = pa.concat_arrays(distributed.by_shard(pa.Array.take, ids[1 - side], [0]))
            plan = Call(parcels.plan, (Here, firsts), kept=True)
            self._plans.append(Distributed(runners[side], plan, None, None))
        for side in SIDES:
            numbers = runners[1 - side].numbers().astype(np.uint32)
            columns = distributed.kept(self.routed(side, numbers))
            runners[side].run_waiting(columns)
            self._columns.append(columns.call)
        self.numbering = functools.partial(parcels.renumbered, [one.token for one in self._columns])

    def routed(self, side: int, value: Any) -> Any:
        """The value, with the other side's arrays in it cut to the rows that each shard needs."""
        arrays = distributed.arrays_in(value)
        if not arrays:
            return value
        sender = self._runners[1 - side]
        route = sender.route(self._plans[1 - side], arrays)
        call = Call(parcels.received, (Here, route, sender.cuts[:-1]))
        found = distributed.results(self._runners[side], call, distributed.emptied(arrays))
        replacing = dict(zip(map(id, arrays), found, strict=True))
        return mapped(lambda one: replacing.get(id(one), one), value)
