"""One rule for ids: what was fitted can be asked for, in process and on Spark."""

import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkfastals as sf
from sparkfastals.core import ids
from sparkfastals.errors import InputError
from sparkfastals.io.write import write_table
from tests.io.support import read

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")

DAY = datetime.datetime(2024, 1, 31)
KINDS = {
    "decimal": ([Decimal("70.00"), Decimal("0.00")], [70, 0]),
    "long decimal": ([Decimal(10**20), Decimal(7)], [str(10**20), "7"]),
    "float": ([7.0, -8.0], [7, -8]),
    "date": ([DAY.date(), datetime.date(2024, 2, 1)], ["2024-01-31", "2024-02-01"]),
    "time": (
        [DAY, DAY.replace(second=10, microsecond=500)],
        ["2024-01-31", "2024-01-31 00:00:10.0005"],
    ),
    "zoned": (
        list(pd.to_datetime(["2024-01-31 01:00+01:00", "2024-01-31 10:30+01:00"])),
        ["2024-01-31", "2024-01-31 09:30:00"],
    ),
    "period": (list(pd.period_range("2024-01", periods=2, freq="M")), ["2024-01", "2024-02"]),
    "uuid": ([uuid.UUID(int=n) for n in (1, 2)], [str(uuid.UUID(int=n)) for n in (1, 2)]),
    "bytes": ([b"u1", b"\xff\x00"], ["u1", "ff00"]),
    "mixed": (["a", 7.0], ["a", "7"]),
}


@pytest.mark.parametrize(("given", "ids"), KINDS.values(), ids=KINDS)
def test_what_was_fitted_can_be_asked_for(given, ids):
    long = pd.DataFrame({"user": given, "item": given, "rating": [1.0, 5]})
    wide = pd.DataFrame([[1, np.nan], [np.nan, 5]], given, given)
    expected = [(ids[0], ids[0], 1), (ids[1], ids[1], 5)]
    assert read(long)[0] == read(wide, wide=True)[0] == expected
    model = sf.fit(long, lam=1)
    assert model.predict(long.user, given).tolist() == model.predict(ids, ids).tolist()
    assert model.recommend(given[0], k=1)["user"].to_pylist() == ids[:1]
    filled = model.complete(wide, new_rows=False)
    assert filled.iloc[0, 1] == pytest.approx(model.predict(ids[0], ids[1])[0])
    assert filled.iloc[0, 1] != pytest.approx(model.predict("new", ids[1])[0])


def test_labels_of_several_levels_and_of_fractions():
    pairs = pd.MultiIndex.from_product([["n", "s"], [1, 2]])
    for names, last in ((pairs, "s/2"), ([0.5, 1.0, 1.5, 2.5], "2.5")):
        table = pd.DataFrame(np.arange(16.0).reshape(4, 4), pairs, names)
        table.iloc[3, 3] = np.nan
        model = sf.fit(table, wide=True, lam=1)
        assert (len(model.user_ids), len(model.item_ids)) == (4, 4)
        assert model.complete(table).iloc[3, 3] == pytest.approx(model.predict("s/2", last)[0])
    assert model.predict("s/2", 2.5) == model.predict("s/2", "2.5")


def test_labels_written_as_floats(saved):
    assert read(saved("id,1.0,2.0\n7.0,3,\n"), wide=True)[0] == [(7, 1, 3)]


def test_a_decimal_with_a_fraction_is_no_id():
    with pytest.raises(InputError, match=r"row 1: the user id 1\.5 is not a whole"):
        read(pa.table({"user": [Decimal("1.5")], "item": [1], "rating": [1]}))


def test_empty_text_is_pointed_out_and_survives_a_csv(tmp_path):
    table = pa.table({"user": ["", "'", "a"], "item": [1, 2, 3], "rating": [1, 2, 3]})
    rows, (warning,) = read(table)
    assert "empty text" in warning
    write_table(table, tmp_path / "a.csv")
    assert read(tmp_path / "a.csv")[0] == rows == [("", 1, 1), ("'", 2, 2), ("a", 3, 3)]


def test_spark_follows_the_same_rule(spark):
    session = spark.newSession()
    session.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    for user, item, expected in [
        ("CAST(70 AS decimal(38,10))", "CAST(7 AS decimal(38,0))", (70, 7)),
        ("CAST(1.5 AS decimal(9,2))", "'a'", (None, "a")),
        ("7", "''", (7, "")),
        ("X'7531'", "X'FF00'", ("u1", "ff00")),
        (
            "timestamp'2024-01-31 01:00:00+01:00'",
            "timestamp_ntz'2024-01-31 00:00:10.0005'",
            tuple(KINDS["time"][1]),
        ),
    ]:
        frame = session.sql(f"SELECT {user} user, {item} item")
        assert read(frame, session, ratings=False)[0] == [expected]


@pytest.mark.parametrize("low", [-(2**63), -3, 2**63 - 40])
@pytest.mark.parametrize("count", [2, 200])
def test_integers_are_found_alike_by_table_search_and_hash(low, count):
    rng = np.random.default_rng(count)
    known = [low + at for at in sorted(rng.choice(40, 20, replace=False).tolist())]
    asked = [low + at for at in rng.integers(0, 40, count).tolist()] + [-(2**63), 2**63 - 1, 77]
    expected = [known.index(one) if one in known else -1 for one in asked]
    for find in (ids.lookup, ids.lookup_sorted):
        assert find(pa.array(known), asked).tolist() == expected
