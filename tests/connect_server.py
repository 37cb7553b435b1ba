"""A real Spark Connect server on loopback, for tests and benchmarks. It needs pyspark 4."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# While this is set, pyspark.sql.functions and pyspark.ml build Connect plans, and a classic
# SparkContext refuses to start.
CONNECT_MODE = "SPARK_CONNECT_MODE_ENABLED"
_STARTUP_SECONDS = 240


@contextlib.contextmanager
def server(master="local[2]", conf=None, folder=None):
    """Run a server in its own process, with its scratch files under `folder`. Yields its URL."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        port, log = free_port(), Path(scratch, "server.log")
        with log.open("wb") as output:
            command = _command(master, port, scratch, conf or {})
            process = subprocess.Popen(
                command, env=_environment(), cwd=scratch, stdout=output, stderr=output
            )
        try:
            _await_port(port, process, log)
            yield f"sc://127.0.0.1:{port}"
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


@contextlib.contextmanager
def client(url):
    """A new session on the server. It leaves pyspark's mode as it is: see `connect_mode`."""
    from pyspark.sql.connect.session import SparkSession

    session = SparkSession.builder.remote(url).create()
    try:
        yield session
    finally:
        session.stop()


@contextlib.contextmanager
def connect_mode(enabled=True):
    """Point pyspark's module-level functions at Connect sessions, or at classic ones."""
    before = CONNECT_MODE in os.environ
    _set_mode(enabled)
    try:
        yield
    finally:
        _set_mode(before)


def _set_mode(enabled):
    if enabled:
        os.environ[CONNECT_MODE] = "1"
    else:
        os.environ.pop(CONNECT_MODE, None)


def _command(master, port, scratch, conf):
    from pyspark.find_spark_home import _find_spark_home

    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.local.dir": scratch,
        "spark.sql.warehouse.dir": Path(scratch, "warehouse"),
    } | conf
    return [
        str(Path(_find_spark_home(), "bin", "spark-submit")),
        *("--master", master),
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer"),
        *(f"--conf={key}={value}" for key, value in settings.items()),
        "spark-internal",
    ]


def _environment():
    foreign = (CONNECT_MODE, "SPARK_REMOTE", "SPARK_LOCAL_DIRS")
    inherited = {key: value for key, value in os.environ.items() if key not in foreign}
    paths = filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parent.parent)])
    inherited["PYTHONPATH"] = os.pathsep.join(paths)  # so that workers find the tests' functions
    return inherited | {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _await_port(port, process, log):
    deadline = time.monotonic() + _STARTUP_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
            return
        time.sleep(0.1)
    raise RuntimeError(f"The Connect server did not start:\n{log.read_text()[-3000:]}")
