"""Weights, and event logs whose value column is optional."""

import itertools
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import sparkfastals as sf
from sparkfastals.errors import InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import read_local
from tests.io.support import read

WEIGHED = pa.table({"w": [2, 0.0], "user": [1, 2], "item": [5, 6], "rating": [4, 3.5]})
ONES, COUNTS = [(1, 5, 1), (2, 6, 1)], [(1, 5, 3), (2, 6, 350_000)]


def test_weights_in_every_long_format(saved, tmp_path):
    parquet.write_table(WEIGHED, tmp_path / "a.parquet")
    np.savez(tmp_path / "a.npz", **WEIGHED.to_pydict())
    saved("".join(json.dumps(row) + "\n" for row in WEIGHED.to_pylist()), "a.jsonl")
    saved("w;user;item;rating\n2;1;5;4\n0;2;6;3,5\n")
    saved("2,1,5,4\n0,2,6,3.5\n", "bare.csv")
    for data in (WEIGHED, WEIGHED.to_pandas(), *tmp_path.iterdir()):
        assert read(data, weight_col=1, missing=0) == ([(1, 5, 4, 2), (2, 6, 3.5, 0)], []), data
    assert read(WEIGHED, ratings=False, weight_col="absent")[0] == [(1, 5), (2, 6)]


@pytest.mark.parametrize("weight", ["-1", "", "NA", "inf", "heavy"])
def test_a_bad_weight_is_a_bad_row(saved, weight):
    path = saved(f"user,item,rating,w\n1,1,1,1\n2,2,2,{weight}\n3,3,,\n")
    with pytest.raises(InputError, match="line 3: the weight"):
        read(path, weight_col="w")
    rows, warned = read(path, weight_col="w", skip_bad_rows=True)
    assert rows == [(1, 1, 1, 1)]
    assert [message[:17] for message in warned] == ["Skipped 1 row wit", "Skipped 1 bad row"]


def test_formats_with_no_place_for_a_weight(saved):
    matrix_market = saved("%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 1\n", "a")
    for data, wide in [(np.eye(2), 0), (WEIGHED, 1), (matrix_market, 0), (saved("1:\n2,3\n"), 0)]:
        with pytest.raises(InputError, match="--weight-col"):
            read(data, weight_col=1, wide=bool(wide))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1\t5\n2\t6\n", {}, ONES),
        ("1,5,964982703\n2,6,964982704\n", {}, ONES),
        ("1,5,20240131\n2,6,20240201\n", {}, ONES),
        ("1,5,2024-01-31\n2,6,2024-02-01\n", {}, ONES),
        ("1,5,red\n2,6,blue\n", {}, ONES),
        ("timestamp,visitorid,event,itemid\n9,1,view,5\n9,2,buy,6\n", {"rating_col": ""}, ONES),
        ('{"user":1,"item":5}\n{"user":2,"item":6}\n', {}, ONES),
        ("5:\n1\n6:\n2\n", {}, ONES),
        ("user,item,rating\n1,5,3\n2,6,\n", {"rating_col": ""}, ONES),
        ("1,5,3,964982703\n2,6,350000,964982704\n", {}, COUNTS),
        ("userID\tartistID\tweight\n1\t5\t3\n2\t6\t350000\n", {}, COUNTS),
        ("user,item,hours\n1,5,3\n2,6,350000\n", {"rating_col": "hours"}, COUNTS),
        ("user,item,weight\n1,5,3\n2,6,4\n", {"weight_col": 3}, [(1, 5, 1, 3), (2, 6, 1, 4)]),
    ],
)
def test_event_logs(saved, content, options, expected):
    assert read(saved(content), events=True, **options) == (expected, [])


def test_events_with_no_value_say_so():
    entries = read_local(pd.DataFrame([[1, 5, 1.7e9]]), ReadOptions(), events=True)
    assert entries.table["rating"].type == pa.float32()
    assert "each row counts as 1" in entries.description
    assert read(pd.DataFrame(COUNTS), events=True)[0] == COUNTS


def test_pairs_that_are_fitted_as_ratings_point_to_implicit(saved):
    for content in ("1,5\n2,6\n", "user,item\n1,5\n"):
        with pytest.raises(InputError, match=r"--implicit \(implicit=True\)"):
            read(saved(content))


def test_on_spark(spark, saved):
    frame = spark.sql("SELECT * FROM VALUES (1, 5, 2D), (2, 6, -1D) AS t(user, item, w)")
    assert read(frame, spark, events=True, weight_col="w")[0] == [(1, 5, 1, 2), (2, 6, 1, -1)]
    rows, _ = read(frame, spark, events=True, weight_col="w", skip_bad_rows=True)
    assert [row[2] for row in rows] == [1, None]
    assert read(frame.toDF("_1", "_2", "_3"), spark, events=True)[0] == [(1, 5, 2), (2, 6, -1)]
    path = saved("1,5,2\n2,6,0.5\n")
    assert read(path, spark, events=True, weight_col=3)[0] == [(1, 5, 1, 2), (2, 6, 1, 0.5)]


@pytest.mark.parametrize(
    ("name", "count", "largest"),
    [
        ("gowalla/test.tsv.gz", 217_242, 1),
        ("lastfm-2k/user_artists.dat.gz", 92_834, 352_698),
        ("ncf-ml-1m/ml-1m.test.rating", 6_040, 5),
        ("ml-1m", 1_000_209, 5),
    ],
)
def test_real_logs(real_data, name, count, largest):
    values = read_local(real_data / name, ReadOptions(), events=True).table["rating"].to_numpy()
    assert (len(values), values.max()) == (count, largest)


def test_a_spark_frame_loses_the_rows_that_a_table_does(any_session):
    odd = [1.0, 0.0, -1.0, None, float("nan"), float("inf"), float("-inf")]
    cases = itertools.product([7, None], odd, odd)
    given = [(user, item, rating, w) for item, (user, rating, w) in enumerate(cases)]
    frame = any_session.createDataFrame(given, "user long, item long, rating double, w double")
    table = pa.table(list(map(pa.array, zip(*given, strict=True))), frame.columns)
    expected = [row for row in given if row[0] and row[2] in (1, 0, -1) and row[3] in (1, 0)]
    options = {"weight_col": "w", "skip_bad_rows": True}
    assert read(table, **options)[0] == expected
    assert [row for row in read(frame, any_session, **options)[0] if row[2] is not None] == expected


def test_spark_refuses_a_bad_weight_and_shows_its_row(spark):
    frame = spark.sql(
        "SELECT * FROM VALUES (1, 5, 4D, 2D), (2, 6, 3D, -1D) AS t(user, item, rating, w)"
    )
    shown = r"negative or infinite weight \(user 2, item 6, rating 3.0, weight -1.0\)"
    with pytest.raises(InputError, match=shown):
        sf.fit(frame, weight_col="w")
