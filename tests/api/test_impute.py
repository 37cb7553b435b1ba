import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import load_wine
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import sparkfastals as sf
from sparkfastals.core import memory
from sparkfastals.scoring import neighbours
from sparkfastals.sklearn import SoftImputer
from tests.scoring.support import made_up, triples
from tests.support import ROOT, dense, low_rank

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")

X, CLEAN = low_rank(shape=(120, 30), share=0.6)
GAPS = np.isnan(X)
TABLE = pd.DataFrame(X, [f"r{n}" for n in range(120)], [f"c{n}" for n in range(30)])


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.fixture(scope="module")
def model():
    return sf.fit(X[:100], lam=2.0, clip=(-2, 8))


@pytest.mark.filterwarnings("ignore::sparkfastals.DataWarning")
@parametrize_with_checks([SoftImputer()])
def test_scikit_learn_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or else the array API check skips itself
    check(estimator)


def test_complete_fills_gaps_with_predictions_and_keeps_the_rest(model):
    given = X[:100].copy()
    expected = np.where(GAPS[:100], dense(model), given)
    filled = model.complete(given)
    np.testing.assert_allclose(filled, expected, atol=1e-12)
    np.testing.assert_array_equal(filled[~GAPS[:100]], given[~GAPS[:100]])
    np.testing.assert_array_equal(given, X[:100])
    np.testing.assert_allclose(model.complete(), dense(model), atol=1e-12)
    known = triples(given)
    sparse = scipy.sparse.csr_matrix((known.rating, (known.user, known.item)))
    for other in (sparse, np.ma.array(np.nan_to_num(given), mask=GAPS[:100]), given.tolist()):
        np.testing.assert_array_equal(model.complete(other), filled)
    assert model.complete(given.astype("float32")).dtype == np.float32


def test_complete_folds_in_new_rows(model):
    grown = dense(model.fold_in(triples(X[100:], users=range(100, 120))))
    expected = np.where(GAPS, grown, X)[100:]
    np.testing.assert_allclose(model.complete(X[100:]), expected, atol=1e-12)
    np.testing.assert_allclose(model.complete(X[20:], new_rows=True)[80:], expected, atol=1e-12)
    blank = model.complete(np.full((1, 30), np.nan))
    np.testing.assert_allclose(blank[0], model.predict("new", model.item_ids))


def test_complete_matches_a_table_by_its_labels():
    fitted = sf.fit(TABLE[:100], wide=True, lam=2.0)
    given = TABLE.iloc[[5, 110, 2], ::-1]
    filled = fitted.complete(given)
    grown = fitted.fold_in(TABLE[110:111], wide=True)
    predicted = [grown.predict(user, given.columns) for user in given.index]
    expected = given.fillna(pd.DataFrame(predicted, given.index, given.columns))
    pd.testing.assert_frame_equal(filled, expected)
    pd.testing.assert_frame_equal(fitted.complete(given.reset_index()), expected.reset_index())


def test_complete_refuses_what_it_cannot_do(model):
    for given, message in [
        (X[:, :5], "a column for each"),
        (X[0], "2-D"),
        ([["a"] * 30], "of numbers"),
        (np.full((2, 30), np.inf), "infinite"),
        (TABLE, "No column"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            model.complete(given)


def test_a_dense_result_beyond_memory_is_refused(run, tmp_path, monkeypatch):
    with pytest.raises(sf.InputError, match="dense result of 1,000,000,000,000 × 40"):
        made_up().complete(scipy.sparse.coo_matrix((10**12, 40)))
    TABLE.to_csv(tmp_path / "t.csv")
    monkeypatch.setattr(memory, "physical_memory", lambda: 10_000)
    for attempt in (made_up().complete, lambda: SoftImputer().fit(X)):
        with pytest.raises(sf.InputError, match="dense result"):
            attempt()
    assert "memory" in run("impute", tmp_path / "t.csv", "--out", tmp_path / "o.csv", code=2).stderr


def test_the_imputer_transforms_new_rows_and_keeps_labels():
    imputer = pickle.loads(pickle.dumps(SoftImputer().fit(TABLE[:100])))
    filled = imputer.transform(TABLE[100:])
    pd.testing.assert_frame_equal(filled.mask(GAPS[100:]), TABLE[100:], check_exact=True)
    assert rmse((filled.to_numpy() - CLEAN[100:])[GAPS[100:]]) < 0.25 * CLEAN.std()
    assert not imputer.standardized_
    assert imputer.get_feature_names_out().tolist() == TABLE.columns.tolist()


def test_columns_in_different_units_are_standardized():
    wine = load_wine().data
    hidden = np.random.default_rng(0).random(wine.shape) < 0.2
    given = np.where(hidden, np.nan, wine)
    imputer = SoftImputer()
    filled, by_means = imputer.fit_transform(given), SimpleImputer().fit_transform(given)
    ours, plain = (rmse(((x - wine) / wine.std(axis=0))[hidden]) for x in (filled, by_means))
    assert imputer.standardized_
    assert ours < 0.85 * plain
    units = 10.0 ** np.linspace(-100, 100, 13)
    np.testing.assert_allclose(SoftImputer().fit_transform(given * units) / units, filled, 1e-4)


@pytest.mark.parametrize("clip", [(1, None), (-np.inf, 500), (1, 500)])
def test_a_clip_leaves_standardizing_on(clip):
    wine = load_wine().data
    given = np.where(np.random.default_rng(0).random(wine.shape) < 0.2, np.nan, wine)
    free = SoftImputer().fit_transform(given)
    expected = np.where(np.isnan(given), np.clip(free, *clip), given)
    np.testing.assert_array_equal(SoftImputer(clip=clip).fit_transform(given), expected)


def test_constant_columns_alone_are_filled_without_a_warning(recwarn):
    full = np.tile([1.0, 2.0, 7.0], (120, 1))
    filled = SoftImputer().fit_transform(np.where(GAPS[:, :3], np.nan, full))
    np.testing.assert_array_equal(filled, full)
    assert not recwarn


def test_constant_and_empty_columns_and_rows_are_filled():
    given = X * np.arange(1, 31) ** 2
    given[:, 0], given[:, 1], given[7] = np.where(GAPS[:, 0], np.nan, 0.1), np.nan, np.nan
    with pytest.warns(sf.DataWarning, match="no value at all"):
        filled = SoftImputer().fit_transform(given)
    assert np.isfinite(filled).all()
    assert set(filled[:, 0]) == {0.1}
    with pytest.raises(sf.InputError, match="Every value"):
        SoftImputer().fit(np.full((3, 3), np.nan))


def bent(rows=300):
    """Columns that a line cannot get from each other, in full and with gaps."""
    rng = np.random.default_rng(0)
    t = rng.uniform(-2, 2, rows)
    full = np.c_[t, -2 * t, t**3, t**2, np.sin(3 * t)] + rng.normal(0, 0.05, (rows, 5))
    return full, np.where(rng.random(full.shape) < 0.15, np.nan, full)


def test_the_bayesian_imputer_follows_bends_in_new_rows(monkeypatch):
    full, given = bent()
    imputer = SoftImputer(method="bayes", standardize=False).fit(given[:200])
    new, gaps = given[200:], np.isnan(given[200:])
    filled, linear = imputer.transform(new), imputer.model_.complete(new)
    assert rmse((filled - full[200:])[gaps]) < 0.5 * rmse((linear - full[200:])[gaps])
    np.testing.assert_array_equal(filled[~gaps], new[~gaps])
    monkeypatch.setattr(neighbours, "_CHUNK", 7)
    np.testing.assert_allclose(imputer.transform(new[::-1])[::-1], filled, atol=1e-6)


def test_neighbours_that_tell_nothing_cost_next_to_nothing():
    imputer = SoftImputer(method="bayes", rank=4).fit(X)
    filled, linear = imputer.transform(X), imputer.model_.complete(X, new_rows=True)
    assert rmse((filled - CLEAN)[GAPS]) < 1.03 * rmse((linear - CLEAN)[GAPS])


@pytest.mark.filterwarnings("ignore::sparkfastals.DataWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("rows", [5, 80])
def test_the_bayesian_imputer_takes_constant_empty_and_repeated_parts(rows):
    given = np.tile(bent(rows)[1] * [1, 1, 1, 1, 1000], (2, 1))
    given[:, 0], given[:, 1], given[3] = 0.1 + 0 * given[:, 0], np.nan, np.nan
    filled = SoftImputer(method="bayes", max_iter=10, clip=(-500, None)).fit_transform(given)
    assert set(filled[:, 0]) == {0.1}
    assert (filled[np.isnan(given)] >= -500).all()


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_pickled_bayesian_imputer_fills_as_it_did():
    folder = ROOT / "tests" / "stored" / "bayes-imputer-1"
    answers = json.loads((folder / "answers.json").read_text())
    imputer = pickle.loads((folder / "imputer.pickle").read_bytes())
    filled = imputer.transform(np.array(answers["rows"], float))
    np.testing.assert_allclose(filled, answers["filled"], rtol=1e-5)


def test_a_grid_search_over_a_pipeline_prefers_a_useful_lambda():
    pipeline = make_pipeline(SoftImputer(), Ridge())
    search = GridSearchCV(pipeline, {"softimputer__lam": [1e4, 2.0]}, cv=2)
    assert search.fit(X[:, 1:], CLEAN[:, 0]).best_params_ == {"softimputer__lam": 2.0}


def test_the_command_fills_a_table_and_keeps_all_else(run, tmp_path):
    given = TABLE.rename_axis("name").assign(note="n")
    given.to_csv(tmp_path / "t.csv")
    line = "impute", tmp_path / "t.csv", "--out", tmp_path / "o.csv", "--skip-cols", "note"
    facts = json.loads(run(*line, "--json").stdout)
    assert (facts["rows"], facts["columns"], facts["filled"]) == (120, 30, GAPS.sum())
    filled = pd.read_csv(tmp_path / "o.csv", index_col=0, float_precision="round_trip")
    pd.testing.assert_frame_equal(filled.mask(given.isna()), given, check_exact=True)
    assert rmse((filled[TABLE.columns].to_numpy() - CLEAN)[GAPS]) < 0.25 * CLEAN.std()
    line = "impute", tmp_path / "o.csv", "--out", tmp_path / "again.csv", "--skip-cols", "note"
    assert json.loads(run(*line, "--json").stdout)["filled"] == 0
    assert (tmp_path / "again.csv").read_text() == (tmp_path / "o.csv").read_text()


@pytest.mark.parametrize(
    ("name", "values", "warned"),
    [
        ("region", [10, 20, 83], True),
        ("store_id", range(1, 200), True),
        ("stars", [1, 2, 3, 4, 5], False),
        ("children", [0, 0, 0, 1, 1, 2, 3, 6], False),
        ("income", range(20_000, 90_000, 137), False),
        ("dose", [0.5, 10, 83], False),
    ],
)
def test_codes_of_categories_are_not_filled_in_silence(run, tmp_path, name, values, warned):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(120, 3)), columns=list("abc"))
    table[name] = rng.choice(values, 120)
    table = table.mask(rng.random(table.shape) < 0.1)
    table.to_csv(tmp_path / "in.csv", index=False)
    words = "impute", tmp_path / "in.csv", "--out", tmp_path / "out.csv", "--lambda", 1
    said = run(*words).stderr
    assert (f"{name!r}. Their gaps are filled" in said and "--skip-cols" in said) == warned
    assert "hold codes" not in run(*words, "--skip-cols", name).stderr
