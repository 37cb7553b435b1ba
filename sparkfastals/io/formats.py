"""One file of any format to parts, wherever it is read: in process or on a Spark executor."""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from sparkfastals.core.locations import redact
from sparkfastals.errors import InputError
from sparkfastals.io import packing, streams
from sparkfastals.io.options import Request
from sparkfastals.io.streams import Stream
from sparkfastals.io.tables import matrices, typed_columns, workbooks
from sparkfastals.io.tables.melt import WideText
from sparkfastals.io.tally import ReadPart
from sparkfastals.io.text.base import LongText, TextFormat
from sparkfastals.io.text.jsonlines import JsonLines
from sparkfastals.io.text.matrixmarket import BANNER, MatrixMarket
from sparkfastals.io.text.netflix import ITEM_LINE, Netflix

_BINARY = ("parquet", "npy", "npz", "xlsx")
_TEXT: dict[str, Callable[..., TextFormat]] = {
    "csv": LongText,
    "jsonl": JsonLines,
    "mtx": MatrixMarket,
    "netflix": Netflix,
}


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the file's name on each error. Decoders raise almost anything at a damaged file."""
    try:
        yield
    except InputError as error:
        cause = str(error)
        raise InputError(f"Cannot read {name}: {cause[:1].lower()}{cause[1:]}") from None
    except (MemoryError, Warning, ImportError):
        raise
    except Exception as error:
        cause = redact(str(error)).strip().partition("\n")[0][:300] or type(error).__name__
        raise InputError(
            f"Cannot read {name}: {cause.rstrip('.')}. Check that the file is complete, undamaged "
            "and open to you."
        ) from error


@dataclass(frozen=True)
class Content:
    """What a file holds, unpacked. A workbook's sheet comes as delimited text."""

    stream: Stream
    kind: str | None  # a binary format, or None for UTF-8 text
    options: Request
    name: str
    sheet: workbooks.Sheet | None = None

    def reader(self) -> TextFormat | None:
        return text_format(streams.head_lines(self.stream), self.name, self.options)


def open_content(stream: Stream, name: str, options: Request) -> Content:
    stream, kind = packing.unpack(stream)
    suffix = name.lower().rpartition(".")[2]
    expected = options.format or (suffix if suffix in _BINARY[:3] and kind is None else None)
    if expected and (expected if expected in _BINARY else None) != kind:
        raise InputError(
            f"its content is {kind or 'something else'}, not {expected}. Check that it is the "
            "right file and is complete, or set --format."
        )
    if kind == "xlsx":
        sheet = workbooks.read(stream.seekable_file(), options)
        options = replace(options, format="csv", delimiter=workbooks.DELIMITER)
        return Content(Stream(sheet.lines()), None, options, name, sheet)
    stream = stream if kind else streams.to_utf8(stream, options.encoding)
    return Content(stream, kind, options, name)


def detect(lines: list[str], name: str) -> str:
    if any(BANNER.search(line[:100]) for line in lines[:5]) or re.search(r"\.mtx(\.\w+)?$", name):
        return "mtx"
    first = next((line for line in lines if not line.startswith(("#", "//", "```"))), "")
    if ITEM_LINE.fullmatch(first):
        return "netflix"
    return "jsonl" if re.match(r'\{\s*"|\[\s*[\[{]|[\[{]$', first) else "csv"


def text_format(lines: list[str], name: str, options: Request) -> TextFormat | None:
    """The reader for the text that starts with these lines; None if there is nothing to read."""
    filled = [text for line in lines if (text := line.strip())]
    if not filled:
        if len(lines) < streams.HEAD_LINES:
            return None
        raise InputError(f"its first {len(lines):,} lines are empty. Remove them.")
    kind = options.format or detect(filled, name)
    if kind in ("mtx", "netflix"):
        options.refuse_extras("a Matrix Market file" if kind == "mtx" else "the Netflix layout")
    if options.wide and kind == "jsonl":
        raise InputError("a wide table cannot be JSON Lines. Save it as CSV or Parquet.")
    if options.wide and kind == "csv":
        return WideText(lines, options)
    return _TEXT[kind](lines, options)


def entries(content: Content, threads: bool = True) -> Iterator[ReadPart]:
    if content.kind == "npy":
        yield from matrices.read_array(matrices.load_npy(content.stream), content.options)
    elif content.kind == "npz":
        yield from matrices.read_npz(content.stream.seekable_file(), content.options)
    elif reader := content.reader():
        yield from reader.read(content.stream, threads)


def read(
    stream: Stream, name: str, options: Request, partition: dict[str, str | None],
    typed: Callable[..., Iterator[ReadPart]], other: Callable[[Content], Iterator[ReadPart]],
) -> Iterator[ReadPart]:  # fmt: skip
    """Parquet goes to `typed`, as `Columns` with the options, and any other content to `other`."""
    with naming(name):
        content, done = open_content(stream, name, options), 0
        if content.kind == "parquet":
            file = content.stream.seekable_file()
            yield from typed(typed_columns.from_parquet(file, partition), options)
            return
        for part in other(content):
            if sheet := content.sheet:  # whose rows take the place of lines
                part.tally.note(*sheet.notes)
                if part.fault:
                    place = f"sheet {sheet.title!r}, row {sheet.row_of(done + part.fault.row)}"
                    part.fault = replace(part.fault, place=place)
            done += part.lines
            yield part
