"""Fixtures shared by all tests: real Spark on loopback, the real data, the command line."""

import collections
import gc
import os
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from tests import connect_server

pytest_plugins = ["tests.fixtures"]

os.environ.update(
    SPARK_LOCAL_IP="127.0.0.1",
    PYSPARK_PYTHON=sys.executable,
    SPARKFASTALS_COLLECT="never",  # or else no test's data would be large enough to stay on Spark
    # The tests' JVMs do too little work to repay the optimising compiler or a concurrent collector,
    # and spend much of their time on checking Spark's classes.
    JAVA_TOOL_OPTIONS="-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote",
    # Read when NumPy is imported. BLAS's threads spin while they wait, on the other worker's core.
    OPENBLAS_NUM_THREADS="1",
    MLFLOW_DISABLE_TELEMETRY="true",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="made-up-key",
    AWS_SECRET_ACCESS_KEY="made-up-secret",
    AWS_DEFAULT_REGION="us-east-1",
)
if (_ARCHIVE := Path(sys.prefix, "spark.jsa")).exists():  # from scripts/archive_classes.py
    os.environ["JAVA_TOOL_OPTIONS"] += f' "-XX:SharedArchiveFile={_ARCHIVE}" -Xlog:disable'
_SECONDS = {"spark": 2, "slow": 5, "cluster": 10}  # roughly what a mark adds to a test


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")
    parser.addoption("--no-extended", action="store_true", help="leave out the extended tests")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"Skipped under --no-skips: {report.longrepr}"


def sessions_of(item):
    """The session fixtures that a test takes, or names in a parameter for `getfixturevalue`."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    names = {*item.fixturenames, *(value for value in parameters if isinstance(value, str))}
    if "connect_url" in names:
        names.add("connect")
    return names & {"spark", "connect"}


def pytest_collection_modifyitems(config, items):
    if config.getoption("--no-extended"):
        items[:] = [item for item in items if not item.get_closest_marker("extended")]
    cost = collections.Counter()
    for item in items:
        if sessions_of(item):
            item.add_marker(pytest.mark.spark)
        if "connect" in sessions_of(item):
            item.add_marker(pytest.mark.connect)
        cost[item.path] += 0.1 + sum(_SECONDS.get(mark.name, 0) for mark in item.iter_markers())
    # A long file that began last would leave a core idle.
    items.sort(key=lambda item: (-cost[item.path], item.path))


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_protocol(item):
    """pyspark has one mode for the whole process, so set it for each test and its fixtures."""
    with connect_server.connect_mode(sessions_of(item) == {"connect"}):
        yield


@pytest.fixture(scope="module", autouse=True)
def _frozen_imports():
    """Or else the collector walks all that was ever imported, and so does pyarrow 14 for a CSV."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _messages_on_stderr():
    """pytest gives the root logger handlers, which would take our messages from `capsys`."""
    from sparkfastals import messages

    with messages.printed():
        yield


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    session = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", "2")
        .config("spark.sql.warehouse.dir", str(tmp_path_factory.mktemp("warehouse")))
        .config("spark.local.dir", str(tmp_path_factory.mktemp("spark-local")))
        .getOrCreate()
    )
    session.sparkContext.setLogLevel("OFF")
    yield session
    session.stop()


@pytest.fixture(scope="session")
def connect_scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("connect")


@pytest.fixture(scope="session")
def connect_url(connect_scratch):
    conf = {"spark.sql.shuffle.partitions": "2"}
    with connect_server.server(conf=conf, folder=connect_scratch) as url:
        yield url


@pytest.fixture(scope="session")
def connect(connect_url):
    with connect_server.client(connect_url) as session:
        yield session


@pytest.fixture(scope="session", params=["spark", "connect"])
def any_session(request):
    """The classic session, and then the Connect one."""
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets that docs/development.md describes."""
    folder = os.environ.get("SPARKFASTALS_DATA")
    if not folder:
        pytest.skip("SPARKFASTALS_DATA does not name the folder of real data")
    return Path(folder)


@pytest.fixture
def run():
    """Run a command in this process and check its exit code. Has `.stdout` and `.stderr`."""
    from sparkfastals.cli.main import cli

    # Before 8.2, click keeps the two streams apart only when asked to.
    apart = {"mix_stderr": False} if hasattr(CliRunner(), "mix_stderr") else {}

    def invoke(*arguments, code=0):
        result = CliRunner(**apart).invoke(cli, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == code, result.stdout + result.stderr
        return result

    return invoke
