import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.scoring.support import made_up, some_ratings, sorted_top

MODEL = made_up()


@pytest.fixture
def ratings(tmp_path, monkeypatch):
    """A folder with the model `m` and `r.csv`, two of whose rows have an unknown id."""
    monkeypatch.chdir(tmp_path)
    MODEL.save("m")
    table = some_ratings(MODEL)
    table.loc[3, "user"], table.loc[5, "item"] = 1, 2
    table.to_csv("r.csv", index=False)
    return table


def test_evaluate_counts_every_row(run, ratings):
    errors = MODEL.predict(ratings.user, ratings.item) - ratings.rating
    mae = np.abs(errors).mean()
    expected = {"rmse": np.sqrt((errors**2).mean()), "mae": mae, "nmae": mae / 4}
    found = json.loads(run("evaluate", "m", "r.csv", "--json").stdout)
    assert found == pytest.approx(expected | {"count": 300, "unknown": 2})


@pytest.mark.parametrize("out", ["p.csv", "p.parquet"])
def test_predict_keeps_the_order(run, ratings, out):
    ratings[["user", "item"]].to_csv("pairs.csv", index=False)
    assert (
        json.loads(run("predict", "m", "pairs.csv", "--out", out, "--json").stdout)["count"] == 300
    )
    expected = ratings[["user", "item"]].assign(
        prediction=MODEL.predict(ratings.user, ratings.item)
    )
    found = pd.read_csv(out) if out.endswith("csv") else pd.read_parquet(out)
    pd.testing.assert_frame_equal(found, expected)


def test_recommend_leaves_out_what_was_seen(run, ratings):
    run("recommend", "m", "--top", 35, "--exclude", "r.csv", "--out", "top.csv")
    expected = pd.DataFrame(
        sorted_top(MODEL, 35, ratings), columns=["user", "item", "rank", "score"]
    )
    pd.testing.assert_frame_equal(pd.read_csv("top.csv"), expected)


def test_recommend_for_named_users(run, ratings):
    result = run("recommend", "m", "--top", 1, "--user", 13, "--user", "new", "--out", "top.csv")
    assert "such as 'new'" in result.stderr
    assert pd.read_csv("top.csv").user.tolist() == ["13", "new"]


@pytest.mark.parametrize(
    "text", ["13\n\n22\n", "\ufeffsku\r\n13\r\n22", 'name;movieId\n"a;b";13\nc;22\n', None]
)
def test_recommend_among_the_items_of_a_file(run, ratings, tmp_path, text):
    if text is None:
        pd.DataFrame({"price": [1, 2], "item": [22, 13]}).to_parquet("allowed")
    else:
        (tmp_path / "allowed").write_text(text)
    assert "warning" not in run("recommend", "m", "--items", "allowed", "--out", "top.csv").stderr
    assert pd.read_csv("top.csv").item.value_counts().to_dict() == {13: 30, 22: 30}


def test_similar_items_and_users(run, ratings, tmp_path):
    (tmp_path / "some.csv").write_text("age,customer\n50,13\n60,22\n70,25\n")
    for flags, expected in {
        "": MODEL.similar_items(),
        "--item 16 --item 10 --top 3": MODEL.similar_items([16, 10], 3),
        "--side users --min-count 30": MODEL.similar_users(min_count=30),
        "--user 13 --among some.csv": MODEL.similar_users(13, among=[22, 25]),
    }.items():
        run("similar", "m", "--out", "alike.csv", *flags.split())
        pd.testing.assert_frame_equal(
            pd.read_csv("alike.csv"), expected.to_pandas(), check_dtype=False
        )


def test_mostly_unknown_ids_are_pointed_out(run, ratings):
    ratings.assign(user="u" + ratings.user.astype(str)).to_csv("other.csv", index=False)
    for command in (["evaluate"], ["predict", "--out", "p.csv"]):
        assert "300 of the 300 pairs" in run(*command, "m", "other.csv").stderr
        assert "warning" not in run(*command, "m", "r.csv").stderr


@pytest.mark.parametrize(
    "line, message",
    [
        ("evaluate nowhere r.csv", "not a model"),
        ("evaluate m empty.csv", "empty.csv"),
        ("evaluate m huge.csv", "too large"),
        ("predict m r.csv --out ./r.csv", "would replace"),
        ("predict m r.csv --out m/users.parquet", "would replace"),
        ("predict m r.csv --out p.xlsx", "Cannot write"),
        ("recommend m --top 0 --out t.csv", "--top"),
        ("recommend m --exclude r.csv --out r.csv", "would replace"),
        ("recommend m --items empty.csv --out t.csv", "no rows in empty.csv"),
        ("recommend m --items r.csv --out r.csv", "would replace"),
        ("similar m --item 7 --out t.csv", "no item '7'"),
        ("similar m --item 10 --user 10 --out t.csv", "the same side"),
        ("similar m --among r.csv --out r.csv", "would replace"),
        ("similar m --min-count 99 --out t.csv", "No item has 99"),
        ("report m r.csv --out m/model.json", "would replace"),
        ("impute r.csv --out r.csv", "would replace"),
    ],
)
def test_bad_input_exits_2_and_changes_nothing(run, ratings, tmp_path, line, message):
    (tmp_path / "empty.csv").write_text("user,item,rating\n")
    (tmp_path / "huge.csv").write_text("user,item,rating\n10,10,1e200\n")

    def files():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    before = files()
    assert message in run(*line.split(), code=2).stderr
    assert files() == before


def test_predicting_starts_without_numba_or_spark(ratings):
    script = """
import sys
from sparkfastals.cli.main import cli
for line in sys.argv[1:]:
    cli(line.split(), standalone_mode=False)
assert not {"numba", "pyspark"} & set(sys.modules)
"""
    lines = "evaluate m r.csv", "predict m r.csv --out p"
    assert "rmse" in subprocess.check_output([sys.executable, "-c", script, *lines], text=True)
