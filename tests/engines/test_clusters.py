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
from sparkfastals.core.serializing import restore, serialize
from sparkfastals.engines.spark import block_ranges, cluster, wire_format
from sparkfastals.engines.spark.rdd import RddBackend
from sparkfastals.engines.spark.task_files import ExecutorCache, TaskFiles
from tests.support import ROOT


def run_on_a_cluster(program):
    command = [sys.executable, "-m", "tests.engines.on_a_cluster", program]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr[-4000:]


@pytest.mark.cluster
def test_a_fit_on_two_executors_gives_the_local_model():
    run_on_a_cluster("undisturbed")


@pytest.mark.cluster
@pytest.mark.extended
@pytest.mark.parametrize("program", ["shared", "routed", "two_hosts", "growing", "all_lost"])
def test_disturbed_fits_on_separate_executors(program):
    run_on_a_cluster(program)


def test_workers_that_are_not_reused_get_a_warning(spark, monkeypatch):
    monkeypatch.setattr(cluster, "setting", lambda _, name: "false" * name.endswith("reuse"))
    with pytest.warns(RuntimeWarning, match="worker.reuse is false"):
        cluster.Cluster(RddBackend(spark))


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
    few, many = (block_ranges.sample_ranges(frame, 25_000, 1, 4) for frame in frames)
    assert [block_ranges.choose_blocks(5_000_000, 1, c.entry_bytes) for c in (few, many)] == [1, 7]
    assert block_ranges.sample_ranges(long, 50_000, 1, None).entry_bytes > 400  # also for one core
    ids = pa.array(row.item for row in long.limit(977).collect())
    starts, order = many.deal(1, ids)
    assert np.diff(starts).tolist() == pytest.approx([977 / 4] * 4, rel=0.2)
    dealt = [sorted(ids.take(part).to_pylist()) for part in np.split(order, starts[1:-1])]
    assert [one for part in dealt for one in part] == sorted(ids.to_pylist())


def test_files_go_to_every_disk_and_a_neighbours_are_left_alone(tmp_path, monkeypatch):
    disks = [tmp_path / name / "blockmgr-own" for name in "ab"]
    for fit in ("fit", "neighbour"):
        (folder := tmp_path / "a" / "blockmgr-other" / f"sparkfastals-{fit}").mkdir(parents=True)
        (folder / "token-0").touch()
    monkeypatch.setenv("SPARK_LOCAL_DIRS", ",".join(map(str, disks)))
    task = TaskFiles(cache := ExecutorCache("fit"), None, os.urandom(32))
    for name in range(20):
        task.put(f"token-{name}", np.frombuffer(b"a secret id " * 9, np.uint8))
    assert bytes(task.get("token-7")).startswith(b"a secret id")
    files = [list(disk.glob("*/token-*")) for disk in disks]
    assert all(files) and not any(b"secret" in file.read_bytes() for disk in files for file in disk)
    cache.keep_only(frozenset())
    assert len(list(tmp_path.glob("*/*/*/token-*"))) == 2
    cache.remove()
    assert [path.name for path in tmp_path.glob("*/*/sparkfastals-*")] == ["sparkfastals-neighbour"]


def test_records_are_put_together_in_any_order():
    rng = np.random.default_rng(0)
    values = {str(size): [rng.random(size), "text"] for size in (0, 5, 30_720, 100_000)}
    parts = [
        record._replace(data=b"".join(record.data))
        for name, value in values.items()
        for record in wire_format.split(wire_format.FILE, 3, name, serialize(value))
    ]
    assert len(parts) == 1 + 1 + 2 + 4
    found = wire_format.assembled(parts[at] for at in rng.permutation(len(parts)))
    np.testing.assert_equal({name: restore(content) for _, _, name, content in found}, values)
