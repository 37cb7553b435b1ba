"""Saving and loading through DataFrames alone, so a path means what it means to Spark.

`metadata/` has Spark ML's line of JSON, by which a Pipeline or CrossValidator finds the class. A
model also has `model/`: the files of a sparkfastals model, in Parquet rows of (file, offset, data).
The parts of a side that is not in memory are in `parts/`, in the same form; only then is the format
version 2. The metadata is written last, so a save that was cut short does not load.
"""

import itertools
import json
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.ml import Transformer
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import SparkSession

from sparkfastals.core.locations import redact
from sparkfastals.errors import InputError
from sparkfastals.model import storage
from sparkfastals.model.data import ModelData
from sparkfastals.model.sides import side_elsewhere
from sparkfastals.scoring.spark.buckets import CHUNKS, Bucket, OnSpark, by_part, chunks_of
from sparkfastals.scoring.spark.keeping import lasting, reachable

FORMAT_VERSION = 2
_ROW_BYTES = 1 << 20
_ROWS_A_WRITE = 48  # well within a Connect message, and a classic task


class Persistent(MLWritable, MLReadable):
    _session: Any = None  # that a model was fitted or loaded on

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> MLReader:
        return _Reader(cls)


def _public_name(kind: type) -> str:
    ours = kind.__module__.startswith(f"{__package__}.")
    return f"{__package__ if ours else kind.__module__}.{kind.__name__}"


class _Writer(MLWriter):
    def __init__(self, instance: Any) -> None:
        super().__init__()
        self._instance = instance

    def save(self, path: str | os.PathLike[str]) -> None:
        instance, path = self._instance, os.fspath(path)
        session = self._sparkSession or instance._session or SparkSession.active()
        model = getattr(instance, "_model", None)
        if model is not None:
            _refuse_own_source(model, path)
            model = reachable(model, session, instance.getStaging())
        parted = model and side_elsewhere(model)
        for param, value in instance._paramMap.items():
            if param.name.endswith("Features") and not isinstance(value, str):
                raise InputError(
                    f"{param.name} is a {type(value).__name__}, which cannot be saved with the "
                    "estimator. Give the table's path as a string, or save the fitted model."
                )
        metadata = {
            "class": _public_name(type(instance)),
            "timestamp": round(time.time() * 1000),
            "sparkVersion": session.version,
            "uid": instance.uid,
            "paramMap": {p.name: value for p, value in instance._paramMap.items()},
            "defaultParamMap": {p.name: value for p, value in instance._defaultParamMap.items()},
            "formatVersion": FORMAT_VERSION if parted else 1,
        }
        line = json.dumps(metadata).encode().hex()
        rows = _rows(storage.files_but_parts(model) if model else {})
        self._claim(session, path)
        while some := list(itertools.islice(rows, _ROWS_A_WRITE)):
            frame = session.createDataFrame(some, CHUNKS).coalesce(1)
            frame.write.mode("append").parquet(f"{path}/model")
        if parted:
            by_part(session, getattr(model, parted), _chunks, CHUNKS).write.parquet(f"{path}/parts")
        one_row = session.range(0, 1, 1, 1).selectExpr(f"CAST(X'{line}' AS string)")
        one_row.write.text(f"{path}/metadata")

    def _claim(self, session: Any, path: str) -> None:
        """Have Spark make an empty folder: writing no partitions leaves no data file in it."""
        nothing = session.range(0).selectExpr("id", "'' AS value").write.partitionBy("id")
        mode = "overwrite" if self.shouldOverwrite else "error"
        try:
            nothing.option("partitionOverwriteMode", "static").mode(mode).text(path)
        except AnalysisException as error:
            if "already exists" not in str(error):
                raise
            raise InputError(
                f"{redact(path)} already exists. To replace it, use write().overwrite().save(path)."
            ) from None


def _rows(files: dict[str, Any]) -> Iterator[tuple[str, int, bytearray]]:
    for name, content in files.items():
        for start in range(0, len(content), _ROW_BYTES):
            yield name, start, bytearray(content[start : start + _ROW_BYTES])


def _chunks(bucket: Bucket) -> Iterator[Any]:
    for part, content in bucket.parted.contents([bucket.number]):
        yield from chunks_of(part.file(bucket.parted.name), content)


def _refuse_own_source(model: ModelData, path: str) -> None:
    def plain(text: str) -> str:
        return (text if "://" in text else os.path.realpath(text.removeprefix("file:"))).rstrip("/")

    name = side_elsewhere(model)
    source = name and getattr(model, name).source
    if source and f"{plain(str(source))}/".startswith(f"{plain(redact(path))}/"):
        raise InputError(
            f"This model reads its parts from {source}, so saving it to {redact(path)} would "
            "destroy it. Save it somewhere else."
        )


class _Reader(MLReader):
    def __init__(self, kind: type) -> None:
        super().__init__()
        self._kind = kind

    def load(self, path: str | os.PathLike[str]) -> Any:
        session, path = self._sparkSession or SparkSession.active(), os.fspath(path)
        metadata = _read_metadata(session, path, _public_name(self._kind))
        if issubclass(self._kind, Transformer):
            model = _read_model(session, path, metadata["formatVersion"] > 1)
            instance: Any = self._kind(model)  # type: ignore[call-arg]
            instance._session = session
        else:
            instance = self._kind()
        instance._resetUid(metadata["uid"])._setDefault(**metadata["defaultParamMap"])
        return instance.setParams(**metadata["paramMap"])


def _read_metadata(session: Any, path: str, expected: str) -> dict[str, Any]:
    name = redact(path)
    try:
        metadata = json.loads(session.read.text(f"{path}/metadata").collect()[0][0])
        found = metadata["class"]
    except (AnalysisException, ValueError, LookupError, TypeError):
        raise InputError(
            f"{name} has no readable Spark ML metadata. Name a folder that save() finished. For a "
            "model from `sparkfastals fit`, use SoftImputeALSModel(path)."
        ) from None
    if found != expected:
        raise InputError(f"{name} holds a {found}, not a {expected}. Load it with that class.")
    if metadata["formatVersion"] > FORMAT_VERSION:
        raise InputError(f"{name} was saved by a newer sparkfastals. Upgrade sparkfastals.")
    return metadata


def _read_model(session: Any, path: str, parted: bool) -> ModelData:
    with tempfile.TemporaryDirectory() as folder:
        try:
            rows = session.read.schema(CHUNKS).parquet(f"{path}/model").toLocalIterator()
            for name, offset, data in (row for row in rows if storage.is_model_file(row[0])):
                Path(folder, name).touch()
                with Path(folder, name).open("r+b") as file:
                    file.seek(offset)
                    file.write(data)
            source = None
            if parted:
                parts = session.read.schema(CHUNKS).parquet(f"{path}/parts")
                source = OnSpark(parts, f"{redact(path)}/parts")
            return lasting(storage.load(folder, parted=True, source=source))
        except AnalysisException:
            raise InputError(
                f"{redact(path)} has lost its model/ or parts/ folder. Restore a copy."
            ) from None
        except InputError as error:
            raise InputError(str(error).replace(folder, f"{redact(path)}/model")) from None
