"""Side information as numbers, and its join to the entries' ids."""

import datetime
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sparkfastals as sf
from sparkfastals.features import encoding, learning
from sparkfastals.io.features.joining import IdColumn, Match, check_match, respelled
from sparkfastals.io.features.reading import read_features
from sparkfastals.io.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::sparkfastals.DataWarning")
N = 40
DAYS = pd.to_datetime([datetime.date(1990 + k, 1 + k % 12, 1 + k % 28) for k in range(N)])
VECTORS = np.random.default_rng(0).normal(size=(N, 3)).round(3)


def table_of(**columns):
    frame = pd.DataFrame({"id": range(N)} | columns)
    return read_features(frame, IdColumn("item"), ReadOptions())


def learned(table, dense):
    columns = learning.learn(table, "features", dense)
    return list(filter(learning.width, columns)), learning.describe(columns, "features")


def as_array(table, columns):
    found = encoding.encode(table, columns, "features")
    blocks = (block if isinstance(block, np.ndarray) else block.toarray() for block in found.blocks)
    return np.hstack([found.direct, *blocks])


def encoded(dense=True, **given):
    columns, line = learned(table := table_of(**given), dense)
    return as_array(table, columns), line


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (np.exp(np.arange(N)), "numbers"),
        ([f"${1.5 * n * n:,.2f}" for n in range(N)], "numbers"),
        ([f"{n / 4} kg" for n in range(N)], "numbers"),
        (DAYS.date, "dates"),
        (DAYS, "dates"),
        (DAYS.strftime("%d-%b-%Y"), "dates"),
        (DAYS.strftime("%d/%m/%Y"), "dates"),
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


def test_a_dense_fit_takes_text_only_where_there_is_nothing_else():
    titles = [f"A big {('red', 'blue')[k % 2]} mug no{k}" for k in range(N)]
    line = encoded(title=titles, price=np.arange(N) / 2)[1]
    assert line.endswith("Left out title (text, beside other columns).")


def test_a_few_whole_numbers_are_categories_too():
    assert encoded(job=[1, 2, 7, 9] * 10)[0].shape == (N, 5)


def test_titles_become_words_weighted_by_rarity():
    titles = [f"{'Red' if k < 10 else 'blue,'} {'MUG' if k % 2 else '茶'}-n{k}" for k in range(N)]
    found, line = encoded(dense=False, title=titles)
    assert line == "Using 4 features from title as text."
    weights = np.array([0, np.log(4), 0, np.log(2)])  # MUG, Red, blue, 茶
    np.testing.assert_allclose(found[0], weights / np.linalg.norm(weights), rtol=1e-6)


@pytest.mark.parametrize("tag", [str, int])
def test_a_row_for_each_tag_is_as_good_as_a_list(tag):
    lists = [[tag(10 + k % 3), tag(20 + k % 5)] for k in range(N)]
    long = pd.DataFrame({"id": range(N), "tag": lists, "price": np.arange(N) / 4}).explode("tag")
    long = long.sample(frac=1, random_state=0).reset_index(drop=True)
    for dense in (True, False):
        expected, line = encoded(dense, tag=lists, price=np.arange(N) / 4)
        found = encoded(dense, **long.to_dict("list"))
        assert found[1] == line and "tag as lists" in line
        np.testing.assert_allclose(found[0], expected)


def test_numbers_that_contradict_each_other_are_averaged_aloud():
    with pytest.warns(sf.DataWarning, match="1 id had several values of 'x'"):
        found, _ = encoded(id=[0, 0, 1, 2], x=[0.5, 8.5, 4.5, 9])
    assert found[0] == found[1] < found[2]


def test_vectors_are_centred_and_keep_their_shape():
    found, line = encoded(v=list(VECTORS))
    centred = VECTORS - VECTORS.mean(axis=0)
    assert line == "Using 3 features from v as vectors."
    np.testing.assert_allclose(found, centred / centred.std(), atol=1e-6)


FLAGS, CODES = np.arange(N) % 3 == 0, np.arange(N) % 4 + 7
SPELLINGS = {
    "flags": [FLAGS, FLAGS * 1, FLAGS * 1.0, FLAGS.astype(str), np.where(FLAGS, "Yes", "no")],
    "dates": [DAYS, *map(DAYS.strftime, ("%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%b %d, %Y"))],
    "codes": [CODES, CODES * 1.0],
    "padded": [[f"{code:03d}" for code in CODES], [f"{code:02d}" for code in CODES]],
    "words": [
        ["Oak|Élan", "Pine"] * 20,
        [" oak; élan", "PINE"] * 20,
        [["Élan", "Oak"], ["Pine"]] * 20,
    ],
    "vectors": [list(VECTORS), list(map(json.dumps, VECTORS.tolist())), list(map(str, VECTORS))],
}


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("kind", SPELLINGS)
def test_a_later_table_counts_as_the_first_however_it_is_spelled(kind, dense):
    for first in SPELLINGS[kind]:
        columns, _ = learned(table := table_of(my_x=first), dense)
        for later in SPELLINGS[kind] + [CODES] * (kind == "padded"):
            found = as_array(table_of(**{"My X": later}), columns)
            np.testing.assert_allclose(found, as_array(table, columns), atol=1e-6)


def test_later_dates_with_two_readings_are_read_as_the_fits_were():
    for form in ("%d/%m/%Y", "%m/%d/%Y"):
        days = pd.date_range("2024-01-01", periods=N, freq="5D").strftime(form)
        columns, _ = learned(table := table_of(x=days), True)
        assert as_array(table_of(id=[1], x=days[1:2]), columns) == as_array(table, columns)[1]


@pytest.mark.parametrize(
    ("first", "later", "message"),
    [
        (np.arange(N) / 2, "dear", "text, such as 'dear', and the model was fitted with numbers"),
        (DAYS, "soon", "fitted with dates"),
        (DAYS, 7, "fitted with dates"),
        (list(VECTORS), [0.5, 1.5], "fitted with lists of 3 numbers"),
    ],
)
def test_a_later_column_of_another_kind_is_refused(first, later, message):
    with pytest.raises(sf.InputError, match=message):
        as_array(table_of(id=[0], x=[later]), learned(table_of(x=first), False)[0])


def test_a_later_column_in_other_terms_is_pointed_out():
    columns, _ = learned(table_of(x=["male", "female"] * 20), False)
    with pytest.warns(sf.DataWarning, match="'x', such as 'M', are new to the model"):
        encoding.warn_of_strange_words(table_of(x=["M", "W"] * 20), columns, "features")


IDS = np.random.default_rng(0).permutation(N)
GRADES = pd.DataFrame({"code": IDS, "grade": list("ab") * 20})


def joined_by(table, called):
    column = IdColumn("item", (called,), lambda: pa.array(range(N)))
    return read_features(table, column, ReadOptions())


@pytest.mark.parametrize(
    ("table", "called"),
    [
        (GRADES.rename_axis("id").reset_index(), "code"),
        (GRADES.sort_values("grade"), "Code"),
        (GRADES[["grade", "code"]], "code"),
        (GRADES.set_index("code"), "item"),
        (GRADES.set_index("code").rename_axis(None), "item"),
        (GRADES.rename(columns={"code": "movieId"}).sort_values("grade"), "item"),
        (GRADES.rename(columns={"code": "id", "grade": "item"}), "item"),  # which has no ids
    ],
)
def test_the_column_of_ids_is_found_and_a_row_key_is_no_feature(table, called):
    found = joined_by(table, called)
    assert dict(zip(*found.to_pydict().values(), strict=True)) == dict(GRADES.values)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (GRADES.sort_values("grade"), "joined by the index, but the column 'code' has"),
        (GRADES.rename_axis("id").reset_index(), "by the column 'id', but the column 'code' has"),
        (GRADES.assign(id=range(N)), "by the column 'code', but the column 'id' has"),
        (
            GRADES.set_axis(IDS + 99).rename_axis("id").reset_index(),
            "since the column 'id' has few",
        ),
    ],
)
def test_two_columns_that_could_be_the_ids_are_pointed_out(table, message):
    with pytest.warns(sf.DataWarning, match=message):
        joined_by(table, "item")


def test_ids_that_lost_their_zeros_or_their_case_are_joined():
    table = pa.table({"id": ["7", "ab", "8", "08", "9", "5"]})
    with pytest.warns(sf.DataWarning, match="Took '7' .* to be the item '007'.* 2 ids"):
        found = respelled(table, pa.array(["007", "08", "09", "009", "AB"]), "item")
    assert found["id"].to_pylist() == ["007", "AB", "8", "08", "9", "5"]


@pytest.mark.parametrize(("first", "last"), [(0, 15), (10, 50)])
def test_a_poor_match_is_pointed_out(first, last):
    def check(own):
        check_match(
            [Match.of(pa.table({"id": own}), pa.array(range(N)))], len(own), N, "item", "id"
        )

    with pytest.warns(sf.DataWarning, match="of the 40 items have features"):
        check(range(first, last))
    check(range(1, 500))  # a whole catalogue
    check(range(30))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": range(4), "title": list("abcd")}, r"no usable column.*title \(unique text\)"),
        ({"id": ["a", "b"], "x": [1, 2]}, "No id of the item features, such as 'a'"),
        (np.eye(4), "a matrix, which has no ids"),
    ],
)
def test_unusable_tables_are_refused(table, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fit(np.eye(4), method="bayes", item_features=table)
