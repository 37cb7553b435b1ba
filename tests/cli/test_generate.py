import numpy as np
import pandas as pd


def test_events_repeat_follow_tastes_and_are_split_by_time(run, tmp_path):
    line = "generate", "--events", "--users", 300, "--items", 100, "--entries", 30_000, "--rank", 4
    run(*line, "--out", tmp_path)
    train, test = (pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("train", "test"))
    assert (list(train), len(train), len(test)) == (["user", "item", "time"], 27_000, 3000)
    assert train.time.max() <= test.time.min()
    counts = train[["user", "item"]].value_counts()
    assert counts.max() > 20 * counts.median()
    # Popularity alone would leave one direction standing above the noise.
    spectrum = np.linalg.svd(np.log1p(counts.unstack(fill_value=0)), compute_uv=False)
    assert spectrum[3] > 1.15 * spectrum[4]
    run(*line, "--out", tmp_path / "again")
    assert pd.read_parquet(tmp_path / "again/train.parquet").equals(train)


def test_events_that_cannot_be_made_are_refused(run, tmp_path):
    line = "generate", "--events", "--out", tmp_path
    assert "--noise" in run(*line, "--noise", 1, code=2).stderr
