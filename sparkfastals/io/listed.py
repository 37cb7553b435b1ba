"""A short list of items or users: an id on each line, or a table with a column of them."""

import csv
import io
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from sparkfastals.core.ids import as_ids
from sparkfastals.errors import InputError
from sparkfastals.io import columns, files, packing, read
from sparkfastals.io.options import ReadOptions, Request


def read_items(path: Any, options: ReadOptions, role: str = "item") -> pa.Array:
    """Of the options, only the role's column and `encoding` count: the rest describe ratings."""
    found = []
    for file in read.local_files(path, Request())[1]:
        with files.opened(file) as raw:
            stream, kind = packing.unpack(raw)
            try:
                if kind == "parquet":
                    table = parquet.ParquetFile(stream.seekable_file())
                    names = table.schema_arrow.names
                    column = table.read([names[_position(names, options, role)]])[0]
                else:
                    column = _from_text(
                        stream.read().decode(options.encoding or "utf-8-sig"), options, role
                    )
                found.append(as_ids(column, f"{role} id"))
            except (ValueError, csv.Error, pa.ArrowException) as error:
                raise InputError(f"Cannot read {role}s from {file}: {error}") from None
    if len({ids.type for ids in found}) > 1:
        found = [ids.cast(pa.large_string()) for ids in found]
    return pa.concat_arrays(found)


def _from_text(text: str, options: ReadOptions, role: str) -> list[str]:
    head = text.lstrip().partition("\n")[0]
    delimiter = next((mark for mark in "\t,;|" if mark in head), "\t")
    lines = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, strict=True)
    rows = [[cell.strip() for cell in row] for row in lines if "".join(row).strip()]
    if not rows:
        return []
    at, width = _position(rows[0], options, role), len(rows[0])
    if ragged := next((row for row in rows if len(row) != width), None):
        raise InputError(f"the row {ragged} has not {width} values. Give every row as many.")
    return [row[at] for row in rows[bool(_named(rows[0], options, role)) :]]


def _named(names: list[str], options: ReadOptions, role: str) -> list[int]:
    """The positions of the names that mean the role: by the flag, or else as usual."""
    asked = [at for at, name in enumerate(names) if name == getattr(options, f"{role}_col")]
    usual = [at for at, name in enumerate(names) if columns.role_of(name) == role]
    return asked or usual or [at for at, name in enumerate(names) if columns.plain(name) == "id"]


def _position(names: list[str], options: ReadOptions, role: str) -> int:
    named = [0] if len(names) == 1 else _named(names, options, role)
    if len(named) != 1:
        raise InputError(
            f"it is not clear which of {columns.listing(names)} has the {role}s. Keep only that "
            f"column, or name it with --{role}-col."
        )
    return named[0]
