"""A job as its tasks see it.

A task is given the numbers of the blocks at its executor. It runs the job's *action* on each of
their *units*, which are blocks or slabs. It answers with *messages* of a number, a tag and a value:
one for each unit, and the sum over those of whatever is to be added up.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparkfastals.core.threads import alone

# How a unit went. A tag from SUM on is that of a slice of the sums.
ABSENT, CHANGED, LOST, DONE, SUM = range(5)
Message = tuple[int, int, Any]


class Missing(Exception):
    """Holds ABSENT or CHANGED for a block, or LOST for what an earlier job stored."""


class Node(NamedTuple):
    """What an action has to work with."""

    store: Any  # has the `get` and `put` of `NodeCache`
    transforms: dict[
        str, Any
    ]  # by token: handles, whose `value` is a transform too large to inline


class Rows(NamedTuple):
    """A term of a sum that is zero but in these rows."""

    rows: slice | np.ndarray
    values: np.ndarray
    size: int


Action = Callable[[Node, int], tuple[Any, list[Any]]]  # a unit's result, and its terms of the sums


@dataclass(frozen=True)
class Job:
    action: Any  # a handle, whose `value` is the action
    transforms: dict[str, Any]
    units: dict[int, list[int]]  # those wanted of each block
    slices: int = 1  # into which the sums are cut, for as many tasks to add up

    def __call__(self, blocks: Iterable[int], store: Any) -> Iterator[Message]:
        node, done, totals = Node(store, self.transforms), [], None
        for unit in (unit for block in blocks for unit in self.units.get(block, ())):
            try:
                with alone():
                    result, terms = self.action.value(node, unit)
            except Missing as missing:
                yield unit, missing.args[0], None
                continue
            done.append(unit)
            totals = add(totals, terms)
            yield unit, DONE, result
        for at in range(self.slices if totals else 0):
            cut = [np.array_split(total.ravel(), self.slices)[at] for total in totals or ()]
            yield done[0], SUM + at, Slice(done, cut, [total.shape for total in totals or ()])


class Slice(NamedTuple):
    units: list[int]  # that it is the sum over
    values: list[np.ndarray]
    shapes: list[tuple[int, ...]]  # of the whole sums


def add(totals: list[np.ndarray] | None, terms: list[Any]) -> list[np.ndarray]:
    """Add in place. The first terms become the totals."""
    if totals is None:
        return list(map(_dense, terms))
    for total, term in zip(totals, terms, strict=True):
        if isinstance(term, Rows):
            total[term.rows] += term.values
        else:
            total += term
    return totals


def _dense(term: Any) -> np.ndarray:
    if not isinstance(term, Rows):
        return np.array(term)
    if len(term.values) == term.size:
        return term.values
    total = np.zeros((term.size, *term.values.shape[1:]), term.values.dtype)
    total[term.rows] = term.values
    return total


def merged(messages: Iterable[Message]) -> Iterator[Message]:
    """The messages, with the slices of each tag added up in the order of their units."""
    slices: dict[int, Slice] = {}
    for number, tag, value in sorted(messages, key=lambda message: message[:2]):
        if tag < SUM:
            yield number, tag, value
        elif first := slices.get(tag):
            add(first.values, value.values)
            first.units.extend(value.units)
        else:
            slices[tag] = value
    yield from ((value.units[0], tag, value) for tag, value in slices.items())


def joined(slices: list[Slice]) -> list[np.ndarray]:
    """The whole sums, from their slices in order."""
    parts = zip(*(one.values for one in slices), strict=True)
    whole = (part[0] if len(part) == 1 else np.concatenate(part) for part in parts)
    return [values.reshape(shape) for values, shape in zip(whole, slices[0].shapes, strict=True)]
