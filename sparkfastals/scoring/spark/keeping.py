"""Putting a side that is not in memory where Spark's workers can get at it."""

import functools
import inspect
import json
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from sparkfastals.core import distributed
from sparkfastals.core.entries import is_connect
from sparkfastals.core.serializing import SealedLocation
from sparkfastals.engines.spark import access
from sparkfastals.engines.spark.backend import active, is_local
from sparkfastals.engines.spark.sessions import backend_of
from sparkfastals.engines.spark.workers import explain_failures
from sparkfastals.model import sides
from sparkfastals.model.data import M, ModelData, with_side
from sparkfastals.model.parted import Part, Parted, cut
from sparkfastals.model.side import Side
from sparkfastals.scoring.spark.shares import CHUNKS, OnSpark, chunks_of, remote_sides
from sparkfastals.scoring.spark.shipping import Staging

GATHERED_BYTES = 64 << 20  # a side this small is safer and faster on the driver
_FACTS = -1  # the offset of the row that describes a part

# For each side, with its session and staging folder: what stands in for it, if anything must.
_found: "weakref.WeakKeyDictionary[Side, tuple[Any, Side | None]]" = weakref.WeakKeyDictionary()


def lasting(model: M, staging: Staging = None) -> M:
    """The model, no longer tied to the data of its fit. Call it while that is open."""
    for name in remote_sides(model):
        model = _lasting(model, name, staging)
    return model


def _lasting(model: M, name: str, staging: Staging) -> M:
    side = getattr(model, name)
    if side.nbytes <= GATHERED_BYTES:
        return sides.whole(model, names=[name])
    if isinstance(side, Parted):
        return model
    if staging is not None:
        return with_side(model, name, _staged(side, name, side.ids.owner.session, staging))
    frame = side.over_shards(distributed.to_frame, functools.partial(_chunks, name), CHUNKS)
    with explain_failures(), active(frame.sparkSession):
        frame = _checkpointed(frame)
    if frame is None:
        return sides.whole(model, names=[name])
    facts = frame.where(f"`offset` = {_FACTS}").select("data").collect()
    listed = sorted((Part(**json.loads(row[0])) for row in facts), key=lambda part: part.first)
    source = OnSpark(frame.where(f"`offset` != {_FACTS}"), "that Spark holds")
    return with_side(model, name, Parted(name, side.layout, listed, source))


def _chunks(name: str, shard: Side) -> Iterator[pa.RecordBatch]:
    for part, content in cut(shard):
        facts = [[part.file(name)], [_FACTS], [json.dumps(vars(part)).encode()]]
        yield pa.record_batch(facts, names=["file", "offset", "data"])
        yield from chunks_of(part.file(name), content)


def _checkpointed(frame: Any) -> Any:
    """The rows, computed now and cut off from their origin; None if the session cannot do that."""
    from pyspark import StorageLevel
    from pyspark.errors import AnalysisException, PySparkNotImplementedError

    level = StorageLevel.DISK_ONLY if is_local(frame.sparkSession) else StorageLevel.DISK_ONLY_2
    try:
        if _has_checkpoint_folder(frame.sparkSession):  # which outlasts an executor
            return frame.checkpoint()
        if "storageLevel" in inspect.signature(frame.localCheckpoint).parameters:  # from Spark 4
            return frame.localCheckpoint(storageLevel=level)
        return frame.localCheckpoint()
    except (AnalysisException, PySparkNotImplementedError):
        return None


def _has_checkpoint_folder(session: Any) -> bool:
    if is_connect(session):
        return bool(session.conf.get("spark.checkpoint.dir", None))
    return bool(session.sparkContext.getCheckpointDir())


def _staged(side: Side, name: str, session: Any, staging: Staging) -> Side:
    """In a new folder inside the user's. Only that one is removed, when Python exits."""
    backend = backend_of(session, staging, lasting=True)
    folder = backend.staging().folder
    if backend.key:
        folder = SealedLocation(folder.filesystem, folder.path, folder.name, backend.key)
    return side.write_parts(name, folder)


def reachable(
    model: ModelData, session: Any, staging: Staging = None, names: Sequence[str] = sides.NAMES
) -> ModelData:
    """The model with these sides in memory, or in parts that the Spark workers can read."""
    for name in remote_sides(model):
        side = getattr(model, name)
        if name not in names:
            continue
        if isinstance(side, Parted) and isinstance(side.source, OnSpark):
            side.source.check()
            continue
        if side not in _found or _found[side][0] != (session, staging):
            found = getattr(_reach(model, name, session, staging), name)
            _found[side] = (session, staging), None if found is side else found
        model = with_side(model, name, _found[side][1] or side)
    return model


def _reach(model: ModelData, name: str, session: Any, staging: Staging) -> ModelData:
    side, workers = getattr(model, name), access.on_cores(session)
    if not isinstance(side, Parted):
        return reachable(_lasting(model, name, staging), session, names=[name])
    if side.readable_by(workers):
        return model
    if staging is not None:
        copy = _staged(side, name, session, staging)
        if copy.readable_by(workers):
            return with_side(model, name, copy)
    return sides.whole(
        model,
        f"Spark's workers cannot read {side.source} themselves. Keep the model in a folder that "
        "the cluster shares, or name one with --staging (staging=).",
        [name],
    )
