"""Where the blocks of a fit on Spark Connect are kept: in Spark's cache, or in the staging folder.

Either way a task runs in two forms. The quick one takes its block from files (the node's cache, or
the staging folder) and may find it absent. The sure one is given all that it needs to make it.
"""

import contextlib
import functools
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from sparkfastals.engines.spark import connect_link, nodecache, shuffle
from sparkfastals.engines.spark.connect_link import Batches, Link, Message, collect, produce
from sparkfastals.engines.spark.recipe import ABSENT, block_name
from sparkfastals.engines.spark.staging import Staging
from sparkfastals.errors import InputError

_REPORT = -1  # the tag of a block's report; a raw block is tagged with its side
_PATIENCE = 3  # jobs in a row that miss the nodes' caches, after which those are given up

Work = Callable[[int, Any], Message]  # of a block's number and the store that holds it


class CachedBlocks:
    """The raw blocks in a cached DataFrame, and copies of them on the nodes.

    A second, small DataFrame, `homes`, has a row for each block. It is cached where the blocks are,
    so a job over it goes to their executors without Spark sending the blocks to Python again.
    """

    def __init__(self, link: Link, token: str, pieces: Any, duplicates: str, blocks: int) -> None:
        self._session, self._token = link.session, token
        self._views: list[str] = []
        self._stale: list[str] = []  # tokens, for the next job to delete
        self._tokens = {token}
        self._misses = 0
        self._built = produce(pieces, functools.partial(_build_for_cache, token, duplicates))
        self._homes: Any = None
        self._blocks = blocks
        self._nodes: Any = None  # what `close` runs over to reach the copies, once there may be any

    def start(self) -> bool:
        """Ask for the cache, and return whether the session allows it. Runs no job."""
        self._built = self._named(self._built)
        try:
            self._built.persist()
        except Exception:  # each platform refuses in a class and words of its own
            self._drop_views()
            return False
        homes = self._built.where(f"tag = {_REPORT} AND part = 0").select("block")
        self._homes = self._named(homes).persist()
        return True

    def _named(self, frame: Any) -> Any:
        """Connect sends a DataFrame's whole plan with each query, but of a view only its name."""
        name = f"sparkfastals_{uuid.uuid4().hex}"
        frame.createTempView(name)
        self._views.append(name)
        return self._session.table(name)

    def reports(self) -> list[shuffle.Report]:
        # If this fails or is interrupted, a job over the homes would read the input all over again.
        self._nodes = self._session.range(0, self._blocks, 1, self._blocks)
        found = collect(self._built.where(f"tag = {_REPORT}"))
        self._nodes = self._homes
        return [report for _, _, report in found]

    def run_quick(self, work: Work) -> list[Message]:
        if self._misses >= _PATIENCE:
            return []
        stale, self._stale = self._stale, []
        found = collect(produce(self._homes, functools.partial(_work_at_home, work, stale)))
        self._misses = self._misses + 1 if all(tag == ABSENT for _, tag, _ in found) else 0
        return found

    def run_sure(self, work: Work, side: int, numbers: list[int]) -> list[Message]:
        wanted = self._built.where(f"tag = {side} AND block IN ({', '.join(map(str, numbers))})")
        keep = self._misses < _PATIENCE
        return collect(produce(wanted, functools.partial(_work_on_sent, work, self._token, keep)))

    def discard(self, token: str) -> None:
        self._stale.append(token)
        self._tokens.add(token)

    def close(self) -> None:
        """Any copy on a node that this misses goes when its executor exits."""
        with contextlib.suppress(Exception):  # never hide the error that is being handled
            if self._nodes is not None:
                sweep = functools.partial(_work_at_home, None, sorted(self._tokens))
                collect(produce(self._nodes, sweep))
        for frame in (self._homes, self._built):
            with contextlib.suppress(Exception):
                frame.unpersist(blocking=True)
        self._drop_views()

    def _drop_views(self) -> None:
        while self._views:
            with contextlib.suppress(Exception):
                self._session.catalog.dropTempView(self._views.pop())


@dataclass
class _NodeCache:
    """The node's cache, with memory in its place where there is no folder to write to."""

    keep: bool = True
    held: dict[tuple[str, str], Any] = field(default_factory=dict)

    def put(self, token: str, name: str, value: Any) -> None:
        self.held[token, name] = value
        if self.keep:
            with contextlib.suppress(OSError):
                nodecache.put(token, name, value)

    def get(self, token: str, name: str) -> Any:
        if (token, name) not in self.held:
            with contextlib.suppress(OSError):
                return nodecache.get(token, name)
        return self.held.get((token, name))


def _built(duplicates: str, pieces: Batches) -> Iterator[tuple[shuffle.Report, list[Any]]]:
    pickled = (piece.as_buffer() for batch in pieces for piece in batch.column("piece"))
    return shuffle.build(pickled, duplicates)


def _build_for_cache(token: str, duplicates: str, pieces: Batches) -> Iterator[Message]:
    for report, blocks in _built(duplicates, pieces):
        yield report.block, _REPORT, report
        for block in blocks:
            _NodeCache().put(token, block_name(block.side, report.block), block)
            yield report.block, block.side, block


def _work_at_home(work: Work | None, stale: list[str], homes: Batches) -> Iterator[Message]:
    numbers = _numbers(homes)  # first: if Spark has lost the homes, reading them makes new copies
    for token in stale:
        nodecache.discard(token)
    if work is not None:
        yield from (work(number, _NodeCache()) for number in numbers)


def _work_on_sent(work: Work, token: str, keep: bool, sent: Batches) -> Iterator[Message]:
    for number, side, raw in connect_link.decode(sent):
        store = _NodeCache(keep)
        store.put(token, block_name(side, number), raw)
        yield work(number, store)


def _numbers(batches: Batches) -> list[int]:
    return [number for batch in batches for number in batch.column(0).to_pylist()]


class StagedBlocks:
    """The blocks as files in the staging folder, which any worker can read."""

    def __init__(self, link: Link, token: str, pieces: Any, duplicates: str, blocks: int) -> None:
        self._staging = link.staging("This Spark session refuses to cache a DataFrame")
        build = functools.partial(_build_for_staging, self._staging, token, duplicates)
        self._built = produce(pieces, build)
        self._numbers = link.session.range(0, blocks, 1, blocks)

    def reports(self) -> list[shuffle.Report]:
        return [report for _, _, report in collect(self._built)]

    def run_quick(self, work: Work) -> list[Message]:
        return collect(produce(self._numbers, functools.partial(_work_staged, work, self._staging)))

    def run_sure(self, work: Work, side: int, numbers: list[int]) -> list[Message]:
        raise InputError(
            f"Blocks of this fit are missing from {self._staging.folder}. Check that every worker "
            "sees that folder and that nothing deletes from it, then fit again."
        )

    def discard(self, token: str) -> None:
        self._staging.discard(token)

    def close(self) -> None:
        """The link removes the folder."""


def _build_for_staging(
    staging: Staging, token: str, duplicates: str, pieces: Batches
) -> Iterator[Message]:
    for report, blocks in _built(duplicates, pieces):
        for block in blocks:
            staging.put(token, block_name(block.side, report.block), block)
        yield report.block, _REPORT, report


def _work_staged(work: Work, staging: Staging, numbers: Batches) -> Iterator[Message]:
    return (work(number, staging) for number in _numbers(numbers))
