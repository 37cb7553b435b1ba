"""Side information as numbers."""

import datetime

import numpy as np
import pandas as pd
import pytest

import sparkfastals as sf
from sparkfastals.io import features
from sparkfastals.io.options import ReadOptions
from sparkfastals.io.read import read_table

N = 40
DAYS = [datetime.date(1990 + k, 1 + k % 12, 1 + k % 28) for k in range(N)]


def encoded(**columns):
    table = read_table(pd.DataFrame({"id": range(N), **columns}), ReadOptions())
    encoding, line = features.learn(table, "features")
    return features.encode(table, encoding, "features"), line


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (np.exp(np.arange(N)), "numbers"),
        (DAYS, "dates"),
        (pd.to_datetime(DAYS), "dates"),
        ([f"{day:%d-%b-%Y}" for day in DAYS], "dates"),
        ([f"{day:%d/%m/%Y}" for day in DAYS], "dates"),
    ],
)
def test_numbers_and_dates_become_normal_scores(values, kind):
    found, line = encoded(x=values)
    assert f"x as {kind}" in line and found.shape == (N, 1)
    assert np.all(np.diff(found[:, 0]) > 0)
    assert (found.mean(), found.std()) == pytest.approx((0, 1), abs=0.05)


@pytest.mark.parametrize("pack", ["|".join, ", ".join, list])
def test_lists_become_a_column_for_each_word_and_a_gap_is_the_average(pack):
    genres = [["Action"], ["Action", "Comedy"], ["Comedy"], None] * 10
    found, line = encoded(
        g=[one and pack(one) for one in genres], title=[f"Film {k}" for k in range(N)]
    )
    np.testing.assert_allclose(found[:4], [[0.5, -0.5], [0.5, 0.5], [-0.5, 0.5], [0, 0]])
    assert line == "Using 2 features from g as lists. Left out title (unique text)."


def test_a_few_whole_numbers_are_categories_too():
    assert encoded(job=[1, 2, 7, 9] * 10)[0].shape == (N, 5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": range(4), "title": list("abcd")}, r"no usable column.*title \(unique text\)"),
        ({"id": [0, 0, 1], "x": [1, 2, 3]}, "id 0 more than once"),
        ({"id": ["a", "b"], "x": [1, 2]}, "No id of the item features"),
        ({"id": range(1800), "tag": [f"t{k % 600}" for k in range(1800)]}, "limit is 500.*tag"),
    ],
)
def test_unusable_tables_are_refused(table, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fit(np.eye(4), method="bayes", item_features=table)
