"""Arrays whose rows stay on Spark's executors, and operations that take those or plain ones alike.

A `Distributed` array is cut into *shards* of consecutive rows. It is lazy: an operation on it only
records a `Call`, and a job runs when a sum or a result is asked for. So a solver is written once::

    squares = summed(np.sum, rowwise(np.square, factor))  # nothing has run yet
    squares.value  # one job, which brings every other waiting sum too

With NumPy arrays, both functions simply call what they are given.
"""

import copy
import itertools
import math
import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from numpy.lib.mixins import NDArrayOperatorsMixin

Tall = Any  # an element or a row for each id of one side: a NumPy, Arrow or Distributed array
_TEXT_BYTES = 32  # a guess, for an id that is still on the executors
_DEEPEST = 12  # calls in a row that are computed anew for each job, before one is kept


@dataclass(eq=False)
class Call:
    """`function(*arguments)` on each shard, with each `Distributed` argument cut to its rows."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]  # which may be in plain tuples and dictionaries
    kept: bool = False  # the executors store the result
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    depth: int = 0
    stored: bool = False  # they have done so


class ShardOwner(Protocol):
    """The engine whose executors hold the shards."""

    cuts: list[int]  # the first row of each shard, and the end
    session: Any

    def numbers(self) -> "Distributed": ...
    def defer(self, call: Call) -> "Total": ...
    def run_waiting(self) -> None: ...
    def each(self, call: Call) -> list[Any]: ...
    def stream(self, call: Call) -> Iterator[Any]: ...
    def frame(self, call: Call, schema: Any) -> Any: ...
    def place(self, source: Callable[[int, int], Any], empty: Any) -> Call: ...
    def deal(self, frame: Any, firsts: pa.Array, finish: Callable, empty: Any) -> Call: ...


class Total:
    """A sum over all rows, which may be waiting for the next job."""

    def __init__(self, value: Any = None, owner: ShardOwner | None = None) -> None:
        self._value, self._owner = value, owner

    def fill(self, value: Any) -> None:
        self._value, self._owner = value, None

    @property
    def value(self) -> Any:
        if self._owner is not None:
            self._owner.run_waiting()
        return self._value


class Distributed(NDArrayOperatorsMixin):
    """A call's result, or the one at `index` of several. `empty` is that result for no rows.

    In arithmetic, a plain array applies to every row. It lives as long as its engine is open.
    """

    def __init__(self, owner: ShardOwner, call: Call, index: int | None, empty: Any) -> None:
        self.owner, self.call, self.index, self.empty = owner, call, index, empty

    def __len__(self) -> int:
        return self.owner.cuts[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), *getattr(self.empty, "shape", ())[1:]

    @property
    def dtype(self) -> Any:
        return self.empty.type if isinstance(self.empty, pa.Array) else self.empty.dtype

    @property
    def type(self) -> Any:
        """Arrow's name for it."""
        return self.dtype

    @property
    def nbytes(self) -> int:
        """About what it would take on the driver."""
        return len(self) * row_bytes(self.empty)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError(
            "This array lies on the executors. Only `distributed.gather` brings it here."
        )

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc is np.matmul:
            return NotImplemented
        return rowwise(ufunc, *inputs)

    def __getitem__(self, key: tuple[Any, ...]) -> "Distributed":
        if not (isinstance(key, tuple) and key[0] == slice(None)):
            raise TypeError("An array on the executors can be cut only by columns.")
        return rowwise(operator.getitem, self, key)

    def astype(self, dtype: Any) -> "Distributed":
        return self if self.dtype == dtype else rowwise(np.asarray, self, dtype)

    def sum(self) -> Any:
        return summed(np.sum, self).value

    def max(self, axis: int | None = None) -> Any:
        return np.max(by_shard(np.max, self, axis), axis=0)

    def min(self, axis: int | None = None) -> Any:
        return np.min(by_shard(np.min, self, axis), axis=0)

    def any(self) -> bool:
        return any(by_shard(np.any, self))


def owner_of(*arguments: Any) -> ShardOwner | None:
    return next((each.owner for each in arguments if isinstance(each, Distributed)), None)


def results(owner: ShardOwner, call: Call, empty: Any) -> Any:
    """The array, or the tuple of them, that a call stands for."""
    if isinstance(empty, tuple):
        return tuple(Distributed(owner, call, at, one) for at, one in enumerate(empty))
    return Distributed(owner, call, None, empty)


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """The function of the value, or of all that lies in its plain tuples and dictionaries."""
    if type(value) is tuple:
        return tuple(mapped(function, one) for one in value)
    if type(value) is dict:
        return {name: mapped(function, one) for name, one in value.items()}
    return function(value)


def arrays_in(value: Any) -> tuple["Distributed", ...]:
    leaves: list[Any] = []
    mapped(leaves.append, value)
    return tuple(one for one in leaves if isinstance(one, Distributed))


def emptied(arguments: Any) -> Any:
    return mapped(lambda each: each.empty if isinstance(each, Distributed) else each, arguments)


def rowwise(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, where a row of the result depends only on that row of each array."""
    owner = owner_of(*arguments)
    if owner is None:
        return function(*arguments)
    below = (each.call for each in arguments if isinstance(each, Distributed))
    depth = 1 + max(0 if call.kept else call.depth for call in below)
    call = Call(function, arguments, kept=depth > _DEEPEST, depth=depth)
    return results(owner, call, function(*emptied(arguments)))


def kept(array: Tall) -> Tall:
    """Have the executors store this array, since several jobs will use it."""
    if isinstance(array, Distributed):
        array.call.kept = True
    return array


def summed(function: Callable[..., Any], *arguments: Any) -> Total:
    """`function(*arguments)`, which is a sum over rows: a number, an array, or a tuple of those."""
    owner = owner_of(*arguments)
    return owner.defer(Call(function, arguments)) if owner else Total(function(*arguments))


def by_shard(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """The function's result on each shard, in the order of the rows."""
    owner = owner_of(*arguments)
    return owner.each(Call(function, arguments)) if owner else [function(*arguments)]


def stream(function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
    """As `by_shard`, with only as many results at a time as the driver can easily hold."""
    owner = owner_of(*arguments)
    return owner.stream(Call(function, arguments)) if owner else iter([function(*arguments)])


def to_frame(function: Callable[..., Any], schema: Any, *arguments: Any) -> Any:
    """A lazy Spark DataFrame of the Arrow batches that the function gives for each shard."""
    owner = owner_of(*arguments)
    assert owner is not None
    return owner.frame(Call(function, arguments), schema)


def gather(array: Tall) -> Any:
    """The whole array, on the driver."""
    if not isinstance(array, Distributed):
        return array
    parts = stream(same, array)
    if isinstance(array.empty, pa.Array):
        return pa.concat_arrays(list(parts))
    whole = np.empty(array.shape, array.dtype)
    for (first, last), part in zip(itertools.pairwise(array.owner.cuts), parts, strict=True):
        whole[first:last] = part
    return whole


def place(like: Tall, source: Callable[[int, int], Any]) -> Any:
    """An array, or a tuple of them, that lies where `like` does.

    `source(first, last)` gives those rows. It is asked for none, and then for each shard in turn.
    """
    if not isinstance(like, Distributed):
        return source(0, len(like))
    empty = source(0, 0)
    return results(like.owner, like.owner.place(source, empty), empty)


def deal(
    frame: Any, ids: Distributed, firsts: pa.Array, finish: Callable[[pa.Table], Any], empty: Any
) -> Distributed:
    """For each shard of `ids`, `finish` of the DataFrame's rows whose first column is in its range.

    `firsts` has each shard's first id. One with no rows gets `empty`. No row passes the driver.
    """
    return Distributed(ids.owner, ids.owner.deal(frame, firsts, finish, empty), None, empty)


def resized(arrays: Sequence[Distributed], sizes: Sequence[int]) -> list[Distributed]:
    """The results of a `rowwise` call that added rows, so that its shards now have these sizes."""
    owner = copy.copy(arrays[0].owner)
    owner.cuts = [0, *itertools.accumulate(sizes)]
    return [Distributed(owner, one.call, one.index, one.empty) for one in arrays]


def row_bytes(array: Any) -> int:
    if isinstance(array, pa.Array):
        return 8 if pa.types.is_integer(array.type) else _TEXT_BYTES
    return array.itemsize * math.prod(array.shape[1:])


def same(array: Any) -> Any:
    return array
