"""A checkpoint folder for each attempt at a run: `CHECKPOINT/RUN/WORK-ATTEMPT/`.

No attempt can tell whether an earlier one is dead or only slow. So it never writes to another's
folder, and resumes from a copy of what attempts at the same work have written.
"""

import contextlib
import hashlib
import json
import uuid
from typing import Any

from pyarrow import fs

from sparkfastals.core.locations import TEMPORARY_SUFFIX, Location, locate
from sparkfastals.errors import InputError
from sparkfastals.ops.retraining.journal import file_name

_SLOT = ".checkpoint.npz"


class Attempt:
    def __init__(self, checkpoint: str, run_id: str, work: Any) -> None:
        """`work` is all that decides the fit, and suits JSON."""
        root = locate(checkpoint)
        if root.is_file():
            raise InputError(f"The checkpoint path {root} is a file. Name a folder.")
        self._run = root / file_name(run_id)
        self._work = hashlib.sha256(json.dumps(work, sort_keys=True).encode()).hexdigest()[:12]

    def begin(self) -> Location:
        if any(name.endswith(_SLOT) for name in self._run.children()):
            return self._run  # where 0.1.0 kept it
        own = self._run / f"{self._work}-{uuid.uuid4().hex[:8]}"
        with contextlib.suppress(FileNotFoundError):  # a live attempt has moved on: start afresh
            files = self._newest()
            slots = {name: file.read() for name, file in files.items() if name.endswith(_SLOT)}
            parts = files.keys() - slots.keys()
            own.make_folder()
            for name in parts:
                (own / name).write(files[name].read())
            # Slots list parts, so they come last, and only if no part has appeared meanwhile.
            if self._newest().keys() <= files.keys():
                for name, content in slots.items():
                    (own / name).write(content)
        return own

    def _newest(self) -> dict[str, Location]:
        """The latest file of each name that any attempt at this work has written."""
        selector = fs.FileSelector(self._run.path, allow_not_found=True, recursive=True)
        found = self._run.filesystem.get_file_info(selector)
        newest = {}
        for info in sorted(found, key=lambda info: info.mtime_ns or 0):
            folder, name = info.path.split("/")[-2:]
            if folder.startswith(self._work) and not name.endswith(TEMPORARY_SUFFIX):
                newest[name] = self._run / folder / name
        return newest

    def end(self, published: bool) -> None:
        """Delete what the verdict makes useless. An attempt that this trips reports the verdict."""
        with contextlib.suppress(OSError):
            for name in self._run.children():
                if name.startswith(self._work):
                    self._run.filesystem.delete_dir((self._run / name).path)
            if published or not self._run.children():
                self._run.filesystem.delete_dir(self._run.path)
