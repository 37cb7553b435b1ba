"""How a worker gets a view's block: the raw block, through each transform in turn."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparkfastals.engines.base import Block, Rows, cut, selector
from sparkfastals.engines.spark import nodecache, shuffle
from sparkfastals.errors import InputError

ABSENT, CHANGED, DONE = range(3)


def block_name(side: int, number: int) -> str:
    return f"{side}-{number}"


@dataclass(frozen=True)
class Recipe:
    """The raw blocks lie in a store under `token`, and what each step changes under its own."""

    token: str
    digest: int
    # A token, and a handle whose `value` is the transform; None if its results should be there.
    steps: tuple[tuple[str, Any], ...] = ()

    def then(self, transform: Any) -> "Recipe":
        return replace(self, steps=(*self.steps, (uuid.uuid4().hex, transform)))

    def fetch(self, side: int, number: int, store: Any = nodecache) -> tuple[int, Block | None]:
        """`store` has the `get` and `put` of `nodecache`."""
        name = block_name(side, number)
        raw = store.get(self.token, name)
        if raw is None:
            return ABSENT, None
        if raw.digest != self.digest:
            return CHANGED, None
        block, arrays = raw, raw.matrix._asdict()
        for token, transform in self.steps:
            changed = store.get(token, name)
            if changed is None:
                if transform is None:
                    return ABSENT, None
                made = vars(transform.value(block))
                changed = {key: new for key, new in made.items() if new is not arrays.get(key)}
                store.put(token, name, changed)
            arrays = arrays | changed
            block = Block(**arrays)
        return DONE, block

    def run(
        self, side: int, arguments: Any, number: int, store: Any = nodecache
    ) -> tuple[int, int, Any]:
        """The block's number, its state, and the result of the task in `arguments.value`."""
        state, block = self.fetch(side, number, store)
        if block is None or len(block.rows) == 0:
            return number, state, None
        task, own, shared = arguments.value
        return number, state, task(block, *cut(own, block.selector), *shared)


def results(
    rows: dict[int, np.ndarray], found: Iterable[tuple[int, int, Any]]
) -> list[tuple[Rows, Any]]:
    """What `Engine.map_blocks` returns, from each block's rows and what `Recipe.run` gave."""
    done = {number: result for number, state, result in found if state == DONE}
    if not rows.keys() <= done.keys():
        raise InputError(shuffle.CHANGED)
    return [(selector(rows[number]), done[number]) for number in rows]
