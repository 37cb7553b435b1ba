"""What is sent to every task lies once on an executor."""

import mmap
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from pyarrow import fs

from sparkfastals.core.locations import Location
from sparkfastals.core.serializing import serialize
from sparkfastals.engines.spark import sending
from sparkfastals.engines.spark.connect import Staged
from sparkfastals.engines.spark.sessions import backend_of
from sparkfastals.engines.spark.task_files import StagingFolder

LARGE = np.arange(300_000.0)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """This process as an executor's worker. Lists the files in its scratch folder."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(folder))
    return lambda: [path for path in folder.glob("*/*") if path.suffix != ".lock"]


@pytest.mark.parametrize("lasting", [False, True])
def test_sparks_workers_map_the_same_file(any_session, lasting):
    def file_of_value():
        address = handle.value.ctypes.data
        for line in Path("/proc/self/maps").read_text().splitlines():
            span, *_, inode, path = [*line.split(), ""][:6]
            low, high = (int(end, 16) for end in span.split("-"))
            if low <= address < high:
                return f"{handle.value.sum():.0f} {address % 64} {inode} {path}"

    backend = backend_of(any_session, lasting=lasting)
    handle = backend.send(LARGE)
    [answer] = backend.ask(file_of_value, tasks=4)
    handle.destroy()
    total, misalignment, _, path = answer.split()
    assert (float(total), misalignment) == (LARGE.sum(), "0")
    assert path.startswith("/")


def test_workers_that_race_build_a_value_once(scratch):
    def build():
        builds.append(1)
        time.sleep(0.05)
        return LARGE

    builds = []
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda _: sending.shared("name", build, None), range(4)))
    assert len(builds) == len(scratch()) == 1
    sending.LANDED.remove()
    values.append(sending.shared("name", build, None))
    np.testing.assert_array_equal(values, [LARGE] * 5)


def test_an_executor_keeps_only_the_newest_files(scratch):
    for number in range(9):
        sending.shared(f"name{number}", lambda: LARGE, None)
        os.utime(f"{sending.LANDED.path(f'name{number}')}.lock", (number, number))
    assert sorted(path.name[-1] for path in scratch()) == list("5678")


def test_a_worker_that_cannot_write_has_its_own_copy(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path / "file"))
    assert not isinstance(sending.landed("name", lambda: [b"content"]), mmap.mmap)
    np.testing.assert_array_equal(sending.shared("name", lambda: LARGE, None), LARGE)


def test_what_must_be_encrypted_lands_only_so(scratch, tmp_path):
    secret, key = np.frombuffer(b"a secret" * 200_000, np.uint8), os.urandom(32)
    remote = fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem())
    staging = StagingFolder(Location(remote, "bucket", "bucket"))
    staging.folder.make_folder()
    values = [
        sending.shared("name", lambda: secret, key),
        sending.Pickled(serialize(secret), False, private=True).value,
        Staged(serialize(secret, key), False, staging, key).value,
    ]
    np.testing.assert_array_equal(values, [secret] * 3)
    [landed] = scratch()
    assert b"a secret" not in landed.read_bytes()
