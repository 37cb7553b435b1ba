"""Implicit feedback against a dense twin."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls

import sparkfastals as sf
from sparkfastals.core import synthetic
from tests.resuming import interrupted, watched
from tests.scoring.support import triples
from tests.support import dense

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
RNG = np.random.default_rng(0)
X = RNG.choice([np.nan, 1, 3, 40, 0, -2], (24, 16), p=[0.55, 0.2, 0.1, 0.05, 0.05, 0.05])
X[np.arange(24), np.arange(24) % 16] = 1
TIGHT = {"implicit": True, "alpha": 2, "lam": 3, "dtype": "float64", "max_iter": 3000, "tol": 1e-13}


def dense_problem(confidence):
    """p, c and the weights of the users and the items."""
    sizes, p = np.abs(np.nan_to_num(X)), X > 0
    c = 1 + 2 * (np.log2(1 + sizes) if confidence == "log" else sizes)
    return p, c, *(np.sqrt(n / n.mean()) for n in (p.sum(1), p.sum(0)))


@pytest.mark.parametrize("confidence", ["log", "linear"])
def test_it_reaches_the_dense_optimum_and_the_objective_never_rises(confidence):
    p, c, users, items = dense_problem(confidence)
    root, z = np.sqrt(np.outer(users, items)), np.zeros(X.shape)
    step, ahead = (root**2 / c).min(), z
    for k in range(3000):  # accelerated proximal gradient
        u, d, vt = np.linalg.svd(ahead + step * c * (p - ahead / root) / root, False)
        d = np.maximum(d - 3 * step, 0)
        z, before = u * d @ vt, z
        ahead = z + (k % 300) / (k % 300 + 3) * (z - before)
    model = sf.fit(X, confidence=confidence, **TIGHT)
    assert model.objective == pytest.approx(
        np.sum(c * (p - z / root) ** 2) / 2 + 3 * d.sum(), rel=1e-8
    )
    np.testing.assert_allclose(dense(model), z / root, atol=1e-3)
    assert np.all(np.diff(model.history) <= 1e-9)
    for side in ("users", "items"):
        events = triples(X)
        again = model.fold_in(events[events[side[:-1]] < 4], side)
        np.testing.assert_allclose(dense(again), dense(model), atol=1e-4)


def test_each_nonnegative_row_is_scipys_nnls():
    p, c, users, _ = dense_problem("log")
    model = sf.fit(X, nonnegative=True, rank=4, **TIGHT)
    assert model.items.factors.min() == 0 and np.all(np.diff(model.history) <= 1e-9)
    for liked, roots, weight, found in zip(p, np.sqrt(c), users, model.users.factors, strict=True):
        design = np.vstack([roots[:, None] * model.items.factors, np.sqrt(3 * weight) * np.eye(4)])
        np.testing.assert_allclose(
            found, nnls(design, np.append(roots * liked, 0 * found))[0], atol=1e-4
        )


@pytest.mark.filterwarnings("error::sparkfastals.DataWarning")
def test_repeated_events_add_up_and_need_no_value():
    counts = triples(np.where(X > 0, X, np.nan))
    log = counts.loc[counts.index.repeat(counts.rating.astype(int)), ["user", "item"]]
    options = TIGHT | {"max_iter": 3, "rank": 4}
    np.testing.assert_allclose(
        dense(sf.fit(log, **options)), dense(sf.fit(counts, **options)), atol=1e-9
    )
    with sf.observed(log, implicit=True) as data:
        assert sf.fit(data, **options).training.high == 40


def test_events_that_were_averaged_or_never_liked_are_refused():
    log = pd.DataFrame({"user": [1, 1, 2], "item": [1, 1, 2], "rating": 1.0})
    with (
        pytest.warns(sf.DataWarning),
        sf.observed(log) as data,
        pytest.raises(sf.InputError, match="averaged"),
    ):
        sf.fit(data, implicit=True)
    with pytest.raises(sf.InputError, match="nothing was liked"):
        sf.fit(log.assign(rating=0), implicit=True)
    with pytest.warns(sf.DataWarning, match="too few to choose"):
        assert np.isfinite(dense(sf.fit(log, implicit=True))).all()


@pytest.fixture(scope="module")
def log():
    stars = synthetic.ratings(400, 150, 20_000, rank=4, noise=0.2).to_pandas()
    liked = stars[stars.rating > stars.groupby("user").rating.transform("median")]
    return liked[["user", "item"]].iloc[1000:], liked[["user", "item"]].iloc[:1000]


@pytest.mark.parametrize("confidence", ["log", "linear"])
def test_the_search_beats_popularity_whatever_the_counts(log, confidence):
    train, test = log
    counts = np.random.default_rng(0).choice([1, 2, 350_000], len(train), p=[0.6, 0.399, 0.001])
    model = sf.fit(train.assign(plays=counts), implicit=True, confidence=confidence, rank=16)
    found = sf.evaluate(model, test, k=10, exclude=train)
    assert found["ndcg"] > found["popular_ndcg"]
    assert len({point["alpha"] for point in model.training.path}) > 1


@pytest.mark.parametrize("done", [2, 4, -2])
def test_a_search_resumes_from_its_checkpoint(log, done, tmp_path):
    with watched() as iterations:
        whole = sf.fit(log[0], implicit=True, rank=16)
    with interrupted(*iterations[done - 1]) as before:
        sf.fit(log[0], implicit=True, rank=16, checkpoint=tmp_path)
    with watched() as after:
        resumed = sf.fit(log[0], implicit=True, rank=16, checkpoint=tmp_path)
    assert before + after == iterations
    assert resumed.training.path == whole.training.path
    np.testing.assert_allclose(dense(resumed), dense(whole), atol=1e-5)


@pytest.mark.parametrize("given", [{"alpha": 3}, {"lam": 40}])
def test_only_what_is_not_given_is_searched_for(log, given):
    model = sf.fit(log[0], implicit=True, rank=16, **given)
    for name in ("alpha", "lam"):
        tried = {point[name] for point in model.training.path}
        assert tried == {given[name]} if name in given else len(tried) > 1
    assert given.items() < {"alpha": model.training.notes["alpha"], "lam": model.lam}.items()


def test_lastfm_with_no_settings(real_data):
    plays = pd.read_csv(real_data / "lastfm-2k/user_artists.dat.gz", sep="\t")
    test = np.random.default_rng(0).random(len(plays)) < 0.2
    model = sf.fit(plays[~test], implicit=True)
    assert sf.evaluate(model, plays[test], k=20, exclude=plays[~test])["ndcg"] > 0.28


@pytest.mark.slow
def test_every_engine_gives_the_same_model(any_session):
    options = TIGHT | {"max_iter": 2, "rank": 4}
    model = sf.fit(any_session.createDataFrame(triples(X)), **options)
    np.testing.assert_allclose(dense(model), dense(sf.fit(X, **options)), atol=1e-8)
