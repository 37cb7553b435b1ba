"""The dense steps against NumPy's decompositions."""

import numpy as np
import pytest

from sparkfastals.linalg import tall
from sparkfastals.linalg.lanczos import spectral_norm


def test_balancing_keeps_the_product_and_finds_its_singular_values():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(9000, 5)) * [1e3, 1, 1e-3, 1, 0], rng.normal(size=(20, 5))
    to_a, to_b, d = tall.balancing(tall.cross(a, a), tall.cross(b, b))
    left, right = tall.times(a, to_a), tall.times(b, to_b)
    np.testing.assert_allclose(left @ right.T, a @ b.T, atol=1e-8)
    np.testing.assert_allclose(d, np.linalg.svd(a @ b.T, compute_uv=False)[:5], atol=1e-7)
    np.testing.assert_allclose([left.T @ left, right.T @ right], [np.diag(d)] * 2, atol=1e-6)


@pytest.mark.parametrize("shape", [(400, 300), (5, 3), (7, 1), (30, 12)])
def test_lanczos_brackets_the_spectral_norm(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    low, high = spectral_norm(lambda v: matrix.T @ (matrix @ v), np.arange(shape[1]), 1e-9, 200)
    assert low == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-10)
    assert low <= high < low * (1 + 1e-8)
