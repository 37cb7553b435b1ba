"""Ratings, engines, awkward paths, a local stand-in for AWS, and real processes."""

import contextlib
import os
import subprocess
import sys
import time
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import sparkfastals as sf
from sparkfastals.core import synthetic

AWKWARD = """it's a "$HOME" $(touch pwned) é"""


@pytest.fixture(scope="session")
def ratings():
    return synthetic.ratings(400, 120, 16_000, 4, 0.4, 0)


@pytest.fixture(scope="session")
def ratings_file(ratings, tmp_path_factory):
    file = tmp_path_factory.mktemp("ratings") / "ratings.parquet"
    pq.write_table(ratings, file)
    return file


@pytest.fixture(scope="session")
def models(ratings):
    """Two models that differ in both tables."""
    return [sf.fit(ratings, rank=16, lam=lam) for lam in (8, 12)]


@pytest.fixture(scope="session")
def same():
    def check(one, other):
        sides = [(one.users, other.users), (one.items, other.items)]
        return one.lam == other.lam and all(
            a.ids == b.ids
            and np.array_equal(a.factors, b.factors)
            and np.array_equal(a.bias, b.bias)
            for a, b in sides
        )

    return check


@pytest.fixture
def awkward(tmp_path):
    """A folder whose name a shell would take apart."""
    (tmp_path / AWKWARD).mkdir()
    return tmp_path / AWKWARD


@pytest.fixture(scope="session")
def moto_url():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


class Bucket:
    def __init__(self, url):
        import boto3

        self.url, self.name = url, f"bucket-{uuid.uuid4().hex[:8]}"
        self.client = boto3.client("s3", endpoint_url=url)
        self.client.create_bucket(Bucket=self.name)

    def uri(self, key, credentials=""):
        endpoint = self.url.removeprefix("http://")
        options = f"scheme=http&region=us-east-1&endpoint_override={endpoint}"
        return f"s3://{credentials}{self.name}/{key}?{options}"

    def files(self):
        found = self.client.list_objects_v2(Bucket=self.name).get("Contents", [])
        keys = [entry["Key"] for entry in found if not entry["Key"].endswith("/")]
        return {
            key: self.client.get_object(Bucket=self.name, Key=key)["Body"].read() for key in keys
        }


@pytest.fixture
def bucket(moto_url, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto_url)
    return Bucket(moto_url)


class Command:
    """A process whose descendants can be found, even orphaned, by a mark in their environment."""

    def __init__(self, arguments, folder, environment):
        self._mark = uuid.uuid4().hex
        self._out, self._err = (folder / f"{self._mark}.{name}" for name in ("out", "err"))
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen(
                [str(argument) for argument in arguments],
                env={**os.environ, **environment, "STARTED_BY_TEST": self._mark},
                cwd=folder,
                stdout=out,
                stderr=err,
            )

    stdout = property(lambda self: self._out.read_text())
    stderr = property(lambda self: self._err.read_text())

    def family(self):
        """The command lines of this process and all that it started, by process id."""
        found = {}
        for folder in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if self._mark.encode() in (folder / "environ").read_bytes():
                    found[int(folder.name)] = (folder / "cmdline").read_text()
        return found

    def until(self, condition, seconds=600):
        deadline = time.monotonic() + seconds
        while not condition():
            assert self.process.poll() is None or condition(), self.stdout + self.stderr
            assert time.monotonic() < deadline, self.stdout + self.stderr
            time.sleep(0.02)

    def finish(self, code=0):
        """Wait for the exit code, and for all that the command started to be gone."""
        assert self.process.wait(900) == code, self.stdout + self.stderr
        deadline = time.monotonic() + (2 if code >= 0 else 60)  # orphans take longer to notice
        while self.family() and time.monotonic() < deadline:
            time.sleep(0.1)
        assert self.family() == {}
        return self

    def kill_family(self):
        for pid in self.family():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, 9)
        self.process.wait()


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Start `python -m sparkfastals ARGUMENTS`, or another program."""
    started = []

    def begin(*arguments, program=(sys.executable, "-m", "sparkfastals"), **environment):
        started.append(Command([*program, *arguments], tmp_path_factory.mktemp("cwd"), environment))
        return started[-1]

    yield begin
    for command in started:
        command.kill_family()


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    return request.param


@pytest.fixture
def on_engine(engine, request):
    """Turn a pandas table, or an array with NaN for missing, into input for the engine."""

    def convert(data):
        if isinstance(data, np.ndarray):
            users, items = np.nonzero(~np.isnan(data))
            data = pd.DataFrame({"user": users, "item": items, "rating": data[users, items]})
        if engine == "local":
            return data
        return request.getfixturevalue("spark").createDataFrame(data).coalesce(2)

    return convert


@pytest.fixture
def refuse_cache(monkeypatch):
    """Make `persist` and `cache` fail on Connect, as they do on Databricks' serverless compute."""
    from pyspark.errors import AnalysisException
    from pyspark.sql.connect.dataframe import DataFrame

    def refuse(*_, **__):
        raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported.")

    monkeypatch.setattr(DataFrame, "persist", refuse)


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def save(content, name="ratings.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
