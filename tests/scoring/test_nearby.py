"""Small work is done on the driver, with Spark's results; and Spark's own takes few jobs."""

import contextlib
import uuid
from dataclasses import replace

import pandas as pd
import pytest

import sparkfastals as sf
from sparkfastals.core.kinds import EVENTS
from sparkfastals.ml import SoftImputeALSModel
from sparkfastals.model.data import with_notes
from sparkfastals.scoring.spark import nearby, shares
from tests.scoring.support import made_up, rows_of, some_ratings, sorted_top

pytestmark = pytest.mark.filterwarnings("ignore:The model's lists do no better")
MODEL = made_up(ties=True)
TRAIN, TEST = some_ratings(MODEL), some_ratings(MODEL, 100, seed=2)


@contextlib.contextmanager
def no_tasks():
    def refuse(*_):
        raise AssertionError("the model was sent")

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARKFASTALS_COLLECT", "auto")
        patch.setattr(shares, "ship", refuse)
        patch.setattr("sparkfastals.scoring.spark.predictions.ship", refuse)
        yield


def test_small_work_needs_no_task(any_session):
    train, test = map(any_session.createDataFrame, (TRAIN, TEST))
    asked = any_session.createDataFrame([("10",), ("new",), ("10",), (None,)], "user string")
    als = SoftImputeALSModel(MODEL)

    def results():
        frames = [
            MODEL.recommend(asked, 2, exclude=train),
            MODEL.similar_items(test.select("item"), 2),
            als.recommendForAllItems(2, exclude=train),
            als.recommendForUserSubset(asked.limit(0), 2),
        ]
        return [(frame.schema, sorted(rows_of(frame))) for frame in frames]

    with no_tasks():
        found, facts = results(), sf.evaluate(MODEL, test, exclude=train)
    assert found == results()
    assert facts == pytest.approx(sf.evaluate(MODEL, TEST, exclude=TRAIN))


@pytest.mark.parametrize("limit", ["_FEW_ROWS", "_FEW_RESULTS", "TASK_WORK"])
def test_large_work_is_left_to_spark(spark, monkeypatch, limit):
    monkeypatch.setattr(nearby, limit, 100)
    with no_tasks(), pytest.raises(AssertionError, match="was sent"):
        MODEL.recommend(exclude=spark.createDataFrame(TRAIN))


def test_rows_that_cannot_be_used_are_refused_as_on_spark(spark):
    test = spark.createDataFrame([(10, 10, 1.0), (None, 10, 2.0)], ["user", "item", "rating"])
    with pytest.raises(sf.InputError, match="1 rows"):
        sf.evaluate(MODEL, test, collect="auto")


def test_the_commands_write_what_the_driver_has_made(connect, connect_url, run, tmp_path):
    MODEL.save(tmp_path / "m")
    TEST.to_csv(tmp_path / "pairs.csv", index=False)
    there = "--out", tmp_path / "out.csv", "--remote", connect_url, "--collect", "auto"
    with no_tasks():
        run("predict", tmp_path / "m", tmp_path / "pairs.csv", *there)
        predicted = pd.read_csv(tmp_path / "out.csv").prediction
        assert list(predicted) == list(MODEL.predict(TEST.user, TEST.item))
        run("recommend", tmp_path / "m", "--exclude", tmp_path / "pairs.csv", *there)
    assert list(map(tuple, pd.read_csv(tmp_path / "out.csv").values)) == sorted_top(MODEL, 10, TEST)


def test_evaluate_takes_at_most_eight_jobs(spark):
    notes = {"known_until": "2024-01-02T00:00:00Z", "time_col": "time"}
    model = with_notes(replace(MODEL, kind=EVENTS), **notes)
    test = TEST.assign(time=pd.to_datetime(["2024-01-01"] * 3 + ["2024-01-03"] * 97, utc=True))
    frames = [spark.createDataFrame(one).coalesce(2) for one in (test, TRAIN)]
    context, group = spark.sparkContext, uuid.uuid4().hex
    context.setJobGroup(group, "counted")
    with pytest.warns(sf.DataWarning, match="3 rows of the test data are from before"):
        facts = sf.evaluate(model, frames[0], k=3, exclude=frames[1], collect="never")
    context.setLocalProperty("spark.jobGroup.id", None)
    assert 0 < len(context.statusTracker().getJobIdsForGroup(group)) <= 8
    with pytest.warns(sf.DataWarning, match="3 rows"):
        assert facts == pytest.approx(sf.evaluate(model, test, k=3, exclude=TRAIN))


def test_the_drivers_rows_reach_storage_that_only_spark_can_write(
    spark, run, tmp_path, monkeypatch
):
    MODEL.save(tmp_path / "m")
    TEST.to_csv(tmp_path / "pairs.csv", index=False)
    monkeypatch.setattr("sparkfastals.io.spark.writing._reach", lambda path: None)
    there = "--out", tmp_path / "out.parquet", "--master", "local[2]"
    with no_tasks():
        run("predict", tmp_path / "m", tmp_path / "pairs.csv", *there)
    found = pd.read_parquet(tmp_path / "out.parquet").prediction
    assert list(found) == list(MODEL.predict(TEST.user, TEST.item))
