"""Local paths and URIs behind pyarrow's filesystems."""

import contextlib
import os
import re
import uuid
from dataclasses import dataclass
from urllib.parse import quote, unquote

import pyarrow as pa
from pyarrow import fs

from sparkfastals.errors import InputError

_URI = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")
_URI_SIGNS = "%/:?@&=+;,[]"  # any other character in a URI stands for itself
TEMPORARY_SUFFIX = ".sparkfastals-tmp"


def redact(text: str) -> str:
    """Hide the credentials and query strings of any URI in `text`."""
    text = re.sub(r"(?<=://)[^\s/@]*:[^\s@]*@", "***@", text)
    return re.sub(r"(://[^\s?;]*)([?;])\S+", r"\1\2***", text)


@dataclass(frozen=True)
class Location:
    """A file or folder. `str()` gives the name that is safe to print."""

    filesystem: fs.FileSystem
    path: str
    name: str

    def __str__(self) -> str:
        return self.name

    def __truediv__(self, child: str) -> "Location":
        return Location(self.filesystem, f"{self.path}/{child}", f"{self.name}/{child}")

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    def is_file(self) -> bool:
        return self.filesystem.get_file_info(self.path).type == fs.FileType.File

    def is_folder(self) -> bool:
        return self.filesystem.get_file_info(self.path).type == fs.FileType.Directory

    def children(self) -> list[str]:
        """The names in this folder, sorted; none if it does not exist."""
        found = self.filesystem.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        return sorted(info.base_name for info in found)

    def make_folder(self) -> None:
        self.filesystem.create_dir(self.path, recursive=True)

    def read(self) -> pa.Buffer:
        with self.filesystem.open_input_file(self.path) as source:
            return source.read_buffer()

    def write(self, content: bytes | pa.Buffer) -> None:
        """Write the file so that a reader sees the old content or the new, never a part."""
        if not self.is_local:  # an object store shows an object only once it is complete
            with self.filesystem.open_output_stream(self.path, compression=None) as sink:
                sink.write(content)
            return
        temporary = f"{self.path}.{uuid.uuid4().hex[:8]}{TEMPORARY_SUFFIX}"
        try:
            with open(temporary, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, self.path)
            _flush_folder(os.path.dirname(self.path))
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(temporary)

    def move(self, target: "Location") -> None:
        self.filesystem.move(self.path, target.path)

    def delete_file(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.filesystem.delete_file(self.path)


def _flush_folder(path: str) -> None:
    """Make a rename durable before the next write, so that a power cut cannot reorder the two."""
    with contextlib.suppress(OSError):  # Windows and some mounts cannot
        handle = os.open(path, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def locate(path: "str | os.PathLike[str] | Location") -> Location:
    """Resolve a local path, or a URI such as s3://bucket/key."""
    if isinstance(path, Location):
        return path
    text = os.fspath(path)
    if not text:
        raise InputError("The path is empty. Name a file or folder.")
    name = redact(text.partition("?")[0] if _URI.match(text) else text).rstrip("/") or "/"
    if text.startswith("file:/"):
        text = unquote(re.sub(r"^file:(//(localhost)?(?=/))?", "", text))
    elif text.startswith("dbfs:/"):  # Databricks mounts these on the driver
        text = "/" + text[5:].lstrip("/")
        text = text if text.startswith("/Volumes/") else "/dbfs" + text
    if not _URI.match(text):
        return Location(fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(text)), name)
    try:
        uri = quote(re.sub(r"^s3[an]://", "s3://", text), safe=_URI_SIGNS)
        filesystem, inner = fs.FileSystem.from_uri(uri)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"Cannot open {name}: {redact(str(error))}. Check the URI and your credentials; "
            "local paths, s3://, gs://, abfs:// and hdfs:// are supported."
        ) from None
    return Location(filesystem, inner.rstrip("/"), name)
