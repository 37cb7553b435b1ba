import numpy as np
import pyarrow as pa
import pytest

from sparkfastals import InputError
from sparkfastals.core.entries import Entries, SparkEntries
from sparkfastals.ops.retraining.changes import Tonight
from sparkfastals.ops.retraining.survey import Survey, survey
from tests.ops.project import rated


def of(table):
    return survey(Entries(table, "test"))


def test_order_parts_and_the_type_of_ids_do_not_matter(ratings):
    whole = of(ratings)
    other = ratings.cast(
        pa.schema({"user": pa.string(), "item": pa.int64(), "rating": pa.float64()})
    )
    merged = Survey.total(whole.limit, [of(other[9000:]), of(other[:9000])])
    assert merged.facts() == pytest.approx(whole.facts())
    assert merged.sample.tolist() == whole.sample.tolist()
    assert len(whole.sample) == 1024


def test_any_change_gives_another_digest(ratings):
    user, item, rating = ratings.columns
    tables = [
        ratings,
        ratings[1:],
        pa.concat_tables([ratings, ratings[:1]]),
        pa.table([item, user, rating], ratings.column_names),
        rated(ratings, rating.to_numpy()[::-1]),
        ratings.append_column("weight", rating),
    ]
    assert len({of(table).digest for table in tables}) == len(tables)


def test_spark_leaves_out_what_the_fit_will(spark, ratings):
    rows = [tuple(row.values()) for row in ratings[:2000].to_pylist()]
    rows += [(1, 1, None), (1, 1, np.nan)]
    found = survey(SparkEntries(spark.createDataFrame(rows, ratings.column_names), "test"))
    assert found.facts() == pytest.approx(of(ratings[:2000]).facts())
    assert found.sample.tolist() == of(ratings[:2000]).sample.tolist()
    assert Tonight(found).pairs.key.tolist() == Tonight(of(ratings[:2000])).pairs.key.tolist()
    with pytest.raises(InputError, match="2 rows of test"):
        bad = spark.createDataFrame([(None, 1, 1.0), (1, 1, np.inf)], ratings.column_names)
        survey(SparkEntries(bad, "test"))
