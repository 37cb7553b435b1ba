"""Saving and loading through DataFrames alone, so a path means what it means to Spark.

`metadata/` has Spark ML's line of JSON, by which a Pipeline or CrossValidator finds the class. A
model also has `model/`: the files of a sparkfastals model, in Parquet rows of (file, offset, data).
The metadata is written last, so a save that was cut short does not load.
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

from sparkfastals.api.model import Model, as_model
from sparkfastals.core.locations import redact
from sparkfastals.errors import InputError
from sparkfastals.model import storage

FORMAT_VERSION = 1
_FILES = (storage.MANIFEST, "users.parquet", "items.parquet")
_SCHEMA = "file string, offset long, data binary"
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
        metadata = {
            "class": _public_name(type(instance)),
            "timestamp": round(time.time() * 1000),
            "sparkVersion": session.version,
            "uid": instance.uid,
            "paramMap": {p.name: value for p, value in instance._paramMap.items()},
            "defaultParamMap": {p.name: value for p, value in instance._defaultParamMap.items()},
            "formatVersion": FORMAT_VERSION,
        }
        line = json.dumps(metadata).encode().hex()
        with tempfile.TemporaryDirectory() as folder:
            if isinstance(instance, Transformer):
                instance.model.save(folder)  # type: ignore[attr-defined]
            self._claim(session, path)
            rows = _rows(Path(folder))
            while some := list(itertools.islice(rows, _ROWS_A_WRITE)):
                frame = session.createDataFrame(some, _SCHEMA).coalesce(1)
                frame.write.mode("append").parquet(f"{path}/model")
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


def _rows(folder: Path) -> Iterator[tuple[str, int, bytearray]]:
    for path in sorted(folder.iterdir()):
        with path.open("rb") as file:
            while data := file.read(_ROW_BYTES):
                yield path.name, file.tell() - len(data), bytearray(data)


class _Reader(MLReader):
    def __init__(self, kind: type) -> None:
        super().__init__()
        self._kind = kind

    def load(self, path: str | os.PathLike[str]) -> Any:
        session, path = self._sparkSession or SparkSession.active(), os.fspath(path)
        metadata = _read_metadata(session, path, _public_name(self._kind))
        if issubclass(self._kind, Transformer):
            instance: Any = self._kind(_read_model(session, path))  # type: ignore[call-arg]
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
            "model from `sparkfastals fit`, use SoftImputeALSModel(sparkfastals.load(path))."
        ) from None
    if found != expected:
        raise InputError(f"{name} holds a {found}, not a {expected}. Load it with that class.")
    if metadata["formatVersion"] > FORMAT_VERSION:
        raise InputError(f"{name} was saved by a newer sparkfastals. Upgrade sparkfastals.")
    return metadata


def _read_model(session: Any, path: str) -> Model:
    with tempfile.TemporaryDirectory() as folder:
        try:
            rows = session.read.schema(_SCHEMA).parquet(f"{path}/model").toLocalIterator()
            for name, offset, data in (row for row in rows if row[0] in _FILES):
                Path(folder, name).touch()
                with Path(folder, name).open("r+b") as file:
                    file.seek(offset)
                    file.write(data)
            return as_model(storage.load(folder))
        except AnalysisException:
            raise InputError(
                f"{redact(path)} has lost its model/ folder. Restore a copy."
            ) from None
        except InputError as error:
            raise InputError(str(error).replace(folder, f"{redact(path)}/model")) from None
