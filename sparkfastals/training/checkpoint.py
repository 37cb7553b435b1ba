"""A fit's progress in a folder, so that a killed fit can go on. See docs/fitting.md.

Each slot, "run" or "path", is one `.npz` file, replaced whole: arrays, and a JSON header with the
format version and a description of the fit. Each side on the executors is in parts that it lists.
"""

import contextlib
import dataclasses
import json
import re
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from sparkfastals import migrations
from sparkfastals.core.distributed import rowwise
from sparkfastals.core.ids import hash_ids
from sparkfastals.core.locations import Location, locate
from sparkfastals.core.whole_files import TEMPORARY_SUFFIX
from sparkfastals.engines.base import ITEMS, USERS, Block
from sparkfastals.engines.summary import Ingested
from sparkfastals.errors import InputError
from sparkfastals.kernels.hashing import digest_entries
from sparkfastals.options import FitOptions
from sparkfastals.solvers.shared.problem import Factors
from sparkfastals.training import checkpoint_shards
from sparkfastals.training.cautions import warn
from sparkfastals.training.checkpoint_keys import factors_from, keyed

_SUFFIX = ".checkpoint.npz"
_SLOTS = "run", "path"
# The slots and their parts, and what a write of either that was killed may have left.
_OWN_FILE = re.compile(
    r"\.?(run|path)\.(checkpoint|[0-9a-f]{12}\.(\d+|mark)\.checkpoint-part)\.npz"
    rf"(\.[0-9a-f]+{re.escape(TEMPORARY_SUFFIX)})?"
)
_REMEDY = f"Delete run{_SUFFIX} and path{_SUFFIX} there to start afresh, or name another folder."

Saved = tuple[dict, dict[str, Factors]]


class _Retained(Location):
    """A checkpoint's folder that the end of the fit leaves as it is."""


@contextlib.contextmanager
def retained(path: str | Location | None) -> Iterator[Any]:
    """Yield a `checkpoint` for `fit` that lasts until this block has saved the model."""
    if path is None:
        yield None
        return
    folder = locate(path)
    yield _Retained(folder.filesystem, folder.path, folder.name)
    clear(folder)


def clear(folder: Location, start: str = "", keep: Collection[str] = ()) -> None:
    """Delete a checkpoint's own files, or those whose names have this start, and nothing else."""
    for name in filter(_OWN_FILE.fullmatch, folder.children()):
        if name.startswith(start) and name not in keep:
            (folder / name).delete_file()


class Checkpoint:
    def __init__(
        self,
        path: Any,
        data: Ingested,
        options: FitOptions,
        start: str | None = None,
        features: str | None = None,
    ) -> None:
        """Open the folder, and refuse it if another fit wrote there.

        `start` and `features` are checksums of a warm start and of side information.
        """
        self._engine = data.engine
        self._folder = locate(path)
        if self._folder.is_file():
            raise InputError(f"The checkpoint path {self._folder} is a file. Name a folder.")
        fit = dataclasses.asdict(options) | {"data": _data_digest(data), "warm start": start}
        fit["features"] = features
        self._fit = json.loads(json.dumps(fit))
        names = self._folder.children()
        # What the interrupted fit left.
        self.saved = {slot: self._read(slot) for slot in _SLOTS if slot + _SUFFIX in names}
        self._folder.make_folder()

    def put(self, slot: str, facts: dict, factors: dict[str, Factors]) -> None:
        arrays = {
            f"{name}.{key}": v for name, one in factors.items() for key, v in keyed(one).items()
        }
        parts = checkpoint_shards.write(self._folder, slot, arrays, self._engine)
        header = {"format_version": migrations.CHECKPOINT_FORMAT, "fit": self._fit, "facts": facts}
        text = np.frombuffer(json.dumps(header | {"parts": parts}).encode(), np.uint8)
        (self._folder / (slot + _SUFFIX)).write(checkpoint_shards.encoded(header=text, **arrays))
        if parts or self.saved:
            files = [file for listing in parts for file in listing["files"]]
            clear(self._folder, slot, [slot + _SUFFIX, *files])

    def clear(self) -> None:
        """Delete the checkpoint's own files, so that the folder can serve the next fit."""
        if not isinstance(self._folder, _Retained):
            clear(self._folder)

    def _read(self, slot: str) -> Saved:
        place = self._folder / (slot + _SUFFIX)
        try:
            arrays = checkpoint_shards.decoded(place)
            header = migrations.checkpoint(json.loads(arrays.pop("header").tobytes()), self._fit)
            self._check(header)
            arrays = checkpoint_shards.placed(self._folder, arrays, header["parts"], self._engine)
        except InputError:
            raise
        except (FileNotFoundError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"The checkpoint {place}, or a part that it lists, is damaged. {_REMEDY}"
            ) from None
        names = {key.partition(".")[0] for key in arrays}
        return header["facts"], {name: factors_from(arrays, name) for name in names}

    def _check(self, header: dict[str, Any]) -> None:
        it = f"The checkpoint in {self._folder}"
        if header["format_version"] > migrations.CHECKPOINT_FORMAT:
            raise InputError(f"{it} is from a newer sparkfastals. Upgrade, or: {_REMEDY}")
        # An option that came after the checkpoint was written is compared with its default.
        written = dataclasses.asdict(FitOptions()) | header["fit"]
        differences = ", ".join(key for key in self._fit if written.get(key) != self._fit[key])
        if differences:
            raise InputError(
                f"{it} is from a fit with other data or options (it differs in: {differences}). "
                + _REMEDY
            )
        if "doubt" in header:
            warn(f"{it} {header['doubt']}. The fit goes on with these. If they differ: {_REMEDY}")


def _data_digest(data: Ingested) -> str:
    """The same for the same entries, whatever their order, the engine or the blocks."""
    side = data.engine.distributed_side or USERS
    own, other = (rowwise(hash_ids, data.ids[one]) for one in (side, 1 - side))
    found = data.engine.by_block(side, _digest_task, {"own": own}, other=other)
    return f"{data.shape[USERS]}x{data.shape[ITEMS]}:{sum(found) % 2**64:016x}"


def _digest_task(block: Block, own: np.ndarray, other: np.ndarray) -> int:
    cells = np.repeat(own, np.diff(block.indptr)), other[block.indices]
    numbers = [block.values] if block.weights is None else [block.values, -block.weights]
    return sum(int(digest_entries(*cells[:: 1 - 2 * block.side], one)) for one in numbers)
