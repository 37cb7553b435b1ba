"""A model with sides in parts gives on Spark what the whole one gives in process."""

import re
import time

import numpy as np
import pytest

import sparkfastals as sf
from sparkfastals import messages
from sparkfastals.engines.spark.progress import watched
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import read_local, read_spark
from sparkfastals.ml import SoftImputeALSModel
from sparkfastals.model.parted import Parted
from sparkfastals.scoring.errors import evaluate
from sparkfastals.scoring.recommend import transposed
from sparkfastals.scoring.similar import Similarity
from sparkfastals.scoring.spark import keeping, spool
from sparkfastals.scoring.spark.predictions import predict_frame
from sparkfastals.scoring.spark.recommend import recommend_frame, similar_frame
from tests.parts import in_parts
from tests.scoring.support import made_up, rows_of, some_ratings, sorted_top
from tests.support import ROOT, dense

MODEL = made_up(
    [-5, 1, 2, 3, 20, 100, 2**62 + 1], ["", "007", "7", "a", "é"], ties=True, clip=(1, 4)
)
RATINGS = some_ratings(MODEL, 14)
RATINGS.loc[14], RATINGS.loc[15] = (8, "a", 2.0), (1, "new", 3.0)


@pytest.fixture(autouse=True)
def never_gather(monkeypatch):
    monkeypatch.setattr(keeping, "GATHERED_BYTES", 0)


def frame_of(session):
    rows = list(RATINGS.itertuples(index=False, name=None))
    return session.createDataFrame(rows, "user long, item string, rating double").coalesce(1)


@pytest.mark.parametrize(
    ("kind", "name"), [("spark", "users"), ("connect", "items"), ("spark", "users items")]
)
def test_predictions_errors_and_lists(request, tmp_path, kind, name):
    session = request.getfixturevalue(kind)
    model, frame = in_parts(MODEL, name, tmp_path, 2), frame_of(session)
    entries = read_spark(frame, ReadOptions())
    expected = zip(
        RATINGS.user, RATINGS.item, MODEL.predict(RATINGS.user, RATINGS.item), strict=True
    )
    assert rows_of(predict_frame(model, entries)) == list(expected)
    assert evaluate(model, entries) == pytest.approx(
        evaluate(MODEL, read_local(RATINGS, ReadOptions()))
    )
    for side, whole, seen in (
        ("users", MODEL, RATINGS),
        ("items", transposed(MODEL), RATINGS.rename(columns={"user": "item", "item": "user"})),
    ):
        found = recommend_frame(model, session, 3, side=side, exclude=frame)
        assert rows_of(found) == rows_of(whole.recommend(k=3, exclude=seen))


@pytest.mark.parametrize("name", ["users", "users items"])
def test_lists_for_some_users_of_some_items(spark, tmp_path, name):
    model, seen = in_parts(MODEL, name, tmp_path, 2), frame_of(spark)
    asked = ["100", "8", "x", "-5"]
    expected = rows_of(MODEL.recommend(asked, 2, RATINGS, min_count=10))
    subset = spark.createDataFrame([(user,) for user in asked * 2], "user string").coalesce(1)
    found = recommend_frame(model, spark, 2, subset=subset, exclude=seen, min_count=10)
    assert sorted(rows_of(found)) == sorted(expected)
    found = recommend_frame(model, spark, 2, subset=asked, exclude=seen, items=["é", "7", "a"])
    assert rows_of(found) == rows_of(MODEL.recommend(asked, 2, RATINGS, items=["é", "7", "a"]))


def test_items_in_one_part_and_a_request_for_nobody(spark, tmp_path):
    model = in_parts(MODEL, "items", tmp_path, 1)
    found = recommend_frame(model, spark, 2, min_count=10)
    assert rows_of(found) == rows_of(MODEL.recommend(k=2, min_count=10))
    assert rows_of(recommend_frame(model, spark, 2, subset=[])) == []


def test_similar_users_in_parts(spark, tmp_path):
    whole = made_up(ties=True)
    search = Similarity.of(in_parts(whole, "users", tmp_path, 2), "users", None, 3, None, None)
    assert rows_of(similar_frame(search, spark)) == rows_of(whole.similar_users(k=3))


def test_similar_items_among_those_of_a_frame(connect):
    whole = made_up(ties=True)
    some = connect.createDataFrame([(13,), (10,), (22,), (13,)], "id int")
    found = whole.similar_items(k=2, among=some)
    assert rows_of(found) == rows_of(whole.similar_items(k=2, among=[10, 13, 22]))


def test_a_long_job_says_how_far_it_has_come(any_session, monkeypatch, caplog):
    monkeypatch.setattr(messages, "QUIET_SECONDS", 0.05)
    with watched(any_session):
        slow = any_session.range(0, 3, 1, 3).mapInArrow(
            lambda batches: time.sleep(1.3) or batches, "id long"
        )
        slow.collect()
    assert re.search("Spark has done [012] of 3 tasks", caplog.text)


def test_the_spark_ml_model_saves_and_loads_in_parts(any_session, tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_ROW_BYTES", 100)
    in_parts(MODEL, "users items", tmp_path / "folder", 2)
    writer = SoftImputeALSModel(tmp_path / "folder", coldStartStrategy="drop").write()
    writer.session(any_session).save(tmp_path / "saved")
    model = SoftImputeALSModel().read().session(any_session).load(tmp_path / "saved")
    assert isinstance(model._model.users, Parted) and isinstance(model._model.items, Parted)
    lists = model.recommendForAllUsers(3, exclude=frame_of(any_session), minCount=10)
    expected = MODEL.recommend(k=3, exclude=RATINGS, min_count=10).select(["user", "item"])
    assert [(user, one.item) for user, own in rows_of(lists) for one in own] == rows_of(expected)
    with pytest.raises(sf.InputError, match="would destroy it"):
        model.write().overwrite().save(tmp_path / "saved")
    scored = model.transform(frame_of(any_session)).toPandas()
    assert (list(scored), len(scored)) == (["user", "item", "rating", "prediction"], 14)
    np.testing.assert_allclose(scored.prediction, MODEL.predict(scored.user, scored.item))
    users, items = (
        np.array([f for _, f in rows_of(s)]) for s in (model.userFactors, model.itemFactors)
    )
    np.testing.assert_allclose(np.clip(users @ items.T, 1, 4), dense(MODEL))
    assert model.summary == SoftImputeALSModel(MODEL).summary
    np.testing.assert_array_equal(dense(model.model), dense(MODEL))


def test_the_second_stored_format_still_loads(spark):
    stored = ROOT / "tests" / "stored"
    model = SoftImputeALSModel.load(stored / "ml-model-2").model
    np.testing.assert_array_equal(dense(model), dense(sf.load(stored / "model-2")))


def test_parts_that_the_workers_cannot_see_are_staged_or_sent(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(Parted, "readable_by", lambda side, _: "staging" in str(side.source))
    whole = made_up()
    model = in_parts(whole, "users", tmp_path / "private", 2)
    frames = [recommend_frame(model, spark, 2, staging=s) for s in (None, tmp_path / "staging")]
    (own,) = (tmp_path / "staging").iterdir()  # which is all that is removed in the end
    assert len(list(own.glob("*.parquet"))) == len(model.users.parts)
    for file in (tmp_path / "private").iterdir():
        file.unlink()
    assert rows_of(frames[0]) == rows_of(frames[1]) == sorted_top(whole, 2)
