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


class Attempt:
    def __init__(self, checkpoint: str, run_id: str, work: Any) -> None:
        """`work` is all that decides the fit, and suits JSON."""
        root = locate(checkpoint)
        if root.is_file():
            raise InputError(f"The checkpoint path {root} is a file. Name a folder.")
        self._run = root / file_name(run_id)
        self._work = hashlib.sha256(json.dumps(work, sort_keys=True).encode()).hexdigest()[:12]

    def begin(self) -> Location:
        if any(name.endswith(".checkpoint.npz") for name in self._run.children()):
            return self._run  # where 0.1.0 kept it
        own = self._run / f"{self._work}-{uuid.uuid4().hex[:8]}"
        newest = {}
        with contextlib.suppress(FileNotFoundError):  # the other attempt has just finished
            selector = fs.FileSelector(self._run.path, allow_not_found=True, recursive=True)
            files = [info for info in own.filesystem.get_file_info(selector) if info.is_file]
            for info in sorted(files, key=lambda info: info.mtime_ns or 0):
                folder, _, name = info.path.removeprefix(f"{self._run.path}/").partition("/")
                if folder.startswith(self._work) and not name.endswith(TEMPORARY_SUFFIX):
                    newest[name] = self._run / folder / name
            for name, file in newest.items():
                (own / name.rpartition("/")[0]).make_folder()
                (own / name).write(file.read())
        return own

    def end(self, published: bool) -> None:
        """Delete what the verdict makes useless. An attempt that this trips reports the verdict."""
        with contextlib.suppress(OSError):
            for name in self._run.children():
                if name.startswith(self._work):
                    self._run.filesystem.delete_dir((self._run / name).path)
            if published or not self._run.children():
                self._run.filesystem.delete_dir(self._run.path)
