"""A fit's own folder inside the one that the user named, shared by the client and the workers."""

import contextlib
import os
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sparkfastals.core.locations import Location, locate, redact
from sparkfastals.engines.spark import nodecache
from sparkfastals.errors import InputError

REMEDY = (
    "Name a folder that this machine and the cluster share, such as a volume or a bucket, with "
    "staging= (--staging)."
)
_MARK = "fit", "mark"


@dataclass(frozen=True)
class Staging:
    """A store like `NodeCache`. Only the client makes the folder, so no late task can revive it."""

    folder: Location
    key: bytes | None = field(default=None, repr=False)

    @classmethod
    def inside(cls, parent: str | os.PathLike[str], key: bytes | None = None) -> "Staging":
        staging = cls(locate(parent) / f"sparkfastals-{uuid.uuid4().hex}", key)
        try:
            staging.folder.make_folder()
            staging.put(*_MARK, True)
        except OSError as error:
            raise InputError(
                f"Cannot write to the staging folder: {redact(str(error))}. {REMEDY}"
            ) from None
        return staging

    def fault(self) -> str:
        """What this process cannot do there: "read", "write to", or nothing."""
        lacking = "read"
        with contextlib.suppress(OSError):
            if self.get(*_MARK):
                lacking = "write to"
                self.put("fit", "trial", True)
                lacking = ""
        return lacking

    def put(self, token: str, name: str, value: Any) -> None:
        file = self.folder / f"{token}-{name}"
        if file.is_local:
            nodecache.write(Path(file.path), value, self.key)
        else:
            file.write(b"".join(nodecache.sealed(value, self.key)))

    def get(self, token: str, name: str) -> Any:
        file = self.folder / f"{token}-{name}"
        if file.is_local:
            return nodecache.read(Path(file.path), self.key)
        with contextlib.suppress(FileNotFoundError):
            return nodecache.unsealed(file.read(), self.key)
        return None

    def discard(self, token: str) -> None:
        with contextlib.suppress(OSError):  # never hide the error that is being handled
            for name in self.folder.children():
                if name.startswith(token):
                    (self.folder / name).delete_file()

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            self.folder.filesystem.delete_dir(self.folder.path)
