"""What a job computes on each shard: the calls behind some `Distributed` arrays, as steps."""

import functools
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparkfastals.core.distributed import Call, Distributed, mapped
from sparkfastals.engines.base import Block
from sparkfastals.engines.raw_blocks import RawBlock
from sparkfastals.engines.spark.task_files import TaskFiles
from sparkfastals.engines.spark.wire_format import ABSENT, NO_BLOCK

# Each with a token, under which workers store what it changes. One that is None travels apart.
Transforms = tuple[tuple[str, Any], ...]
OnKept = Callable[[Call], None] | None


class Missing(Exception):
    """A task lacks a file. Holds ABSENT or NO_BLOCK."""


class Shard(NamedTuple):
    """Consecutive rows of a raw block. On a side that is not distributed, they are all its rows."""

    file: str  # of the raw block
    block: int
    rows: slice  # within the block
    first_row: int  # the number of the first among all rows


class Here(NamedTuple):
    """A shard in a task. The class itself, as an argument of a call, stands for the one at hand."""

    shard: Shard
    files: TaskFiles
    transforms: dict[str, Any]  # by token, the handles of those that travel apart

    def stored(self, file: str, tag: int = ABSENT) -> Any:
        value = self.files.get(file)
        if value is None:
            raise Missing(tag)
        return value

    def raw_block(self) -> RawBlock:
        return self.stored(self.shard.file, NO_BLOCK)

    def file(self, token: str) -> str:
        return f"{token}-{self.shard.first_row}"

    def numbers(self) -> np.ndarray:
        return np.arange(self.shard.rows.stop - self.shard.rows.start) + self.shard.first_row


class BlockOf(NamedTuple):
    """As an argument of a call: the shard's entries in a view, by the rows of this side."""

    transforms: Transforms  # the first makes a block of `Here` and the side
    side: int

    def fetch(self, here: Here) -> Block:
        arrays: dict[str, Any] = {}
        for token, transform in self.transforms:
            file = here.file(f"{token}-{self.side}")
            changed = here.files.get(file)
            if changed is None:
                if transform is None and token not in here.transforms:
                    raise Missing(ABSENT)
                transform = transform or here.transforms[token].value
                made = transform(Block(**arrays)) if arrays else transform(here, self.side)
                changed = {k: v for k, v in vars(made).items() if v is not arrays.get(k, self)}
                here.files.put(file, changed)
            arrays |= changed
        return Block(**arrays)


class Route(NamedTuple):
    """As an argument of a call: the token of the parcels that the other side's shards send."""

    call: Call  # whose result is what `parcels.post` takes
    senders: list[Shard]


class _Result(NamedTuple):
    token: str
    at: int | None


class ShardWork:
    """The steps that give the results of some calls, back to the results that are stored.

    The first call's result goes to the driver, and those of the others are summed over the shards.
    `on_kept` is told of each call whose result is to be stored. Without it, none is.
    """

    def __init__(self, calls: Sequence[Call], on_kept: OnKept = None) -> None:
        self.senders: list[Shard] = []  # of the other side, which must first run `sending`
        self._routes: list[Call] = []
        self.keeps: set[str] = set()  # the tokens of the results that are stored
        self.views: set[tuple[str, int]] = set()  # the token of each transform, with its side
        self._steps: dict[str, tuple[Callable[..., Any], tuple]] = {}  # each after its arguments
        self._readers: Counter[str] = Counter()
        self._wanted = [self._add(on_kept, call) for call in calls]
        self.sending = ShardWork(self._routes) if self._routes else None
        del self._routes  # a call cannot be pickled

    def _add(self, on_kept: OnKept, call: Call, at: int | None = None) -> _Result:
        if call.stored:
            self._steps.setdefault(call.token, (_stored, (Here, call.token)))
        elif call.token not in self._steps:
            if call.kept and on_kept:
                call.token = uuid.uuid4().hex  # an attempt that failed may have stored some shards
                self.keeps.add(call.token)
                on_kept(call)
            arguments = mapped(functools.partial(self._sent, on_kept), call.arguments)
            self._steps[call.token] = call.function, arguments
        self._readers[call.token] += 1
        return _Result(call.token, at)

    def _sent(self, on_kept: OnKept, argument: Any) -> Any:
        if isinstance(argument, Distributed):
            return self._add(on_kept, argument.call, argument.index)
        if isinstance(argument, Route):
            self.senders = argument.senders
            self._routes.append(argument.call)
            return argument.call.token
        if isinstance(argument, BlockOf):
            self.views.update((token, argument.side) for token, _ in argument.transforms)
        return argument

    def run(self, here: Here) -> list[Any]:
        """The calls' results on one shard. Any other is let go of after its last use."""
        values: dict[str, Any] = {}
        readers = self._readers.copy()

        def resolved(argument: Any) -> Any:
            if isinstance(argument, _Result):
                token, at = argument
                readers[token] -= 1
                value = values[token] if readers[token] else values.pop(token)
                return value if at is None else value[at]
            if isinstance(argument, BlockOf):
                return argument.fetch(here)
            return here if argument is Here else argument

        for token, (function, arguments) in self._steps.items():
            values[token] = function(*mapped(resolved, arguments))
            if token in self.keeps:
                here.files.put(here.file(token), values[token], keep=True)
        return list(map(resolved, self._wanted))


def _stored(here: Here, token: str) -> Any:
    return here.stored(here.file(token))
