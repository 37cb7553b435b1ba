import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

from sparkfastals.core.entries import Entries, SparkEntries
from sparkfastals.core.pairs import of_pairs


def grid(users, items):
    pairs = {"user": np.repeat(users, len(items)), "item": np.tile(items, len(users))}
    return pa.table(pairs | {"rating": np.ones(len(users) * len(items))})


def pairs(table):
    return {(str(row["user"]), str(row["item"])) for row in table.to_pylist()}


def held_out_of(table, share):
    return of_pairs(Entries(table, "test"), share, inside=True).table


def test_the_held_out_pairs_are_those_that_published_models_rely_on():
    assert sorted(pairs(held_out_of(grid(range(6), range(6)), 0.1))) == [
        ("0", "5"),
        ("2", "5"),
        ("3", "3"),
        ("4", "1"),
        ("4", "4"),
        ("5", "0"),
    ]


def test_a_pair_keeps_its_side_whatever_surrounds_it():
    small, large = grid(range(30), range(20)), grid(range(-9, 60)[::-1], range(50))
    expected = pairs(held_out_of(small, 0.2))
    assert pairs(held_out_of(large, 0.2)) & pairs(small) == expected
    assert (
        pairs(held_out_of(grid([*map(str, range(30)), "x"], range(20)), 0.2)) & pairs(small)
        == expected
    )
    assert pairs(held_out_of(small, 0.1)) < expected
    assert pairs(of_pairs(Entries(small, "test"), 0.2, False).table) == pairs(small) - expected


def test_every_user_and_item_loses_a_binomial_share():
    table = held_out_of(grid(range(1000), range(1000)), 0.05)
    assert stats.binomtest(len(table), 10**6, 0.05).pvalue > 0.001
    for side in ("user", "item"):
        counts = np.bincount(table[side].to_numpy())
        assert counts.var() == pytest.approx(1000 * 0.05 * 0.95, rel=0.15)


@pytest.mark.parametrize("users", [[-(2**63), -1, 0, 7, 2**63 - 1], ["", "01", "é", "用户", "a b"]])
def test_spark_holds_out_the_same_pairs(any_session, users):
    table = grid(users, range(200))
    rows = [tuple(row.values()) for row in table.to_pylist()] + [(None, 0, 1.0)]
    entries = SparkEntries(any_session.createDataFrame(rows, table.column_names), "test")
    kept, out = (
        {(str(row.user), str(row.item)) for row in of_pairs(entries, 0.3, inside).frame.collect()}
        for inside in (False, True)
    )
    assert out == pairs(held_out_of(table, 0.3))
    assert kept == pairs(table) - out | {("None", "0")}  # the fit sees the null id, and refuses it
