"""From Arrow batches to CSR blocks in one pass and one shuffle, which `spark/` carries out.

Each input partition is read as Arrow batches, and dealt into one *piece* for each block. The piece
for block b has the entries whose user lies in b's range and those whose item does, so X and Xᵀ come
from the same read. Each block sorts its pieces into a `RawBlock` a side, numbered by its own ids,
and reports its size.

Every piece also carries a checksum of all that its chunk had. Blocks that were built from
different reads of a changing DataFrame therefore disagree, and the fit stops.
"""

import itertools
import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sparkfastals.core.entries import SparkEntries, in_lists, screen
from sparkfastals.core.ids import encode, hash_ids, lookup, text_buffers
from sparkfastals.core.memory import BLOCK_BYTES
from sparkfastals.core.roles import RATING, WEIGHT, optional_roles
from sparkfastals.core.times import Timeline
from sparkfastals.engines import sorting
from sparkfastals.engines.base import SIDES, USERS, Block
from sparkfastals.engines.screening import SourceCheck, fault_in
from sparkfastals.engines.summary import Moments, refuse_empty, report_repeats
from sparkfastals.errors import InputError
from sparkfastals.kernels import dealing
from sparkfastals.kernels.csr import count_keys, translate
from sparkfastals.kernels.hashing import digest_entries

ENTRY_BYTES = 80  # while a worker sorts its two blocks
_REPORTED_ROWS = 200_000  # of a side, whose ids come with the reports and take no job of their own
CHANGED = (
    "The DataFrame gave different entries when Spark read it again after losing part of its work. "
    "Write it to storage and fit on that copy, or make it deterministic."
)

Index = tuple[pa.Array, np.ndarray]  # the ids of some rows, and their counts


@dataclass(frozen=True)
class BlockRanges:
    """Which ids each block has."""

    blocks: int
    borders: tuple[list[Any], list[Any]] = ([], [])  # each side's first id of blocks 1, 2, ...
    entry_bytes: float = ENTRY_BYTES

    def deal(self, side: int, ids: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        """Where each block starts, and the entries in the order of their blocks."""
        places, borders = np.zeros(len(ids), np.uint32), self.borders[side]
        if borders and pa.types.is_integer(ids.type):
            dealing.place_integers(ids.to_numpy(), np.array(borders, np.int64), places)
        elif borders:
            dealing.place_strings(text_buffers(ids), text_buffers(pa.array(borders)), places)
        starts, order = np.zeros(self.blocks + 1, np.int64), np.empty_like(places)
        count_keys(places, starts[1:])
        starts = np.cumsum(starts)
        dealing.order_by_key(places, starts.copy(), order)
        return starts, order


@dataclass(frozen=True)
class Piece:
    block: int
    source: SourceCheck
    tables: tuple[pa.RecordBatch, ...]  # for USERS and ITEMS


@dataclass(frozen=True)
class RawBlock:
    """A block whose rows and columns are positions in its own ascending ids."""

    side: int
    row_ids: pa.Array
    column_ids: pa.Array
    matrix: sorting.EntryRows

    @property
    def index(self) -> Index:
        return self.row_ids, np.diff(self.matrix.indptr)

    def numbered(self, span: slice, first_row: int, columns: pa.Array, side: int) -> Block:
        """These rows, numbered among all ids: as they lie, or turned for the other side."""
        matrix = self.matrix.slice_rows(span.start, span.stop)
        indices = np.empty_like(matrix.indices)
        translate(matrix.indices, 0, lookup(columns, self.column_ids), indices)
        matrix = matrix._replace(indices=indices)
        if side == self.side:
            return matrix.block(side, np.arange(len(matrix.indptr) - 1, dtype=np.int32) + first_row)
        matrix = sorting.transpose(matrix, len(columns), 1)
        rows = np.flatnonzero(np.diff(matrix.indptr)).astype(np.int32)
        if 2 * len(rows) < len(columns):
            matrix = matrix._replace(indptr=matrix.indptr[np.append(rows, len(columns))])
        else:  # passing over the empty rows costs less than picking out the others
            rows = np.arange(len(columns), dtype=np.int32)
        return matrix.block(side, rows, first_row)


@dataclass(frozen=True)
class Report:
    """All that the driver learns of a block."""

    block: int
    source: SourceCheck
    rows: tuple[int, ...]
    id_types: tuple[pa.DataType, ...]
    indexes: tuple[Index | None, ...]  # where they are small
    moments: Moments
    repeats: int
    repeated: tuple[Any, Any] | None
    timeline: Timeline | None


def deal(batches: Iterable[pa.RecordBatch], ranges: BlockRanges) -> Iterator[tuple[int, bytes]]:
    """Pickled pieces, each with the number of its block."""
    size = min(max(1 << 19, ranges.blocks << 15), int(BLOCK_BYTES / 2 / ranges.entry_bytes))
    for chunk in _chunks(batches, size):
        found = screen(chunk)
        fault = fault_in(chunk, *found.first_bad) if found.first_bad else ""
        chunk = found.usable
        hashes = [hash_ids(chunk.column(side)) for side in SIDES]
        values = (chunk[role.name].to_numpy() for role in optional_roles(chunk.schema.names))
        digest = sum(digest_entries(*hashes, array) for array in values)
        source = SourceCheck(digest % 2**64, found.blank, fault)
        groups = [ranges.deal(side, chunk.column(side)) for side in SIDES]
        for block in range(ranges.blocks):
            tables = tuple(chunk.take(order[at[block] : at[block + 1]]) for at, order in groups)
            yield block, pickle.dumps(Piece(block, source, tables), protocol=5)


def _chunks(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.RecordBatch]:
    for some in in_lists(batches, size):
        yield from pa.Table.from_batches(some).combine_chunks().to_batches()


def build(
    pickled: Iterable[Any], duplicates: str, blocks: int
) -> Iterator[tuple[Report, list[RawBlock]]]:
    """Sort pieces into blocks, one at a time. Those of a block must come together."""
    for block, own in itertools.groupby(map(pickle.loads, pickled), lambda piece: piece.block):
        pieces = sorted(own, key=lambda piece: piece.source.digest)  # whatever their order was
        source = sum((piece.source for piece in pieces), SourceCheck())
        built = [_build_side(side, pieces, duplicates) for side in SIDES]
        raw = [raw for raw, _ in built]
        users, merged = built[USERS]
        repeated = None
        if merged.example:
            row, column = merged.example
            repeated = users.row_ids[row].as_py(), users.column_ids[column].as_py()
        rows = tuple(len(side.row_ids) for side in raw)
        kinds = tuple(side.row_ids.type for side in raw)
        indexes = tuple(s.index if len(s.row_ids) * blocks <= _REPORTED_ROWS else None for s in raw)
        values = users.matrix.values
        moments = Moments.of(values[RATING.name], values.get(WEIGHT.name))
        found = moments, merged.removed, repeated, sorting.timeline_of(_table(USERS, pieces))
        yield Report(block, source, rows, kinds, indexes, *found), raw


def _table(side: int, pieces: list[Piece]) -> pa.Table:
    return sorting.weighty(pa.Table.from_batches([piece.tables[side] for piece in pieces]))


def _build_side(side: int, pieces: list[Piece], duplicates: str) -> tuple[RawBlock, sorting.Merged]:
    table = sorting.in_order(_table(side, pieces), duplicates)
    row_ids, rows = encode(table.column(side))
    column_ids, columns = encode(table.column(1 - side))
    matrix = sorting.group(columns, rows, sorting.values_of(table), len(column_ids), 1)
    matrix = sorting.transpose(matrix, len(row_ids), 1)
    merged = sorting.merge_repeats(matrix, duplicates)
    pa.default_memory_pool().release_unused()
    return RawBlock(side, row_ids, column_ids, merged.matrix), merged


def check_reports(reports: list[Report], entries: SparkEntries, duplicates: str) -> Moments:
    """Raise or warn of what the executors found."""
    source = reports[0].source if reports else SourceCheck()
    if any(report.source.digest != source.digest for report in reports):
        raise InputError(CHANGED)
    moments = Moments.total(report.moments for report in reports)
    source.report(entries, moments.count)
    if moments.count == 0:
        raise refuse_empty(entries.description)
    repeated = [report.repeated for report in reports if report.repeated]
    if repeated:
        report_repeats(duplicates, sum(report.repeats for report in reports), *min(repeated))
    return moments
