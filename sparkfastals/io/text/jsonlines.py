"""JSON Lines: an object on each line, parsed by Arrow."""

import contextlib
import json
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from sparkfastals.errors import InputError
from sparkfastals.io import cells, columns, rows
from sparkfastals.io.options import Request
from sparkfastals.io.tally import NOT_UTF8, Fault, ReadPart, show
from sparkfastals.io.text import delimited
from sparkfastals.io.text.base import TextFormat

_TYPES = {int: pa.int64(), float: pa.float64()}


class JsonLines(TextFormat):
    def __init__(self, lines: list[str], options: Request) -> None:
        first: dict[str, object] = {}  # each key, and its first value that is not null
        for line in lines[:100]:
            with contextlib.suppress(ValueError, AttributeError, RecursionError):
                first |= {k: v for k, v in json.loads(line).items() if first.get(k) is None}
        if not first or any(isinstance(first[k], dict | list) for k in first if columns.role_of(k)):
            raise InputError(
                'it is not JSON Lines, with an object such as {"user": 1, "item": 2, "rating": 3} '
                "on each line. From pandas, write it with orient='records', lines=True."
            )
        names = list(first)
        choice = columns.choose(names, len(names), options, lambda at: [str(first[names[at]])])
        self.options, self.roles = options, list(choice.places)
        self.keys = [names[at] for at in choice.positions]
        kinds = [_TYPES.get(type(first[key])) for key in self.keys]
        # Ids that look like floats go as text, which keeps every digit.
        self.kinds = [kind if kind == pa.int64() else pa.string() for kind in kinds[:2]]
        self.kinds += [pa.float64() if kind else pa.string() for kind in kinds[2:]]
        firsts = [first[key] for key in self.keys[:2]]
        self.floats = [at for at, v in enumerate(firsts) if isinstance(v, float) and v.is_integer()]
        self.layout = self.keys, self.floats
        self.tally = choice.tally(*map(rows.float_ids_note, self.floats))

    def parse(self, chunk: bytes) -> ReadPart:
        lines = delimited.split_lines(chunk)
        objects = cells.matches(lines, r"\s*\{.*\}\s*")
        kept, places = lines.filter(objects), pc.indices_nonzero(objects).to_numpy()
        table = self._read(kept, self.kinds)
        if table is None:
            pieces = list(self._salvage(self._quote_numbers(kept), 0))
            table = pa.concat_tables([self._empty(), *(piece for _, piece in pieces)])
            spans = (np.arange(start, start + len(piece)) for start, piece in pieces)
            places = places[np.concatenate([np.arange(0), *spans])]
        broken = ~cells.matches(lines, r"\s*").to_numpy(zero_copy_only=False)
        broken[places] = False

        found = [column.combine_chunks() for column in table.columns]
        legacy = False
        for at, column in enumerate(found):
            if column.type == pa.string():
                found[at], seen = cells.to_text(column.view(pa.binary()))
                legacy |= seen
        for at in self.floats:
            found[at] = cells.drop_point(found[at])
        part = rows.clean(dict(zip(self.roles, found, strict=True)), self.options)
        part.table = rows.with_integer_ids(part.table)
        part.tally.note(NOT_UTF8 * legacy)
        grid = delimited.Grid(found, len(lines), places, broken=int(broken.sum()))
        if grid.broken:
            line = int(broken.argmax())
            problem = f"{show(lines[line].as_py())} is not a JSON object with plain values"
            grid.fault = Fault(line, problem)
        return grid.account(part)

    def _empty(self) -> pa.Table:
        return pa.schema((key, pa.string()) for key in self.keys).empty_table()

    def _read(self, lines: pa.Array, kinds: list[pa.DataType]) -> pa.Table | None:
        if not len(lines):
            return self._empty()
        content, schema = cells.content(lines), pa.schema(zip(self.keys, kinds, strict=True))
        try:
            table = arrow_json.read_json(
                pa.BufferReader(content),
                arrow_json.ReadOptions(use_threads=False, block_size=len(content) + 1),
                arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
            )
        except pa.ArrowInvalid:
            return None
        return table if len(table) == len(lines) else None

    def _quote_numbers(self, lines: pa.Array) -> pa.Array:
        """Make strings of the wanted numbers, for a key whose values are of both kinds."""
        spellings = {
            json.dumps(k, ensure_ascii=plain) for k in self.keys for plain in (True, False)
        }
        keys = "|".join(
            re.sub(r"([^\w\x80-\U0010ffff])", r"\\\1", key) for key in sorted(spellings)
        )
        pattern = rf"((?:{keys})\s*:\s*)(-?[0-9][0-9.eE+-]*|NaN|-?Infinity)"
        return pc.replace_substring_regex(lines, pattern, r'\1"\2"')

    def _salvage(self, lines: pa.Array, start: int) -> Iterator[tuple[int, pa.Table]]:
        """The runs of lines that can be read as text, each with where it starts, by bisection."""
        table = self._read(lines, [pa.string()] * len(self.keys))
        if table is not None:
            yield start, table
        elif half := len(lines) // 2:
            yield from self._salvage(lines[:half], start)
            yield from self._salvage(lines[half:], start + half)
