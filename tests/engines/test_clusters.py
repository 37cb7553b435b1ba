"""What real clusters do: encrypt, lose executors, cancel jobs, and have several disks."""

import os
import subprocess
import sys
import threading
import time

import numpy as np
import pyarrow as pa
import pytest

import sparkfastals as sf
from sparkfastals.core.entries import SparkEntries
from sparkfastals.engines.spark import cutting, nodecache, rdd_shuffle
from tests.support import ROOT


@pytest.mark.cluster
def test_an_encrypted_cluster_that_loses_an_executor(tmp_path):
    program = [sys.executable, "-m", "tests.engines.on_a_cluster", tmp_path]
    done = subprocess.run(program, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]


def test_a_cancelled_read_is_not_begun_again(spark, tmp_path):
    def slow(batches):
        (tmp_path / str(time.time_ns())).touch()
        time.sleep(2)
        yield from batches

    def cancel():
        while not any(tmp_path.iterdir()):
            time.sleep(0.02)
        spark.sparkContext.cancelJobGroup("cancelled")

    frame = spark.range(0, 99, 1, 12).selectExpr("id AS user", "id AS item", "1.0D AS rating")
    entries = SparkEntries(frame.mapInArrow(slow, frame.schema), "slow", count=99)
    threading.Thread(target=cancel, daemon=True).start()
    spark.sparkContext.setJobGroup("cancelled", "cancelled")
    try:
        with pytest.raises(Exception, match="cancelled"):
            sf.observed(entries)
    finally:
        spark.sparkContext.setLocalProperty("spark.jobGroup.id", None)
    assert len(list(tmp_path.iterdir())) <= 4


def test_blocks_are_sized_by_bytes_and_cut_evenly(spark):
    short = spark.range(50_000).selectExpr("id AS user", "id % 977 AS item")
    long = short.selectExpr("lpad(string(user), 36, 'u') user", "lpad(string(item), 36, 'é') item")
    frames = (frame.sample(0.5, seed=1) for frame in (short, long))
    few, many = (cutting.cuts_of(frame, 25_000, 1, 4) for frame in frames)
    assert [cutting.choose_blocks(5_000_000, 1, c.entry_bytes) for c in (few, many)] == [1, 7]
    assert cutting.cuts_of(long, 50_000, 1, None).entry_bytes > 400  # also for one core
    ids = pa.array(row.item for row in long.limit(977).collect())
    starts, order = many.deal(1, ids)
    assert np.diff(starts).tolist() == pytest.approx([977 / 4] * 4, rel=0.2)
    dealt = [sorted(ids.take(part).to_pylist()) for part in np.split(order, starts[1:-1])]
    assert [one for part in dealt for one in part] == sorted(ids.to_pylist())


def test_rows_are_counted_without_sparks_internals(spark):
    class Public:
        def select(self):
            return self

        count = spark.range(7).count

    assert rdd_shuffle.count(Public()) == 7


def test_files_go_to_every_disk_and_a_dead_executors_are_removed(tmp_path, monkeypatch):
    disks = [tmp_path / name / "blockmgr-live" for name in "ab"]
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    for name, owner in (("dead", dead.pid), ("other", os.getpid())):
        (folder := tmp_path / "a" / f"blockmgr-{name}" / "sparkfastals-x").mkdir(parents=True)
        (folder / f"owner-{owner}").touch()
    monkeypatch.setenv("SPARK_LOCAL_DIRS", ",".join(map(str, disks)))
    cache = nodecache.NodeCache("fit", key=os.urandom(32))
    for name in map(str, range(20)):
        cache.put("token", name, np.frombuffer(b"a secret id " * 9, np.uint8))
    assert bytes(cache.get("token", "7")).startswith(b"a secret id")
    files = [list(disk.glob("*/token-*")) for disk in disks]
    assert all(files) and not any(b"secret" in file.read_bytes() for disk in files for file in disk)
    cache.remove()
    assert [path.parent.name for path in tmp_path.glob("*/*/sparkfastals-*")] == ["blockmgr-other"]
