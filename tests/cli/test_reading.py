"""The input layer as commands and `fit` use it, and on the real data."""

import json

import numpy as np
import pytest

import sparkfastals as sf
from sparkfastals.errors import DataWarning, InputError
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import read_local, read_spark
from tests.io.support import read


@pytest.fixture(params=[None, "spark"])
def session(request):
    return request.param and request.getfixturevalue(request.param)


def observed(path, session, duplicates):
    data = read_spark(path, ReadOptions(duplicates=duplicates), session) if session else path
    return sf.observed(data, duplicates=duplicates)


@pytest.mark.parametrize(("rule", "value"), [("mean", 2.5), ("last", 4), ("sum", 7.5)])
def test_repeated_pairs(saved, session, tmp_path, rule, value):
    saved("user,item,rating\n1,a,1\n2,b,5\n1,a,2.5\n", "in/a.csv")
    saved("user,item,rating,a longer file\n1,a,4," + "x" * 99, "in/b.csv")
    with pytest.warns(DataWarning, match=r"\b2\b"):
        matrix = observed(tmp_path / "in", session, rule)
    with matrix:
        dense = sf.multByXstar(matrix, np.zeros((2, 1)), np.zeros((2, 1)), np.eye(2))
    assert dense.tolist() == [[value, 0], [0, 5]]


def test_repeated_pairs_as_an_error(saved):
    with pytest.raises(InputError, match="--duplicates"):
        sf.fit(saved("1,a,1\n1,a,4\n"), duplicates="error")


def test_fit_says_what_it_read(run, saved, tmp_path):
    path = saved("Stars;Who;ISBN\n1,5;ann;07\n99;ann;7\n3;bo;7\nx;bo;07\n4;bo;8\n")
    command = "fit", path, "--out", tmp_path / "m", "--lambda", 1, "--user-col", "who"
    assert f"{path}, line 5: the rating 'x'" in run(*command, code=2).stderr
    said = run(*command, "--missing", 99, "--skip-bad-rows").stderr
    assert "(user = 'Who', item = 'ISBN', rating = 'Stars'): 2 users, 3 items, 3 entries" in said
    assert "from 1.5 to 4" in said
    assert "Skipped 1 row with no rating" in said
    assert "Skipped 1 bad row" in said


def test_a_later_file_matches_the_fitted_ids(run, saved, tmp_path):
    train = saved("7,1,5\n007,1,1\n=NA,2,3\n7,2,4\n")
    run("fit", train, "--out", tmp_path / "m", "--lambda", 1)
    only_numbers = saved("7,1,5\n", "later.csv")
    assert (
        json.loads(run("evaluate", tmp_path / "m", only_numbers, "--json").stdout)["unknown"] == 0
    )
    run("predict", tmp_path / "m", train, "--out", tmp_path / "out.csv")
    rows, _ = read(tmp_path / "out.csv")
    assert [row[:2] for row in rows] == [("7", 1), ("007", 1), ("=NA", 2), ("7", 2)]
    assert rows[0][2] > rows[1][2]


@pytest.mark.filterwarnings("ignore:Some ids are not UTF-8")
@pytest.mark.parametrize(
    ("name", "count", "options"),
    [
        ("ml-100k/u.data", 100_000, {}),
        ("ml-100k/u?.test", 80_000, {}),
        ("ml-1m", 1_000_209, {}),
        ("ml-latest-small/ratings.csv", 100_836, {}),
        ("book-crossing", 39_268, {}),
        ("matrix-market/ml-train.mtx", 80_000, {}),
        ("matrix-market/ml-test.mtx.gz", 20_000, {}),
        ("polis/vtaiwan-votes.csv", 49_997, {}),
        ("polis/bowling-green-wide.csv", 225_524, {"wide": True, "skip_cols": "2-6"}),
        ("spark-als", 1_501, {}),
    ],
)
def test_real_data(real_data, name, count, options):
    assert len(read_local(real_data / name, ReadOptions(**options)).table) == count


def test_real_repeats_and_encodings(real_data, spark):
    with pytest.warns(DataWarning, match="554"):
        assert sf.observed(real_data / "polis/vtaiwan-votes.csv").entries == 49_997 - 554
    assert read(real_data / "book-crossing", spark) == read(real_data / "book-crossing")


def test_running_out_of_memory_is_a_plain_error(run, saved, tmp_path, monkeypatch):
    monkeypatch.setattr("sparkfastals.io.rows.join", lambda *_: np.empty(1 << 60, np.uint8))
    said = run("fit", saved("1,2,3\n"), "--out", tmp_path / "m", code=2).stderr
    assert said.startswith("error: There is not enough memory")
