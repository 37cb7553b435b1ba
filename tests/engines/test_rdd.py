"""What is particular to the Spark engine."""

import contextlib
import os
import shutil
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkfastals as sf
from sparkfastals.core.synthetic import ratings
from sparkfastals.engines import raw_blocks
from sparkfastals.engines.spark import backend, jobs, rdd
from sparkfastals.engines.spark.shuffle import partition_keys
from sparkfastals.engines.spark.wire_format import FILE, Record
from tests.support import dense

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
QUICK = {"lam": 3, "rank": 4, "max_iter": 1}
SCHEMA = "user long, item long, rating double"


@pytest.fixture(scope="module")
def table():
    return ratings(80, 50, 1500).to_pandas()


@pytest.fixture
def frame(spark, table):
    return spark.createDataFrame(table)


def assert_same_entries(data, table):
    expected = table.pivot(index="user", columns="item", values="rating").fillna(0)
    users, items = expected.shape
    found = sf.mult_by_xstar(data, np.zeros((users, 1)), np.zeros((items, 1)), np.eye(items))
    np.testing.assert_array_equal(found, expected)


def scratch(spark, pattern):
    return list(Path(spark.sparkContext.getConf().get("spark.local.dir")).rglob(pattern))


@pytest.mark.parametrize("blocks", [1, 5])
def test_engines_agree_for_any_number_of_blocks(frame, table, blocks, monkeypatch):
    monkeypatch.setattr(rdd, "_INLINE_BYTES", 0)
    local = sf.fit(table, blocks=blocks + 1, **QUICK)
    model = sf.fit(frame.repartition(3), blocks=blocks, **QUICK)
    assert (model.training.engine, local.training.engine) == ("spark", "local")
    np.testing.assert_allclose(dense(model), dense(local), atol=1e-6)


def test_ids_that_take_a_job_to_fetch_outlast_the_data(spark):
    frame = spark.range(200_001).selectExpr("id AS user", "id % 3 AS item", "1.0d AS rating")
    with sf.observed(frame.coalesce(1), blocks=1) as data:
        pass
    assert data.user_ids.tolist() == [*range(200_001)]


def test_more_blocks_than_rows(spark):
    rows = [(1, 1, 2.0), (1, 2, 3.0), (2, 1, 5.0)]
    model = sf.fit(spark.createDataFrame(rows, SCHEMA), blocks=6, **QUICK)
    local = sf.fit(pd.DataFrame(rows, columns=["user", "item", "rating"]), **QUICK)
    np.testing.assert_allclose(dense(model), dense(local), atol=1e-6)


@contextlib.contextmanager
def setting(spark, key, value):
    spark.conf.set(key, value)
    try:
        yield
    finally:
        spark.conf.unset(key)


@pytest.mark.parametrize(
    ("name", "value"),
    [("useLargeVarTypes", "true"), ("compression.codec", "zstd"), ("maxRecordsPerBatch", "7")],
)
def test_the_sessions_arrow_settings_do_not_change_the_entries(spark, table, name, value):
    table = table.assign(user="é" + table.user.astype(str))
    frame = spark.createDataFrame(table)
    with setting(spark, f"spark.sql.execution.arrow.{name}", value):
        assert_same_entries(frame, table)


def test_executors_read_the_input_under_the_sessions_settings(spark, tmp_path):
    (tmp_path / "days.csv").write_text("1,1/2/2020,3\n2,3/2/2020,4\n")
    key = "spark.sql.legacy.timeParserPolicy"
    with setting(spark, key, "LEGACY"):  # which alone takes a day of one digit for "dd"
        reader = spark.read.schema("user int, item date, rating float")
        frame = reader.csv(str(tmp_path / "days.csv"), dateFormat="dd/MM/yyyy")
        with sf.observed(frame, blocks=1) as data:
            pass
    assert data.item_ids.tolist() == ["2020-02-01", "2020-02-03"]
    assert spark.sparkContext.getLocalProperty(key) is None


def test_a_fit_keeps_sparks_python_workers_alive(spark, frame):
    def workers():
        tasks = spark.sparkContext.parallelize(range(4), 4)
        return set(tasks.mapPartitions(lambda part: [os.getpid() for _ in part]).collect())

    before = workers()
    sf.fit(frame, **QUICK)
    assert before <= workers()


@pytest.mark.slow
def test_engines_choose_the_same_lambda(frame, table):
    local, model = (sf.fit(data, rank=4, max_iter=1) for data in (table, frame))
    assert model.lam == pytest.approx(local.lam)
    np.testing.assert_allclose(dense(model), dense(local), atol=1e-5)


def test_each_block_has_a_partition_to_itself(spark):
    keys = partition_keys(7)
    frame = spark.createDataFrame([(key,) for key in keys], "key int").repartition(7, "key")
    assert dict(frame.selectExpr("key", "spark_partition_id()").collect()) == {
        key: partition for partition, key in enumerate(keys)
    }


def test_an_iteration_takes_two_jobs_and_lengthens_no_lineage(spark, frame, monkeypatch):
    def record(*_):
        kept = context._jsc.getPersistentRDDs()
        lineage = sum(len(kept[at].toDebugString().splitlines()) for at in set(kept) - before)
        sizes.append((len(context.statusTracker().getJobIdsForGroup(group)), lineage))

    context, group, sizes = spark.sparkContext, uuid.uuid4().hex, []
    before = set(context._jsc.getPersistentRDDs())
    monkeypatch.setattr("sparkfastals.training.monitor.FitMonitor.record", record)
    context.setJobGroup(group, "counted")
    sf.fit(frame, blocks=1, **QUICK | {"max_iter": 4, "tol": 0})
    context.setLocalProperty("spark.jobGroup.id", None)
    assert np.diff(sizes, axis=0).tolist() == [[2, 0]] * 3


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"implicit": True, "time_col": "time"}])
def test_a_fit_that_tunes_itself_takes_at_most_fifty_jobs(spark, options):
    table = ratings(1500, 300, 60_000).to_pandas()
    table["time"] = pd.to_datetime(np.arange(len(table)) * 7919 % 20_000, unit="h")
    table["rating"] = table.rating.abs() + 1
    context, group = spark.sparkContext, uuid.uuid4().hex
    frame = spark.createDataFrame(table)
    context.setJobGroup(group, "counted")
    model = sf.fit(frame, rank=8, blocks=2, collect="never", **options)
    context.setLocalProperty("spark.jobGroup.id", None)
    assert model.training.engine == "spark"
    assert 10 < len(context.statusTracker().getJobIdsForGroup(group)) <= 50


def test_a_changing_frame_gives_x_and_its_transpose_the_same_entries(spark):
    def draw(batches):
        for batch in batches:
            rng = np.random.default_rng()
            columns = {name: rng.integers(20, size=len(batch)) for name in ("user", "item")}
            yield pd.DataFrame(columns | {"rating": rng.random(len(batch))})

    frame = spark.range(600, numPartitions=2).mapInPandas(draw, SCHEMA)
    with pytest.warns(sf.DataWarning, match="repeat"), sf.observed(frame, blocks=2) as data:
        none, eye = np.zeros((20, 1)), np.eye(20)
        by_rows = sf.mult_by_xstar(data, none, none, eye)
        by_columns = sf.mult_by_xstar_transpose(data, none, none, eye)
        assert np.count_nonzero(by_rows) == data.entries
    np.testing.assert_array_equal(by_rows, by_columns.T)


@pytest.mark.parametrize("changes", [False, True])
def test_lost_blocks_are_rebuilt_only_from_the_same_entries(spark, table, tmp_path, changes):
    def read(_):
        yield pd.read_parquet(path)

    path = str(tmp_path / "ratings.parquet")
    table.to_parquet(path)
    frame = spark.range(1, numPartitions=1).mapInPandas(read, "user int, item int, rating float")
    with sf.observed(frame, blocks=2) as data:
        table.assign(rating=table.rating + changes).to_parquet(path)
        copies = scratch(spark, "sparkfastals-*")
        assert copies
        for folder in copies:
            shutil.rmtree(folder)
        raw = data._blocks._cluster._raw.rdd
        raw.unpersist(True).cleanShuffleDependencies(True)
        if changes:
            with pytest.raises(sf.InputError, match="different entries"):
                assert_same_entries(data, table)
        else:
            assert_same_entries(data, table)


def test_a_task_whose_input_broke_off_spoils_no_file(spark, frame, table, monkeypatch):
    """PySpark takes a closed connection for the end of a task's input, as after a failed fetch."""
    with sf.observed(frame, blocks=1) as data:
        [folder] = scratch(spark, "sparkfastals-*")
        monkeypatch.setenv("SPARK_LOCAL_DIRS", str(folder.parent))
        batches = pa.Table.from_pandas(table[:99]).to_batches()
        pieces = [
            Record(FILE, *piece) for piece in raw_blocks.deal(batches, raw_blocks.BlockRanges(1))
        ]
        before = len(list(folder.iterdir()))
        list(jobs.build(data._blocks._cluster.task_files(), "mean", 1, False, pieces))
        assert_same_entries(data, table)
        assert len(list(folder.glob("raw-*"))) == before + 2


@pytest.mark.parametrize(("fails", "large"), [(False, False), (True, True)])
def test_a_fit_leaves_the_session_as_it_was(spark, frame, fails, large, monkeypatch):
    def state():
        return {
            "cached": set(context._jsc.getPersistentRDDs()),
            "conf": dict(spark.sql("set").collect()),
            "files": set(os.listdir(context._temp_dir)),
            "copies": scratch(spark, "sparkfastals-*"),
            "shuffles": set(scratch(spark, "shuffle_*.data")),
        }

    def recorded(broadcast, *arguments, plain=rdd._Unpickled.dump):
        broadcasts.append(broadcast)
        plain(broadcast, *arguments)

    def interrupt(*_):
        raise KeyboardInterrupt

    context, broadcasts = spark.sparkContext, []
    monkeypatch.setattr(rdd._Unpickled, "dump", recorded)
    monkeypatch.setattr(backend, "is_local", lambda _: not large)
    monkeypatch.setattr(rdd, "_INLINE_BYTES", 0)
    if large:
        monkeypatch.setattr("sparkfastals.core.memory.layouts", lambda *_: [(0,)])
    before = state()
    if fails:
        monkeypatch.setattr("sparkfastals.training.monitor.FitMonitor.record", interrupt)
        with pytest.raises(KeyboardInterrupt):
            sf.fit(frame, **QUICK)
    else:
        sf.fit(frame, **QUICK)
    after = state()
    for name in ("cached", "files", "shuffles"):
        assert after.pop(name) <= before.pop(name)
    assert after == before
    assert bool(broadcasts) == large
    assert not any(one._jbroadcast.isValid() for one in broadcasts)


def test_the_shuffles_of_the_callers_own_data_are_left_alone(spark):
    pairs = spark.sparkContext.parallelize([((1, 2), 3.0)], 1).reduceByKey(max, 1)
    rows = pairs.map(lambda pair: (*pair[0], pair[1]))
    before = set(scratch(spark, "shuffle_*.data"))
    rows.count()
    [own] = set(scratch(spark, "shuffle_*.data")) - before
    sf.observed(spark.createDataFrame(rows, SCHEMA), blocks=1).close()
    assert own.exists()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "no ratings"),
        ([(1, 1, None), (1, 2, float("nan"))], "no ratings"),
        ([(1, 1, 1.0), (None, 2, 3.0)], "missing or fractional id"),
        ([(1, 1, 1.0), (4, 2, float("inf"))], r"infinite .*user 4, item 2"),
    ],
)
def test_bad_frames_are_refused_and_leave_nothing(spark, rows, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fit(spark.createDataFrame(rows, SCHEMA))
    assert not scratch(spark, "sparkfastals-*")


def test_factors_beyond_the_session_are_refused_with_the_settings(spark):
    frame = spark.range(70_000).selectExpr("id as user", "id as item", "1.0d as rating")
    with pytest.raises(sf.InputError, match=r"set spark\.driver\.memory to at least \d+m"):
        sf.fit(frame, method="als", rank=1024, dtype="float64")  # which distributes no side
