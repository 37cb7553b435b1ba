"""What is made of a side, such as its index: in a Spark worker, once for the whole executor."""

import weakref
from collections.abc import Callable
from typing import Any

from sparkfastals.engines.spark.sending import shared
from sparkfastals.model.side import Side

# The sides that an executor's workers share, each with its name there, and any key of the session.
SHARED: "weakref.WeakKeyDictionary[Side, tuple[str, bytes | None]]" = weakref.WeakKeyDictionary()


def derived(side: Side, what: str, build: Callable[[], Any]) -> Any:
    """What `build` gives. `what` tells it from all else that is made of this side."""
    if side not in SHARED:
        return build()
    name, key = SHARED[side]
    made = shared(f"{name}-{what}", build, key)
    if isinstance(made, Side):
        SHARED[made] = f"{name}-{what}", key
    return made
