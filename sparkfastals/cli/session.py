"""Where a command runs: in process, or on Spark through --master, --remote or spark-submit."""

import contextlib
import logging
import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sparkfastals.cli.options import declared
from sparkfastals.core import memory
from sparkfastals.errors import InputError, require
from sparkfastals.io.options import ReadOptions
from sparkfastals.options import EngineOptions, FitOptions, collect_mode, option

_log = logging.getLogger(__name__)
_SUBMITTED = "PYSPARK_GATEWAY_PORT"  # which spark-submit sets


@dataclass(frozen=True)
class Where:
    master: str | None = option(None, "Run on Spark, for example 'local[2]'.", metavar="URL")
    remote: str | None = option(None, "Run on a Spark Connect server (sc://...).", metavar="URL")

    def __post_init__(self) -> None:
        if self.master and self.remote:
            raise InputError("--master and --remote each name a cluster. Give only one.")

    def suited(
        self,
        source: str,
        reading: ReadOptions,
        engine: EngineOptions,
        options: FitOptions,
        tables: Sequence[Any] = (),
    ) -> "Where":
        """In process, where a Spark of its own would only hand back the rows of local files."""
        own = re.fullmatch(r"local(\[.*\])?", self.master or "") and _SUBMITTED not in os.environ
        if own and collect_mode(engine.collect) != "never":
            from sparkfastals.api.small_files import are_small

            if are_small(source, reading, options, tables):
                _log.info("Working in this process: the rows are few, so Spark is not started.")
                return Where()
        return self

    @contextlib.contextmanager
    def session(self) -> Iterator[Any]:
        """A Spark session, or None in process. Only a session that is started here is stopped."""
        submitted = _SUBMITTED in os.environ
        if not (self.master or self.remote or submitted):
            yield None
            return
        sessions = require("pyspark.sql", "spark").SparkSession
        from sparkfastals.engines.spark.workers import explain_failures

        running = sessions.getActiveSession()
        session = running or self._start(sessions.builder, submitted)
        try:
            with explain_failures():
                yield session
        finally:
            if not running:
                session.stop()

    def _start(self, builder: Any, submitted: bool) -> Any:
        if self.remote:
            require("grpc", "connect")
            builder = builder.remote(self.remote)
        elif self.master:
            builder = builder.master(self.master)
        if self.master and not submitted:
            builder = builder.appName("sparkfastals").config(
                "spark.ui.showConsoleProgress", "false"
            )
            if self.master.startswith("local"):
                builder = _on_this_machine(builder)
        try:
            return builder.getOrCreate()
        except Exception as error:
            cause = " ".join(str(error).splitlines()[:2])
            raise InputError(
                f"Spark did not start: {cause} Check the cluster's URL, and that Java 17 is "
                "installed (`java -version`)."
            ) from None


def _on_this_machine(builder: Any) -> Any:
    """Workers use this Python, nothing listens beyond loopback, and the heap suits the machine."""
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    heap = f"{max((memory.physical_memory() or 0) >> 22, 1024)}m"
    return (
        builder.config("spark.ui.enabled", "false")
        .config("spark.driver.memory", heap)
        .config("spark.driver.maxResultSize", heap)
    )


spark_options = declared("where", Where)
engine_options = declared("engine", EngineOptions)
