"""biScale, alone and within a fit, and the soft SVD with its centring."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import sparkfastals as sf
from tests.solvers.support import EXACT, distance, filled, planted, reference

pytestmark = pytest.mark.filterwarnings("ignore:The rank limit", "error::RuntimeWarning")
X = reference()
FLAGS = ("row_center", "col_center", "row_scale", "col_scale")


def test_bi_scale_matches_r():
    scaling = sf.bi_scale(X)
    np.testing.assert_allclose(scaling.transform(X), reference("bi_scaled"), atol=1e-6)
    np.testing.assert_allclose(scaling.inverse_transform(scaling.transform(X)), X, atol=1e-12)
    rows, columns = np.nonzero(~np.isnan(X))
    sparse = scaling.transform(scipy.sparse.csr_matrix((X[rows, columns], (rows, columns))))
    np.testing.assert_allclose(sparse.toarray(), np.nan_to_num(reference("bi_scaled")), atol=1e-6)


@pytest.mark.parametrize("chosen", list(itertools.product([True, False], repeat=4)), ids=str)
def test_any_subset_of_the_standardisations(chosen):
    scaling = sf.bi_scale(X, **dict(zip(FLAGS, chosen, strict=True)))
    z = scaling.transform(X)
    moments = np.nanmean(z, 1), np.nanmean(z, 0), np.nanmean(z**2, 1), np.nanmean(z**2, 0)
    assert scaling.converged
    for flag, wanted, moment, neutral in zip(FLAGS, chosen, moments, (0, 0, 1, 1), strict=True):
        np.testing.assert_allclose(moment if wanted else getattr(scaling, flag), neutral, atol=1e-6)


def awkward():
    x = X.copy()
    x[0], x[1], x[:, 0], x[:, 1] = np.nan, np.nan, np.nan, np.nan
    x[1, 5], x[7, 1] = 9.0, -9.0
    x[2, 2:], x[3:, 2] = 4.0, 4.0
    return x


@pytest.mark.parametrize(
    "x",
    [awkward(), planted(200, 100, seen=0.02)[0], np.full((4, 3), 2.0), np.zeros((4, 3)),
     np.array([[1.0, 2.0, 4.0]]), np.add.outer(np.arange(5.0), np.arange(4.0))],
    ids=["awkward", "sparse", "constant", "zeros", "one row", "additive"],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::sparkfastals.ConvergenceWarning")
def test_rows_without_spread_are_safe(x):
    scaling = sf.bi_scale(x)
    z = scaling.transform(x)
    assert np.nanmax(np.abs(z)) < 10
    np.testing.assert_allclose(scaling.inverse_transform(z), x, atol=1e-9)
    for center, scale in itertools.product(("bias", "two-way", "none"), ("users", "both")):
        model = sf.fit(x, lam=1, rank=4, center=center, scale=scale)
        assert np.abs(filled(model)).max() <= 100 * np.nanmax(np.abs(x))


@pytest.mark.parametrize("method", ["softimpute-als", "soft-impute"])
def test_a_fit_undoes_the_standardisation(method):
    options = EXACT | {"method": method, "lam": 4, "rank": 16}
    inner = filled(sf.fit(reference("bi_scaled"), **options))
    model = sf.fit(X, **options | {"center": "two-way", "scale": "both"})
    np.testing.assert_allclose(filled(model), sf.bi_scale(X).inverse_transform(inner), atol=1e-3)


@pytest.mark.parametrize("center", ["bias", "items"])
def test_scaling_serves_columns_in_different_units(center):
    x, truth = planted(200, 12, rank=2, noise=0.1, seen=0.8)
    units = np.logspace(-3, 5, 12)
    model = sf.fit((x + 10) * units, center=center, scale="items", rank=8)
    assert distance(filled(model) / units - 10, truth) < 0.3


@pytest.mark.parametrize(("center", "axis"), [("users", 1), ("items", 0)])
def test_one_side_is_centred(center, axis):
    means = np.broadcast_to(np.nanmean(X, axis=axis, keepdims=True), X.shape)
    np.testing.assert_allclose(filled(sf.fit(X, center=center, lam=1000, rank=2)), means, atol=1e-9)


def test_held_out_entries_do_not_set_the_centres():
    """Two-way centres would fit a diagonal matrix exactly if they saw it all."""
    x = np.where(np.eye(200), np.random.default_rng(0).normal(size=200), np.nan)
    assert sf.fit_path(x, [100.0], center="two-way", rank=2).errors[0] > 0.5


def centred(x, center):
    x = x - x.mean(axis=1, keepdims=True) * (center in ("rows", "both"))
    return x - x.mean(axis=0) * (center in ("columns", "both"))


@pytest.mark.parametrize("center", ["none", "rows", "columns", "both"])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize(("rank", "lam"), [(5, 0), (8, 20), (100, 0), (3, 1000)])
def test_soft_svd_matches_numpy(center, kind, rank, lam):
    x = np.nan_to_num(X + 1)
    u, d, vt = np.linalg.svd(centred(x, center), full_matrices=False)
    d = d[:rank][d[:rank] > lam + 1e-9] - lam
    expected = x - centred(x, center) + u[:, : len(d)] * d @ vt[: len(d)]
    model = sf.soft_svd(kind(x), rank, lam, center=center)
    assert model.converged
    np.testing.assert_allclose(model.d, d, rtol=1e-9)
    np.testing.assert_allclose(filled(model), expected, atol=1e-5)
    objective = np.sum((x - expected) ** 2) / 2 + lam * d.sum()
    assert model.objective == pytest.approx(objective, abs=1e-6)


def test_a_centred_svd_stays_sparse():
    """Dense, it would take 80 GB."""
    n, values = 10**5, np.array([50.0, 20.0, 10.0])
    x = scipy.sparse.coo_matrix((values, ([1, 2, 3], [4, 5, 6])), (n, n))
    np.testing.assert_allclose(sf.soft_svd(x, 4, center="both").d[:3], values, rtol=1e-4)


def test_soft_svd_of_degenerate_matrices():
    assert sf.soft_svd(np.zeros((4, 3))).rank == 0
    assert sf.soft_svd(np.full((4, 3), 0.1), center="columns").rank == 0
    assert sf.soft_svd(np.array([[3e12, 4e12]]), dtype="float32").d == pytest.approx([5e12])
    with pytest.raises(sf.InputError, match="complete matrix"):
        sf.soft_svd(X)
    with pytest.warns(sf.ConvergenceWarning):
        sf.soft_svd(np.nan_to_num(X), max_iter=1)
