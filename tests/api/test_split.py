import numpy as np
import pandas as pd
import pytest

import sparkfastals as sf
from sparkfastals.core.entries import Entries
from sparkfastals.core.pairs import of_pairs


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    hours = pd.to_timedelta(rng.permutation(2000), "h")
    columns = {"note": rng.choice(["a,b", "007"], 2000), "user": rng.integers(0, 60, 2000)}
    columns |= {"when": pd.Timestamp("2024-01-01") + hours, "sku": rng.integers(0, 40, 2000)}
    return pd.DataFrame(columns, index=np.arange(2000) * 3)


@pytest.mark.parametrize(("test", "rows"), [(0.1, 200), ("7d", 168), (pd.Timedelta("1D"), 24)])
def test_by_time_the_test_part_is_the_latest_rows_as_they_were(log, test, rows):
    early, late = sf.split(log, test=test, time_col="when")
    latest = log.when.rank(ascending=False) <= rows
    assert (early.equals(log[~latest]), late.equals(log[latest])) == (True, True)


def test_a_stray_time_does_not_decide_the_last_week(log):
    stray = log[:1].assign(when=pd.Timestamp("2099-01-01"))
    assert len(sf.split(pd.concat([log, stray]), "7d", time_col="when")[1]) == 168 + 1


def test_by_pairs_no_pair_is_in_both_and_the_seed_chooses(log):
    train, test = sf.split(log, 0.25)
    assert pd.concat([train, test]).sort_index().equals(log)
    assert train.merge(test, on=["user", "sku"]).empty
    assert len(test) == pytest.approx(500, abs=80)
    assert len(test.index.intersection(sf.split(log, 0.25, seed=1)[1].index)) < 200
    # Retraining holds out pairs of its own, and must still find some.
    table = sf.split({"user": log.user, "item": log.sku}, 0.25)[0]
    assert len(of_pairs(Entries(table, "train"), 0.2, inside=True).table) > 200


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_files_keep_their_columns(log, suffix, tmp_path, run):
    getattr(log, f"to_{suffix}")(file := tmp_path / f"log.{suffix}", index=False)
    line = "split", file, "--time-col", "when", "--test", "7d", "--out", tmp_path
    run(*line)
    found = pd.read_parquet(tmp_path / "test.parquet")
    assert list(found) == list(log)
    found["when"] = pd.to_datetime(found.when, utc=True).dt.tz_localize(None)
    assert found.values.tolist() == log[log.when.rank() > 2000 - 168].values.tolist()
    assert "--overwrite" in run(*line, code=2).stderr
    refused = run("split", tmp_path / "train.parquet", "--out", tmp_path, "--overwrite", code=2)
    assert "an input" in refused.stderr


def test_columns_that_cannot_be_kept_are_named(log, tmp_path):
    log.to_json(tmp_path / "log.jsonl", orient="records", lines=True, date_format="iso")
    with pytest.warns(sf.DataWarning, match="lack the columns 'note'"):
        assert sf.split(tmp_path / "log.jsonl", time_col="when")[1].shape == (200, 3)


def test_a_matrix_becomes_tables_of_entries():
    train, test = sf.split(np.arange(400.0).reshape(20, 20), 0.3)
    assert sorted(train["rating"].to_pylist() + test["rating"].to_pylist()) == list(range(400))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"test": "7d"}, "time_col"),
        ({"test": 7}, "between 0 and 1"),
        ({"test": 1e-09}, "test part"),
        ({"test": "99w", "time_col": "when"}, "train part .* span 83.3 days"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(log, options, said):
    with pytest.raises(sf.InputError, match=said):
        sf.split(log, **options)


def test_spark_makes_the_same_parts(log, any_session):
    frame = any_session.createDataFrame(log)
    for options in ({"seed": 5}, {"time_col": "when"}):
        for there, here in zip(sf.split(frame, **options), sf.split(log, **options), strict=True):
            assert there.schema == frame.schema
            assert sorted(map(list, there.drop("when").collect())) == sorted(
                here.drop(columns="when").values.tolist()
            )


def test_the_command_on_spark_writes_the_same_files(log, spark, run, tmp_path):
    log.to_csv(tmp_path / "log.csv", index=False)
    for name, where in {"here": (), "there": ("--master", "local[2]")}.items():
        run("split", tmp_path / "log.csv", "--time-col", "when", "--out", tmp_path / name, *where)
    here, there = (pd.read_parquet(tmp_path / name / "test.parquet") for name in ("here", "there"))
    assert (list(there), there.values.tolist()) == (list(here), here.values.tolist())
