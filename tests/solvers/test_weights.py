"""Entries with weights, and factors that may not be negative."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls

import sparkfastals as sf
from tests.scoring.support import triples
from tests.support import damping_of, dense, low_rank, weighted_optimum

pytestmark = pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
X = low_rank(shape=(30, 20))[0]
W = np.random.default_rng(1).choice([0.5, 1, 2], X.shape)
TABLE = triples(X).assign(w=W[~np.isnan(X)])
TIGHT = {"lam": 3, "rank": 8, "dtype": "float64", "max_iter": 3000, "tol": 1e-12}


@pytest.mark.parametrize("method", ["softimpute-als", "als"])
def test_weights_reach_the_convex_optimum_and_are_certified(method):
    model = sf.fit(TABLE, weight_col="w", method=method, **TIGHT)
    predictions, objective = weighted_optimum(X, 3, 0.5, damping_of(model), 1500, W)
    assert model.objective == pytest.approx(objective, rel=1e-7)
    np.testing.assert_allclose(dense(model), predictions, atol=2e-3)
    assert sf.certify(model, TABLE, weight_col="w").relative_gap < 1e-3
    again = model.fold_in(TABLE[TABLE.user < 3], weight_col="w")
    np.testing.assert_allclose(dense(again), dense(model), atol=1e-3)


def test_a_weight_of_two_is_the_entry_twice_and_zero_is_none():
    doubled = TABLE.assign(w=1.0 + (TABLE.index % 3 == 0))
    twice = pd.concat([TABLE, TABLE[::3], TABLE[:9].assign(rating=99)]).assign(w=1.0)
    twice.iloc[-9:, -1] = 0
    with pytest.warns(sf.DataWarning, match="repeat"):
        model = sf.fit(twice, weight_col="w", rank=8)
    np.testing.assert_allclose(
        dense(model), dense(sf.fit(doubled, weight_col="w", rank=8)), atol=1e-4
    )


def test_the_unit_of_the_weights_does_not_matter():
    one, other = (sf.fit(TABLE.assign(w=TABLE.w * c), weight_col="w", rank=8) for c in (1, 1000))
    assert other.lam == pytest.approx(1000 * one.lam, rel=0.1)
    np.testing.assert_allclose(dense(other), dense(one), atol=0.15)


@pytest.mark.parametrize("center", ["none", "bias"])
def test_each_nonnegative_row_is_scipys_nnls(center):
    model = sf.fit(X, nonnegative=True, center=center, **TIGHT)
    assert min(model.users.factors.min(), model.items.factors.min()) == 0
    assert np.all(np.diff(model.history) <= 1e-9)
    offsets = model.mean + model.users.bias[:, None] + model.items.bias
    for own, other, x in (
        (model.users, model.items, X - offsets),
        (model.items, model.users, (X - offsets).T),
    ):
        for row, count, found in zip(x, own.count, own.factors, strict=True):
            ridge, seen = np.sqrt(3 * np.sqrt(count / own.count.mean())), ~np.isnan(row)
            design = np.vstack([other.factors[seen], ridge * np.eye(model.rank)])
            np.testing.assert_allclose(
                found, nnls(design, np.append(row[seen], 0 * found))[0], atol=1e-3
            )
    again = model.fold_in(TABLE[TABLE.item < 3], side="items")
    np.testing.assert_allclose(again.items.factors, model.items.factors, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"weight_col": "w", "method": "cd-l1"}, "cd-l1 cannot honour weight_col"),
        ({"weight_col": "w", "accelerate": False}, "weight_col.* accelerate=False"),
        ({"weight_col": "w", "scale": "items"}, "weight_col.* scale='items'"),
        ({"weight_col": "w", "implicit": True}, "weight_col.* implicit=True"),
        ({"weight_col": "w", "duplicates": "sum"}, "weight_col.* duplicates"),
        ({"nonnegative": True, "method": "als"}, "als cannot honour nonnegative"),
        ({"nonnegative": True, "accelerate": False}, "nonnegative=True .* accelerate"),
        ({"implicit": True, "method": "bayes"}, "bayes cannot honour implicit"),
        ({"implicit": True, "clip": (0, 1)}, "implicit=True .* clip"),
        ({"alpha": 3}, "Add implicit=True"),
        ({"method": "bayes", "lam": 2}, "bayes.* lam=2"),
        ({"item_features": TABLE}, "cannot honour user_features or item_features"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(options, named):
    with pytest.raises(sf.InputError, match=named):
        sf.fit(TABLE, **options)
