"""The option `collect`: where a DataFrame is fitted, and that the driver is never overrun."""

import json
import uuid
import warnings

import numpy as np
import pandas as pd
import pytest

import sparkfastals as sf
from sparkfastals.core import memory, synthetic
from sparkfastals.engines.spark import collecting, driver_room, fetching
from sparkfastals.engines.spark.driver_room import DriverRoom
from sparkfastals.ml import SoftImputeALS

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
QUICK = {"rank": 3, "lam": 2.0, "max_iter": 2, "dtype": "float64"}
MIB = 1 << 20


@pytest.fixture(scope="module")
def table():
    return synthetic.ratings(60, 40, 900, rank=2).to_pandas()


@pytest.fixture
def fetches(monkeypatch):
    """The bytes of each table that comes to the driver."""
    sizes, to_arrow = [], fetching._to_arrow

    def noted(frame):
        found = to_arrow(frame)
        sizes.append(found.nbytes)
        return found

    monkeypatch.setattr(fetching, "_to_arrow", noted)
    return sizes


def with_room(monkeypatch, at_once=MIB, in_pieces=MIB, python=1 << 30):
    monkeypatch.setattr(collecting, "room_of", lambda _: DriverRoom(at_once, in_pieces, python))


def place(frame, collect="auto", duplicates="mean", tables=(), **options):
    """What `fit` would work on."""
    entries = collecting.SparkEntries(frame, "the DataFrame")
    return collecting.placed(entries, collect, duplicates, sf.options.FitOptions(**options), tables)


def numbers(session, rows, user="int(id)", partitions=2):
    ids = session.range(0, rows, 1, partitions)
    return ids.selectExpr(f"{user} AS user", "int(id % 7) AS item", "float(id % 5) AS rating")


def test_a_small_frame_gives_the_model_of_the_fit_in_process(any_session, table, capsys):
    table = table.assign(item="é" + table.item.astype(str))
    expected = sf.fit(table, **QUICK)
    found = sf.fit(any_session.createDataFrame(table), collect="auto", **QUICK)
    assert found.training.engine == "local"
    assert capsys.readouterr().err.count("Working on the driver, which has fetched the 900") == 1
    assert found.users.ids.equals(expected.users.ids)
    assert found.items.ids.equals(expected.items.ids)
    np.testing.assert_allclose(found.history, expected.history, rtol=1e-12)


def test_the_estimator_takes_three_jobs_and_follows_the_environment(spark, table, monkeypatch):
    frame, context, group = spark.createDataFrame(table), spark.sparkContext, uuid.uuid4().hex
    monkeypatch.delenv("SPARKFASTALS_COLLECT")
    context.setLocalProperty("spark.jobGroup.id", group)
    try:
        model = SoftImputeALS().fit(frame.repartition(2).localCheckpoint(False))
    finally:
        context.setLocalProperty("spark.jobGroup.id", None)
    assert len(context.statusTracker().getJobIdsForGroup(group)) <= 3 + 1  # and its own shuffle
    assert model.model.training.engine == "local"
    assert dict(model.userFactors.dtypes)["id"] == "int"
    assert (
        SoftImputeALS(collect="never", regParam=0.1, maxIter=1).fit(frame).model.training.engine
        == "spark"
    )
    monkeypatch.setenv("SPARKFASTALS_COLLECT", "no")
    with pytest.raises(sf.InputError, match="SPARKFASTALS_COLLECT is 'no'"):
        SoftImputeALS().fit(frame)


@pytest.mark.parametrize(
    "rows", ["(1, 1, 2D), (NULL, 2, 3D)", "(1, 1, 2D), (1, 2, NULL)", "(1, 1, double('nan'))"]
)
def test_unusable_rows_get_the_words_of_the_spark_engine(spark, rows):
    frame = spark.sql(f"SELECT * FROM VALUES {rows} AS t(user, item, rating)")

    def complaint(collect):
        with warnings.catch_warnings(), pytest.raises((sf.InputError, sf.DataWarning)) as caught:
            warnings.simplefilter("error", sf.DataWarning)
            sf.observed(frame, collect=collect, blocks=1)
        return caught.type, str(caught.value)

    assert complaint("always") == complaint("never")


def test_large_partitions_come_in_pieces_and_the_last_repeat_still_counts(
    any_session, monkeypatch, fetches
):
    with_room(monkeypatch, at_once=20_000)
    monkeypatch.setattr(fetching, "_PIECE_BYTES", 10_000)
    frame = numbers(any_session, 3000, "int(id % 11)")
    with pytest.warns(sf.DataWarning, match="2,923 entries repeat"):
        data = sf.observed(frame, collect="always", duplicates="last")
    found = sf.mult_by_xstar(data, np.zeros((11, 1)), np.zeros((7, 1)), np.eye(7))
    last = np.arange(3000 - 77, 3000)
    np.testing.assert_array_equal(found[last % 11, last % 7], last % 5)
    assert len(fetches) == 1


def test_long_ids_count_by_their_bytes(spark, monkeypatch, fetches):
    with_room(monkeypatch)
    frame = numbers(spark, 1000, "repeat('é', 600) || id")
    assert place(frame).count == 1000
    with pytest.raises(sf.InputError, match=r"1,000 rows cannot be fetched.*1.16 MiB.*allow 1 MiB"):
        place(frame, "always")
    assert not fetches


@pytest.mark.parametrize(
    "grown", [{"rows": 500_000}, {"rows": 100, "user": "repeat('x', 99999)"}, {"partitions": 40}]
)
def test_a_frame_that_grows_after_it_is_counted_is_cut_off_and_dropped(spark, fetches, grown):
    census = fetching.Census(numbers(spark, 100, "string(id)"))
    census._frame = numbers(spark, **{"rows": 5000, "user": "string(id)"} | grown)
    room = DriverRoom(50_000, 50_000, 1 << 30)
    assert census.fetch(room) is None
    assert census.fetch_in_pieces(room) is None
    assert len(fetches) == 2
    assert max(fetches) < 51_000


def test_an_unstable_frame_is_fitted_from_one_read(spark, tmp_path):
    def read(batches):
        number = len(list(tmp_path.iterdir())) + 1
        (tmp_path / str(number)).touch()
        for batch in batches:
            yield batch[: 50 + number].assign(rating=np.float32(number))

    frame = numbers(spark, 100, partitions=1)
    found = place(frame.mapInPandas(read, frame.schema)).table
    assert found["rating"].to_pylist() == [2] * 52


def test_a_model_that_is_too_large_for_the_driver_stays_on_the_cluster(spark, monkeypatch):
    frame = numbers(spark, 2000).selectExpr("user", "user AS item", "rating")
    with_room(monkeypatch, python=20 * MIB)
    assert len(place(frame, rank=8).table) == 2000
    assert place(frame, rank=512).count == 2000
    with pytest.raises(sf.InputError, match="2,000 items at rank 512 needs more memory than"):
        place(frame, "always", rank=512)
    monkeypatch.setattr(memory, "DISTRIBUTED_ROWS", 2000)
    assert place(frame, rank=8, tables=(None, frame)).count == 2000
    monkeypatch.setattr(collecting, "_SMALL_MODEL", 100_000)
    assert place(frame, rank=8).count == 2000
    assert len(place(frame, "always", rank=8).table) == 2000


def test_a_cluster_with_more_cores_than_the_driver_keeps_much_work(spark, monkeypatch):
    monkeypatch.setattr(collecting, "_WORK_OF_A_JOB", 1000)
    monkeypatch.setenv("SPARKFASTALS_THREADS", "1")
    assert place(numbers(spark, 100)).count == 100
    assert len(place(numbers(spark, 20)).table) == 20
    monkeypatch.setenv("SPARKFASTALS_THREADS", "2")
    assert len(place(numbers(spark, 100)).table) == 100


def test_the_room_follows_the_settings_and_the_container(connect, monkeypatch):
    def room(**settings):
        named = {f"spark.driver.{name}": value for name, value in settings.items()}
        monkeypatch.setattr(driver_room, "setting", lambda _, name: named.get(name, ""))
        return driver_room.room_of(connect)

    monkeypatch.setattr(driver_room, "is_local", lambda _: False)
    assert 50e6 < room().at_once < room().in_pieces < 512 * MIB  # where the session tells nothing
    assert room(maxResultSize="10m").in_pieces < 10 * MIB
    assert room(maxResultSize="0", memory="8g").in_pieces > 1024 * MIB
    assert room(memory="512m").at_once < 512 * MIB / 10
    monkeypatch.setattr(memory, "physical_memory", lambda: 64 * MIB)
    assert room().python < 0


def test_commands_on_few_local_rows_start_no_spark(run, table, tmp_path, monkeypatch):
    from sparkfastals.cli.session import Where

    def session(where):
        assert where.master is None, "Spark was asked for"
        return in_process(where)

    in_process = Where.session
    monkeypatch.setattr(Where, "session", session)
    source, master = tmp_path / "in.csv", ("--master", "local[2]")
    pd.concat([table, table[:1].assign(rating=None)]).to_csv(source, index=False)
    fit = "fit", source, "--out", tmp_path / "model", "--lambda", 2, *master
    result = run(*fit, "--collect", "auto")
    assert result.stderr.count("Spark is not started") == result.stderr.count("no rating") == 1
    run("retrain", "--input", source, "--store", tmp_path / "store", "--collect", "auto", *master)
    with pytest.raises(AssertionError, match="Spark was asked for"):
        run(*fit, "--collect", "never")
    monkeypatch.setattr(collecting, "_SMALL_MODEL", 1000)
    with pytest.raises(AssertionError, match="Spark was asked for"):
        run(*fit, "--collect", "auto")


def test_retrain_fetches_once_and_judges_as_in_process(spark, run, table, tmp_path, fetches):
    spark.createDataFrame(table).createOrReplaceTempView("few_ratings")
    table.to_parquet(tmp_path / "in.parquet")

    def record(source, *flags):
        store = tmp_path / str(len(flags))
        found = run("retrain", "--input", source, "--store", store, "--json", "--force", *flags)
        return json.loads(found.stdout)

    found = record("few_ratings", "--master", "local[2]", "--collect", "auto")
    expected = record(tmp_path / "in.parquet")
    assert len(fetches) == 1
    assert found["data"] == expected["data"]
    assert found["new"] == pytest.approx(expected["new"])
