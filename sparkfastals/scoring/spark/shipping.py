"""How a model and its inputs reach Spark's Python workers, on classic and Connect sessions."""

import functools
import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from sparkfastals.core.entries import in_lists
from sparkfastals.engines.spark.backend import Inline
from sparkfastals.engines.spark.sessions import backend_of
from sparkfastals.model.data import ModelData
from sparkfastals.model.side import Side
from sparkfastals.scoring.derived import SHARED

SMALL_BYTES = 1 << 19  # a side that simply travels with the function

Staging = str | os.PathLike[str] | None
T = TypeVar("T")

# A DataFrame is lazy and may outlive its model, so nothing here is destroyed along with a model.
# Spark drops a broadcast once no plan refers to it, and a staged copy goes when Python exits.
_sent: "weakref.WeakKeyDictionary[Side, tuple[Any, Any]]" = weakref.WeakKeyDictionary()


@dataclass
class Shipped:
    """A model for a worker's function to hold."""

    bare: ModelData
    users: Any  # a handle, as `items` is
    items: Any
    key: bytes | None = field(repr=False)

    @functools.cached_property
    def value(self) -> ModelData:
        """The model, with no rows on a side that is not in memory."""
        if not isinstance(self.items, Inline):
            SHARED[self.items.value] = self.items.name, self.key
        return replace(self.bare, users=self.users.value, items=self.items.value)


def ship(model: ModelData, session: Any, staging: Staging = None) -> Shipped:
    """A side is sent once, whichever models it is in."""
    sides = model.users.held, model.items.held
    handles = {side: Inline(side) for side in sides}
    large = [side for side in sides if side.nbytes > SMALL_BYTES]
    key = None
    if large:
        backend = backend_of(session, staging, lasting=True)
        key = backend.key
        for side in large:
            if side not in _sent or _sent[side][0] != (session, staging):
                _sent[side] = (session, staging), backend.send(side)
            handles[side] = _sent[side][1]
        backend.check_together([handles[side] for side in large], "The model's factors and ids")
    nothing: Any = None
    bare = replace(model, users=nothing, items=nothing, feature_maps=None)
    return Shipped(bare, handles[sides[0]], handles[sides[1]], key)


def gathered(
    batches: Iterable[T], model: ModelData, size: Callable[[Any], int] = len
) -> Iterator[list[T]]:
    """Spark's small batches in lists long enough to repay hashing the model's ids for each."""
    wanted = min(max(model.users.rows, model.items.rows, 1 << 18), 1 << 21)
    return in_lists(batches, wanted, size)
